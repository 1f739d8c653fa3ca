package adversary

import (
	"time"

	"github.com/ipfs/boxo/ipns"
	p2precord "github.com/libp2p/go-libp2p-record"

	"github.com/skipstone-net/skipstone/internal/base/memstore"
	"github.com/skipstone-net/skipstone/internal/base/ordered"
	"github.com/skipstone-net/skipstone/internal/protocol/catalogue"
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
	self, room := overlay.Identity{Book: book}, records.Room{Each: storeSize, Total: storeSize}
	m.store, err = records.OpenStore(m.work, new(memstore.Store), records.NewCodec(self, validator), room)
	if err == nil {
		m.index, err = catalogue.OpenIndex(new(ordered.Memory), catalogue.NewNotary(self), room)
	}
	return err
}

// deliver answers a request that has reached the member's core.
func (m *Member) deliver(d core.Delivery) {
	var payload []byte
	if d.Service == wire.RecordsService {
		var asksForProviders bool
		payload, asksForProviders = m.index.Answer(d.Target, d.Payload)
		if !asksForProviders {
			payload = m.store.Answer(m.work, m.View().Table, d.Target, d.Payload)
		}
	}
	m.Do(func(now time.Time, n *core.Node) { n.Answer(now, d, payload) })
}

// keepCatalogues is keep for announcements. A refusal is an empty reply.
func (m *Member) keepCatalogues(request *pb.CatalogueRequest) *pb.CatalogueReply {
	table := m.View().Table
	reply, _ := m.index.Serve(catalogue.Duty(m.Charter().K, table.Self(), catalogue.Nearest(table)), request, true)
	return reply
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
