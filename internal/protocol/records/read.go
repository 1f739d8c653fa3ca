package records

import (
	"errors"
	"slices"

	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

// ErrUnheard means that a read has found nothing, and has no true owner's word for it.
var ErrUnheard = errors.New("none of the owners that the authority lists has answered")

// A Read asks all places for the value of a name, or the addresses of a peer. It is
// an [Errand].
type Read struct {
	codec  *Codec
	kind   pb.RecordKind
	key    cert.Key
	rounds int
	visits [Places]visit
	best   Record
	// ended says that the best is a name whose validity is over, which only rules out older ones.
	ended bool
}

// NewRead returns the errand of getting the best record of a kind under a key.
func (c *Codec) NewRead(kind pb.RecordKind, key cert.Key) *Read {
	return &Read{codec: c, kind: kind, key: key}
}

// Next implements [Errand].
func (r *Read) Next() (queries []Query) {
	for p := range Places {
		if r.rounds == 0 || r.doubts(p) {
			queries = append(queries, r.ask(p))
		}
	}
	r.rounds++
	return queries
}

// doubts reports whether to ask once more, having only a minority's word that there
// is nothing: those may be new owners or liars, and the rest just busy.
func (r *Read) doubts(p Place) bool {
	v := &r.visits[p]
	return r.rounds == 1 && !r.found() && len(v.Owners) > 0 && v.Err == nil && 2*v.heard() <= len(v.Owners)
}

func (r *Read) ask(p Place) Query {
	r.visits[p] = visit{}
	return r.codec.query(p, r.key, &pb.RecordsRequest{Body: &pb.RecordsRequest_Get{Get: r.kind}, Place: uint32(p)})
}

// Take implements [Errand].
func (r *Read) Take(p Place, from *cert.Certificate, raw []byte) {
	a := r.codec.open(r.kind, r.key, from, raw)
	for _, record := range a.records {
		if r.best.Record == nil || r.kind == pb.RecordKind_VALUE && r.codec.better(record.Record, r.best.Record) > 0 ||
			r.kind == pb.RecordKind_PEER && record.By.Addresses.Newer(r.best.By.Addresses) {
			r.best, r.ended = record, r.codec.Validate(record.Record) != nil
		}
	}
	r.visits[p].answers = append(r.visits[p].answers, a)
}

// End implements [Errand].
func (r *Read) End(p Place, o Outcome) { r.visits[p].Outcome = o }

// Best returns the best record, with its publisher's newest addresses, if there is
// one. Otherwise the error is nil only if true owners at every place have none.
func (r *Read) Best() (best Record, found bool, err error) {
	if r.found() {
		return Record{r.best.Record, Newest(r.codec.member, r.best.By)}, true, nil
	}
	for _, v := range r.visits {
		if v.Err != nil {
			return Record{}, false, v.Err
		} else if v.heard() == 0 {
			err = ErrUnheard
		}
	}
	return Record{}, false, err
}

func (r *Read) found() bool { return r.best.Record != nil && !r.ended }

// Newest returns the best value even if its validity has ended, if there is one.
func (r *Read) Newest() (newest Record, found bool) { return r.best, r.best.Record != nil }

// Stale reports whether an owner lacks the best value.
func (r *Read) Stale() bool {
	if r.best.Record == nil {
		return false
	}
	asNew := func(held Record) bool { return r.codec.newer(r.best.Record, held.Record) <= 0 }
	lacksIt := func(a answer) bool { return !slices.ContainsFunc(a.records, asNew) }
	return slices.ContainsFunc(r.visits[:], func(v visit) bool { return v.count(lacksIt) > 0 })
}
