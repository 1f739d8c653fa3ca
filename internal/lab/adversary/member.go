package adversary

import (
	"context"
	"io"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/protocol"

	"github.com/skipstone-net/skipstone/authority"
	"github.com/skipstone-net/skipstone/authority/cert"
	"github.com/skipstone-net/skipstone/byzskip/core"
	"github.com/skipstone-net/skipstone/internal/protocol/overlay"
	"github.com/skipstone-net/skipstone/internal/protocol/wire"
)

// A Member is a Byzantine member on a real host.
type Member struct {
	*overlay.Driver
	Attack Attack

	cancel context.CancelFunc
	upkeep sync.WaitGroup
}

// Start puts a faulty member on h, which has joined and holds the credential.
func (c *Coalition) Start(ctx context.Context, h host.Host, credential *authority.Credential, attack Attack) (*Member, error) {
	book, err := overlay.NewBook(h, (*overlay.Credential)(credential))
	if err != nil {
		return nil, err
	}
	filter := c.Recruit(attack, credential.Certificate, book)
	m := &Member{Driver: overlay.NewDriver(book, overlay.Hooks{Filter: filter}), Attack: attack}
	for _, id := range []protocol.ID{wire.RecordsProtocol, wire.PlacesProtocol} {
		book.SetStreamHandler(id, 64, func(_ *cert.Certificate, s network.Stream) { misserve(attack, s, serveRecords) })
	}
	// It says that it has the roster, and keeps those who ask for it waiting.
	book.SetStreamHandler(wire.RosterProtocol, 64, func(_ *cert.Certificate, s network.Stream) { misserve(Stall, s, nil) })

	if credential, err = m.checkIn(ctx, credential); err == nil && attack == Linger {
		err = credential.Leave(ctx, h)
	}
	if err != nil {
		m.Driver.Close()
		return nil, err
	}
	ctx, m.cancel = context.WithCancel(context.Background())
	m.upkeep.Go(func() {
		for {
			select {
			case <-time.After(min(authority.CheckInInterval, max(time.Second, time.Until(m.Self().HalfLife())))):
				if fresh, err := m.checkIn(ctx, credential); err == nil {
					credential = fresh
				}
			case <-ctx.Done():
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
	m.Driver.Close()
}
