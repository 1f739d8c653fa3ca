package anon

import (
	"context"
	"errors"
	"net"
	"slices"

	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"
	"github.com/multiformats/go-multistream"

	"github.com/skipstone-net/skipstone/anon/internal/cell"
	"github.com/skipstone-net/skipstone/anon/internal/relay"
	"github.com/skipstone-net/skipstone/authority/cert"
	"github.com/skipstone-net/skipstone/byzskip"
	"github.com/skipstone-net/skipstone/internal/protocol/pathing"
	"github.com/skipstone-net/skipstone/internal/protocol/wire"
)

// A gate is the one place where a node's circuits, services and visits touch the network.
// It opens one kind of stream, to a guard, and looks up nothing but the slots of guards.
type gate struct {
	overlay *byzskip.Node
	relay   *relay.Relay
}

// Wait implements [circuit.Gate].
func (g gate) Wait(ctx context.Context) error {
	if err := g.overlay.Wait(ctx); err != nil {
		return err
	}
	return g.relay.Standing.Wait(ctx)
}

// Find implements [circuit.Gate].
func (g gate) Find(ctx context.Context, slot cert.Key) (peer.ID, error) {
	return holder(slot, g.relay.Locator.Owners(ctx, slot))
}

func holder(slot cert.Key, owners []*cert.Certificate) (peer.ID, error) {
	if i := slices.IndexFunc(owners, func(m *cert.Certificate) bool { return m.Key == slot }); i >= 0 {
		return owners[i].Peer, nil
	} else if len(owners) == 0 {
		return "", errors.New("nobody answers a lookup")
	}
	return "", pathing.ErrVacant
}

// Open implements [circuit.Gate].
func (g gate) Open(ctx context.Context, slot cert.Key, guard peer.ID) (cell.Link, error) {
	signed := g.overlay.Book().Trust
	if signed().Revoked(guard) {
		return nil, pathing.ErrLeft
	}
	link, err := g.dial(ctx, guard)
	if err == nil {
		return link, nil
	} else if errors.Is(err, multistream.ErrNotSupported[protocol.ID]{}) {
		return nil, pathing.ErrNoRelay
	}
	// The lookup also brings its address, if that has changed.
	now, err := holder(slot, g.relay.Locator.LookUp(ctx, slot))
	_, ended := signed().Roster().Ended(&cert.Certificate{Peer: guard})
	if err == nil && now != guard || ended && errors.Is(err, pathing.ErrVacant) {
		return nil, pathing.ErrLeft
	} else if err != nil {
		return nil, err
	}
	return g.dial(ctx, guard)
}

func (g gate) dial(ctx context.Context, guard peer.ID) (cell.Link, error) {
	ctx, cancel := context.WithTimeout(ctx, wire.AskTimeout)
	defer cancel()
	s, err := g.overlay.NewStream(ctx, guard, wire.CircuitProtocol)
	if err != nil {
		return nil, err
	}
	return cell.Over(s), nil
}

// home implements [service.Home]. None of it sends.
type home struct{ gate gate }

func (h home) Wait(ctx context.Context) error { return h.gate.Wait(ctx) }

func (h home) WaitForTokens(ctx context.Context) error {
	return h.gate.relay.Standing.WaitForTokens(ctx)
}

func (h home) Host(ctx context.Context, cookie [wire.CookieSize]byte) func() (net.Conn, error) {
	return h.gate.relay.Rendezvous.Host(ctx, cookie)
}
