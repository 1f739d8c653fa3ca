package adversary

import (
	"time"

	"github.com/ipfs/boxo/ipns"
	p2precord "github.com/libp2p/go-libp2p-record"

	"github.com/skipstone-net/skipstone/internal/base/memstore"
	"github.com/skipstone-net/skipstone/internal/protocol/core"
	"github.com/skipstone-net/skipstone/internal/protocol/overlay"
	"github.com/skipstone-net/skipstone/internal/protocol/records"
	"github.com/skipstone-net/skipstone/internal/protocol/wire"
	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

// This file has a member that only withholds keep the records that it is given. So a read
// that fails among any number of those has failed over blocks, and not over routing.

const storeSize = 256 << 20

func (m *Member) openStore(book *overlay.Book) (err error) {
	validator := p2precord.NamespacedValidator{"pk": p2precord.PublicKeyValidator{}, "ipns": ipns.Validator{KeyBook: book.Host.Peerstore()}}
	m.store, err = records.OpenStore(m.work, new(memstore.Store), records.NewCodec(overlay.Identity{Book: book}, validator), records.Room{Each: storeSize, Total: storeSize})
	return err
}

// deliver answers a request that has reached the member's core.
func (m *Member) deliver(d core.Delivery) {
	var payload []byte
	if d.Service == wire.RecordsService {
		payload = m.store.Answer(m.work, m.View().Table, d.Target, d.Payload)
	}
	m.Do(func(now time.Time, n *core.Node) { n.Answer(now, d, payload) })
}

// keep answers a request that has come by a stream.
func (m *Member) keep(request *pb.RecordsRequest) *pb.RecordsReply {
	if put := request.GetPut(); put != nil {
		return m.store.Accept(m.work, m.View().Table, put)
	}
	reply := new(pb.RecordsReply)
	for _, summary := range request.GetOffer().GetSummaries() {
		reply.Held = append(reply.Held, m.store.Has(m.work, summary))
	}
	return reply
}
