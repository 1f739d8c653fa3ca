package adversary

import (
	"context"
	"io"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/protocol"

	"github.com/skipstone-net/skipstone/authority/cert"
	"github.com/skipstone-net/skipstone/internal/authority"
	"github.com/skipstone-net/skipstone/internal/protocol/core"
	"github.com/skipstone-net/skipstone/internal/protocol/overlay"
	"github.com/skipstone-net/skipstone/internal/protocol/records"
	"github.com/skipstone-net/skipstone/internal/protocol/wire"
)

// A Member is a Byzantine member on a real host.
type Member struct {
	*overlay.Driver
	Attack Attack

	coalition *Coalition
	// store is nil unless the attack is [Withholding], and withholder until [Member.Withhold].
	store      *records.Store
	withholder *Withholder

	ctx    context.Context
	cancel context.CancelFunc
	upkeep sync.WaitGroup
}

// Start puts a faulty member on h, which has joined and holds the credential.
func (c *Coalition) Start(ctx context.Context, h host.Host, credential *authority.Credential, attack Attack) (*Member, error) {
	book, err := overlay.NewBook(h, (*overlay.Credential)(credential))
	if err != nil {
		return nil, err
	}
	m := &Member{Attack: attack, coalition: c}
	m.ctx, m.cancel = context.WithCancel(context.Background())
	hooks, answer := overlay.Hooks{Filter: eavesdropper{c.Recruit(attack, credential.Certificate, book)}}, acknowledgeAll
	started := make(chan struct{})
	if attack == Withholding {
		if err := m.openStore(book); err != nil {
			m.cancel()
			return nil, err
		}
		answer = m.keep
		hooks.Deliver = func(d core.Delivery) {
			<-started // the driver serves before it is returned
			m.deliver(d)
		}
	}
	m.Driver = overlay.NewDriver(book, hooks)
	close(started)
	serveRecords := func(s network.Stream) { c.serveRecords(s, answer) }
	for _, id := range []protocol.ID{wire.RecordsProtocol, wire.PlacesProtocol} {
		book.SetStreamHandler(id, 64, func(_ *cert.Certificate, s network.Stream) { misserve(attack, s, serveRecords) })
	}
	if attack != Withholding {
		// It says that it has the roster, and keeps those who ask for it waiting.
		book.SetStreamHandler(wire.RosterProtocol, 64, func(_ *cert.Certificate, s network.Stream) { misserve(Stall, s, nil) })
	}

	if credential, err = m.checkIn(ctx, credential); err == nil && attack == Linger {
		err = credential.Leave(ctx, h)
	}
	if err != nil {
		m.Close()
		return nil, err
	}
	m.upkeep.Go(func() {
		for {
			select {
			case <-time.After(min(authority.CheckInInterval, max(time.Second, time.Until(m.Self().HalfLife())))):
				if fresh, err := m.checkIn(m.ctx, credential); err == nil {
					credential = fresh
				}
			case <-m.ctx.Done():
				return
			}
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

func (m *Member) checkIn(ctx context.Context, old *authority.Credential) (*authority.Credential, error) {
	fresh, err := old.CheckIn(ctx, m.Host, m.Self().Addresses)
	if err != nil {
		return nil, err
	}
	m.Adopt((*overlay.Credential)(fresh))
	m.Do(func(now time.Time, n *core.Node) {
		n.Renew(now, m.Self().Certificate)
		n.Introduce(now, cert.Certificates(fresh.Contacts))
	})
	return fresh, nil
}

// Close stops the member. It leaves the host open.
func (m *Member) Close() {
	m.cancel()
	m.upkeep.Wait()
	if m.withholder != nil {
		m.withholder.Close()
	}
	m.Driver.Close()
}
