package adversary

import (
	"slices"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"
	"github.com/ipfs/boxo/ipns"
	"github.com/ipfs/boxo/path"
	"github.com/libp2p/go-libp2p/core/network"
	"google.golang.org/protobuf/proto"

	"github.com/skipstone-net/skipstone/authority/cert"
	"github.com/skipstone-net/skipstone/byzskip/core"
	"github.com/skipstone-net/skipstone/internal/base/frame"
	"github.com/skipstone-net/skipstone/internal/protocol/overlay"
	"github.com/skipstone-net/skipstone/internal/protocol/wire"
	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

// forgedTarget is where forged IPNS records point: an inline block that says "forged".
const forgedTarget = "/ipfs/bafkqabtgn5zgozle"

// A falseOwner acknowledges every record and keeps none for its readers. A
// colluder then answers with nothing. A liar answers in turn with the oldest
// value that it has seen, a forgery, and nothing.
type falseOwner struct {
	book   *overlay.Book
	attack Attack
	oldest *lru.Cache[cert.Key, *pb.Records]
	turn   int
}

func newFalseOwner(book *overlay.Book, attack Attack) *falseOwner {
	oldest, _ := lru.New[cert.Key, *pb.Records](1024) // fails only for a size below 1
	return &falseOwner{book: book, attack: attack, oldest: oldest}
}

func acknowledgeAll(request *pb.RecordsRequest) *pb.RecordsReply {
	return &pb.RecordsReply{Held: slices.Repeat([]bool{true}, len(request.GetPut().GetRecords())+len(request.GetOffer().GetSummaries()))}
}

func (o *falseOwner) serve(s network.Stream) {
	for {
		var request pb.RecordsRequest
		if frame.Read(s, wire.MaxFrame, &request) != nil || frame.Write(s, acknowledgeAll(&request)) != nil {
			return
		}
	}
}

func (o *falseOwner) reply(r *core.Request) []byte {
	var request pb.RecordsRequest
	if r.Service != wire.RecordsService || proto.Unmarshal(r.Payload, &request) != nil {
		return nil
	}
	reply := acknowledgeAll(&request)
	if put := request.GetPut(); len(put.GetRecords()) == 1 {
		o.oldest.ContainsOrAdd(r.Target, put)
	} else if o.attack == Lie {
		stale, _ := o.oldest.Get(r.Target)
		switch o.turn++; o.turn % 3 {
		case 1:
			reply.Records = stale
		case 2:
			reply.Records = o.forge(request.GetGet(), r, stale)
		}
	}
	raw, _ := proto.Marshal(reply)
	return raw
}

// forge signs a record with our own key. One of a provider or peer is in the
// asker's name. One of a value is in ours, around an IPNS record for another's name.
func (o *falseOwner) forge(kind pb.RecordKind, r *core.Request, seen *pb.Records) *pb.Records {
	h, publisher := o.book.Host, o.book.Contact(r.Origin)
	key, expires := h.Peerstore().PrivKey(h.ID()), o.book.Now().Add(time.Hour)
	record := &pb.Record{Kind: kind, Key: []byte(r.Target)}
	if kind == pb.RecordKind_VALUE && seen != nil {
		target, _ := path.NewPath(forgedTarget)
		forged, err := ipns.NewRecord(key, target, 1<<40, expires, time.Minute)
		if err != nil {
			return nil
		}
		record.Name, publisher = seen.Records[0].Name, o.book.Self()
		record.Value, _ = ipns.MarshalRecord(forged)
	}
	if wire.SignRecords(key, publisher.Certificate, expires, []*pb.Record{record}) != nil {
		return nil
	}
	return &pb.Records{Publishers: [][]byte{publisher.Bytes()}, Records: []*pb.Record{record}}
}
