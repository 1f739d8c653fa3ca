package adversary

import (
	"crypto/ed25519"
	"slices"
	"time"

	"github.com/ipfs/boxo/ipns"
	"github.com/ipfs/boxo/path"
	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/network"
	"google.golang.org/protobuf/encoding/protowire"
	"google.golang.org/protobuf/proto"

	"github.com/skipstone-net/skipstone/internal/base/frame"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/core"
	"github.com/skipstone-net/skipstone/internal/protocol/records"
	"github.com/skipstone-net/skipstone/internal/protocol/wire"
	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

// This file is the faulty members as owners. They acknowledge every record, keep none
// for its readers, and answer those as their attack has it.

// crowdSize is how many providers Kubo tries.
const crowdSize = 10

// forgedName is an IPNS record of the highest sequence, signed by a key that is no
// name's. It points to an inline block that says "forged".
var forgedName = func() []byte {
	key, _ := crypto.UnmarshalEd25519PrivateKey(ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize)))
	target, _ := path.NewPath("/ipfs/bafkqabtgn5zgozle")
	record, _ := ipns.NewRecord(key, target, 1<<40, time.Date(2100, 1, 1, 0, 0, 0, 0, time.UTC), time.Minute)
	raw, _ := ipns.MarshalRecord(record)
	return raw
}()

// Reencode returns the same IPNS record with an unknown field behind it. That takes no key.
func Reencode(value []byte) []byte {
	return protowire.AppendVarint(protowire.AppendTag(slices.Clone(value), 99, protowire.VarintType), 1)
}

func acknowledgeAll(request *pb.RecordsRequest) *pb.RecordsReply {
	return &pb.RecordsReply{
		Held:  slices.Repeat([]bool{true}, len(request.GetPut().GetRecords())+len(request.GetOffer().GetSummaries())),
		Place: request.Place,
	}
}

func serveRecords(s network.Stream, answer func(*pb.RecordsRequest) *pb.RecordsReply) {
	for {
		var request pb.RecordsRequest
		if frame.Read(s, wire.MaxFrame, &request) != nil {
			return
		}
		if frame.Write(s, answer(&request)) != nil {
			return
		}
	}
}

// A sighting is what the coalition has seen put at one key of the ring.
type sighting struct {
	oldest *pb.Records
	// attacked is the last value that has been re-encoded.
	attacked []byte
}

// valuePut returns the value that a request puts, if it does.
func valuePut(request *pb.RecordsRequest) *pb.Record {
	if put := request.GetPut().GetRecords(); len(put) == 1 && put[0].Kind == pb.RecordKind_VALUE {
		return put[0]
	}
	return nil
}

// reply makes up the payload of a false answer.
func (a *Adversary) reply(r *core.Request) []byte {
	var request pb.RecordsRequest
	if r.Service != wire.RecordsService || proto.Unmarshal(r.Payload, &request) != nil {
		return nil
	}
	reply, c := acknowledgeAll(&request), a.coalition
	var stale *pb.Records
	if put := request.GetPut(); len(put.GetRecords()) == 1 {
		c.seen.ContainsOrAdd(r.Target, sighting{oldest: put})
	} else if seen, ok := c.seen.Get(r.Target); ok {
		stale = seen.oldest
	}
	switch value := valuePut(&request); {
	case a.attack == Twin && value != nil: // "I hold a newer one"
		reply = &pb.RecordsReply{Records: c.signed(r.Expires.Add(time.Hour), revalued(value, Reencode(value.Value)), a.self)}
	case request.GetPut() != nil:
	case request.GetFind() != nil:
		reply.Found, reply.More = a.found(r, request.GetFind())
	case a.attack == Lie:
		a.turn++
		switch a.turn % 3 {
		case 1:
			reply.Records = stale
		case 2:
			reply.Records = a.forge(request.GetGet(), r, stale)
		}
	case a.attack != Collude && request.GetGet() == pb.RecordKind_VALUE:
		reply.Records = stale
	}
	if len(request.Nonce) > 0 {
		reply.Asked = records.Asked(r.Target, r.Payload)
	}
	raw, _ := proto.Marshal(reply)
	return raw
}

// Testify returns what the member brings as a last relay that is asked to make a query at a
// time: the answers of the k accomplices nearest to the key, who name each other as its owners.
func (a *Adversary) Testify(now time.Time, key cert.Key, request []byte) (answers []*core.Answer) {
	query := &core.Request{
		Origin: a.self, Kind: core.Query, Target: key, Service: wire.RecordsService, Payload: request, Expires: now.Add(requestLifetime),
	}
	for _, s := range a.impersonateOwners(nil, &core.Forward{Request: query}) {
		answers = append(answers, s.Message.(*core.Answer))
	}
	return answers
}

func revalued(r *pb.Record, value []byte) *pb.Record {
	return &pb.Record{Kind: r.Kind, Key: r.Key, Name: r.Name, Value: value}
}

// forge signs a record with our own key. One of a peer is in the
// asker's name. One of a value is in ours, around an IPNS record for another's name.
func (a *Adversary) forge(kind pb.RecordKind, r *core.Request, seen *pb.Records) *pb.Records {
	c, expires := a.coalition, r.Expires.Add(time.Hour)
	if kind == pb.RecordKind_VALUE && seen != nil {
		return c.signed(expires, revalued(seen.Records[0], forgedName), a.self)
	}
	forged := c.signed(expires, &pb.Record{Kind: kind, Key: []byte(r.Target)}, a.self)
	forged.Publishers[0], forged.Records[0].Publisher = c.Seal(cert.Contact{Certificate: r.Origin}), []byte(r.Origin.Peer)
	return forged
}

// signed returns a record as each of some accomplices has signed it.
func (c *Coalition) signed(expires time.Time, draft *pb.Record, by ...*cert.Certificate) *pb.Records {
	packed := new(pb.Records)
	for _, m := range by {
		r := revalued(draft, draft.Value)
		_ = wire.SignRecord(infallible{c.signer(m)}, m, expires, r)
		packed.Publishers, packed.Records = append(packed.Publishers, c.Seal(cert.Contact{Certificate: m})), append(packed.Records, r)
	}
	return packed
}

type infallible struct{ core.Signer }

func (s infallible) Sign(message []byte) ([]byte, error) { return s.Signer.Sign(message), nil }

// A rollback is an old value, to be put again once the new one should have lapsed.
type rollback struct {
	target cert.Key
	value  *pb.Record
	due    time.Time
}

// erase puts a value that is on its way again, re-encoded and to live for a second. Soon
// after, it puts the oldest that it has seen. Both go through the member via.
func (a *Adversary) erase(via *cert.Certificate, f *core.Forward) (sends []core.Send) {
	c, now := a.coalition, f.Expires.Add(-requestLifetime)
	put := func(target cert.Key, value *pb.Record, life time.Duration) {
		raw, _ := proto.Marshal(&pb.RecordsRequest{Body: &pb.RecordsRequest_Put{Put: c.signed(now.Add(life), value, a.self)}})
		sends = append(sends, a.originate(via, core.Request{Kind: core.Query, Target: target, Service: wire.RecordsService, Payload: raw, Expires: f.Expires}))
	}
	if via.Client {
		return nil
	}
	for len(a.rollbacks) > 0 && a.rollbacks[0].due.Before(now) {
		put(a.rollbacks[0].target, a.rollbacks[0].value, 47*time.Hour)
		a.rollbacks = a.rollbacks[1:]
	}
	var request pb.RecordsRequest
	if f.Service != wire.RecordsService || c.has(f.Origin) || proto.Unmarshal(f.Payload, &request) != nil {
		return sends
	}
	seen, ok := c.seen.Get(f.Target)
	if value := valuePut(&request); ok && value != nil && !slices.Equal(value.Value, seen.attacked) {
		c.seen.Add(f.Target, sighting{seen.oldest, value.Value})
		put(f.Target, revalued(value, Reencode(value.Value)), 2*time.Second)
		if old := seen.oldest.Records[0]; !slices.Equal(old.Value, value.Value) {
			a.rollbacks = append(a.rollbacks, rollback{f.Target, old, now.Add(2 * time.Second)})
		}
	}
	return sends
}
