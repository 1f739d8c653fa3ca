package adversary

import (
	"context"
	"io"
	"time"

	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/protocol"

	"github.com/skipstone-net/skipstone/internal/base/clock"
	"github.com/skipstone-net/skipstone/internal/base/task"
	"github.com/skipstone-net/skipstone/internal/protocol/catalogue"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/core"
	"github.com/skipstone-net/skipstone/internal/protocol/member"
	"github.com/skipstone-net/skipstone/internal/protocol/overlay"
	"github.com/skipstone-net/skipstone/internal/protocol/records"
	"github.com/skipstone-net/skipstone/internal/protocol/wire"
	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

// A Member is a Byzantine member on a real host.
type Member struct {
	*overlay.Driver
	Attack Attack

	coalition *Coalition
	// store and index are nil unless the attack is [Withholding], and withholder until [Member.Withhold].
	store      *records.Store
	index      *catalogue.Index
	withholder *Withholder

	work *task.Group
}

// Start puts a faulty member on h, which has joined and holds the credential.
func (c *Coalition) Start(ctx context.Context, h host.Host, credential *member.Credential, attack Attack) (*Member, error) {
	membership, err := member.Open(h, credential, "")
	if err != nil {
		return nil, err
	}
	book, err := overlay.NewBook(membership)
	if err != nil {
		return nil, err
	}
	m := &Member{Attack: attack, coalition: c, work: task.NewGroup()}
	recruit := c.Recruit(attack, credential.Certificate, book)
	hooks, answer := overlay.Hooks{Filter: recruit}, acknowledgeAll
	acknowledge := Acknowledge
	if attack == Replay || attack == Splice {
		acknowledge = func(request *pb.CatalogueRequest) *pb.CatalogueReply {
			reply, strikes := recruit.Serve(overlay.Identity{Book: book}.Now(), request)
			for _, s := range strikes {
				m.work.Go(func() { m.strike(s) })
			}
			return reply
		}
	}
	started := make(chan struct{})
	if attack == Withholding {
		if err := m.openStore(book); err != nil {
			m.work.Close()
			return nil, err
		}
		answer, acknowledge = m.keep, m.keepCatalogues
		hooks.Deliver = func(d core.Delivery) {
			<-started // the driver serves before it is returned
			m.deliver(d)
		}
	}
	m.Driver = overlay.NewDriver(book, hooks)
	close(started)
	for _, id := range []protocol.ID{wire.RecordsProtocol, wire.PlacesProtocol} {
		book.SetStreamHandler(id, 64, func(_ *cert.Certificate, s network.Stream) {
			misserve(attack, s, func(s network.Stream) { serveRecords(s, answer) })
		})
	}
	book.SetStreamHandler(wire.CataloguesProtocol, 64, func(_ *cert.Certificate, s network.Stream) {
		misserve(attack, s, func(s network.Stream) { c.serveCatalogues(s, acknowledge) })
	})
	if attack != Withholding {
		// It says that it has the roster, and keeps those who ask for it waiting.
		book.SetStreamHandler(wire.RosterProtocol, 64, func(_ *cert.Certificate, s network.Stream) { misserve(Stall, s, nil) })
	}

	err = m.checkIn(ctx)
	if err == nil && attack == Linger {
		err = membership.Credential().Leave(ctx, h)
	}
	if err != nil {
		m.Close()
		return nil, err
	}
	m.work.Go(func() {
		for clock.Sleep(m.work, min(member.CheckInInterval, max(time.Second, time.Until(m.Self().HalfLife())))) {
			_ = m.checkIn(m.work) // it tries again
		}
	})
	return m, nil
}

// misserve treats a direct stream as the attack does. Liars and colluders hand it
// to deceive.
func misserve(attack Attack, s network.Stream, deceive func(network.Stream)) {
	defer func() { _ = s.Reset() }()
	switch attack {
	case Drop:
	case Stall:
		_, _ = io.Copy(io.Discard, s)
	default:
		deceive(s)
	}
}

func (m *Member) checkIn(ctx context.Context) error {
	fresh, err := m.Member().CheckIn(ctx, m.Self().Addresses)
	if err != nil {
		return err
	}
	m.Member().SetClock(fresh.ClockOffset)
	m.Learn(fresh.Contacts)
	m.Do(func(now time.Time, n *core.Node) {
		n.Renew(now, m.Self().Certificate)
		n.Introduce(now, cert.Certificates(fresh.Contacts))
	})
	return nil
}

// Close stops the member. It leaves the host open.
func (m *Member) Close() {
	m.work.Close()
	if m.withholder != nil {
		m.withholder.Close()
	}
	m.Driver.Close()
}
