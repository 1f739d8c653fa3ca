package records

import (
	"slices"

	"google.golang.org/protobuf/proto"

	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

// An Errand is a read or a write, in rounds of queries. It is not safe for concurrent use.
type Errand interface {
	// Next returns the queries of the next round, or none if the errand is over. It is
	// called at first, and whenever all queries of a round have ended.
	Next() []Query
	// Take is given each answer as it comes. From is nil if it is nobody's word, as a relay
	// has brought it without proof. Only the records in it count then.
	Take(p Place, from *cert.Certificate, answer []byte)
	// End is told how the query to a place has ended.
	End(p Place, o Outcome)
}

// A Query is for the service of records at the owners of Key.
type Query struct {
	Place   Place
	Key     cert.Key
	Payload []byte
}

// An Outcome is the end of a query.
type Outcome struct {
	// Owners are those that the roster does not rule out.
	Owners []*cert.Certificate
	Err    error
}

func (c *Codec) query(p Place, key cert.Key, request *pb.RecordsRequest) Query {
	raw, _ := proto.Marshal(request) // it has no field that can fail
	return Query{Place: p, Key: p.Of(key), Payload: raw}
}

// An answer is a reply, with those of its records that verify and were asked for.
type answer struct {
	*pb.RecordsReply
	from    *cert.Certificate
	records []Record
}

func (c *Codec) open(kind pb.RecordKind, key cert.Key, from *cert.Certificate, raw []byte) answer {
	a := answer{RecordsReply: new(pb.RecordsReply), from: from}
	if proto.Unmarshal(raw, a.RecordsReply) != nil || len(a.Records.GetRecords()) > maxAnswered {
		return answer{RecordsReply: new(pb.RecordsReply), from: from}
	}
	records, _ := c.unpack(a.Records, ReaderSlack)
	a.Records, a.records = nil, slices.DeleteFunc(records, func(r Record) bool { return r.Kind != kind || cert.Key(r.Key) != key })
	return a
}

// A visit is what one place has said in one round.
type visit struct {
	answers []answer
	Outcome
}

// owns reports whether an answer is a true owner's word.
func (v *visit) owns(a answer) bool {
	return a.from != nil && slices.ContainsFunc(v.Owners, func(m *cert.Certificate) bool { return m.Peer == a.from.Peer })
}

// count returns how many true owners have given such an answer.
func (v *visit) count(such func(answer) bool) (n int) {
	for _, a := range v.answers {
		if v.owns(a) && such(a) {
			n++
		}
	}
	return n
}

func (v *visit) heard() int { return v.count(func(answer) bool { return true }) }
