// Package anon hides who talks to whom in a Skipstone network: circuits through
// other members, and hidden services that are reached by name.
//
// A [Node] relays for others and builds circuits of its own. Each relay is drawn
// uniformly by the client, and proves its place before the circuit is extended to
// it. [Circuit.Open] gives a connection to a service of a circuit's last relay, and
// [Node.Listen] and [Node.DialContext] connect two nodes, neither of which learns
// where the other is. All of it leaves by a few guards that the node keeps. Nothing
// ever falls back to a direct connection, and there is no exit to the Internet.
//
// It does not resist someone who can time the traffic at both ends of a circuit,
// and it has not been audited. The project's threat model says who learns what.
package anon

import (
	"context"
	"errors"
	"fmt"
	"net"

	"github.com/libp2p/go-libp2p/core/peer"
	"golang.org/x/sync/semaphore"

	"github.com/skipstone-net/skipstone/anon/internal/circuit"
	"github.com/skipstone-net/skipstone/anon/internal/mux"
	"github.com/skipstone-net/skipstone/anon/internal/relay"
	"github.com/skipstone-net/skipstone/anon/internal/service"
	"github.com/skipstone-net/skipstone/anon/internal/view"
	"github.com/skipstone-net/skipstone/authority/cert"
	"github.com/skipstone-net/skipstone/byzskip"
	"github.com/skipstone-net/skipstone/internal/base/task"
	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

// A Node is one member's part in the anonymity layer. It is safe for concurrent use.
type Node struct {
	work *task.Group
	view *view.View
	gate gate
	// The relay acts in the node's own name, and the other two never do.
	relay    *relay.Relay
	circuits *circuit.Client
	services *service.Services
	// further counts the circuits that queries have built for themselves.
	further *semaphore.Weighted
}

type config struct {
	stateFile string
	hops      int
	ready     bool
}

// An Option configures [New].
type Option func(*config)

// WithStateFile keeps the node's guards, identity keys, tokens, services' owner keys and
// pinned keys in a file of mode 0600. Without one, a restart draws new guards, and
// loses the names of its services for good.
func WithStateFile(path string) Option { return func(c *config) { c.stateFile = path } }

// WithHops sets the length of the circuits that the node builds for itself, from 2
// to 8. The default is 3.
func WithHops(hops int) Option { return func(c *config) { c.hops = hops } }

// WithReadyCircuits keeps two circuits built while the node is idle, so that a first
// [Node.Circuit] does not wait. Without it, circuits are built ahead only for ten minutes
// after a use.
func WithReadyCircuits() Option { return func(c *config) { c.ready = true } }

// New adds the anonymity layer to an overlay node, in a network of assigned keys.
// A member starts to relay; a client only builds circuits.
func New(overlay *byzskip.Node, opts ...Option) (n *Node, err error) {
	cfg := config{hops: circuit.DefaultHops}
	for _, opt := range opts {
		opt(&cfg)
	}
	if overlay.Charter().NamedKeys {
		return nil, errors.New("circuits need a network of assigned keys: among named keys, nobody can draw a member at random")
	}
	if err := checkHops(cfg.hops); err != nil {
		return nil, err
	}
	n = &Node{further: semaphore.NewWeighted(maxFurther)}
	n.view, err = view.New(overlay, cfg.stateFile)
	if err != nil {
		return nil, err
	}
	signed := overlay.Book().Trust()
	n.rekey()
	n.relay = relay.New(overlay, n.view)
	n.gate = gate{overlay, n.relay}
	n.circuits = circuit.New(n.view, n.gate, cfg.hops)
	if cfg.ready {
		n.circuits.KeepReady()
	}
	n.services = service.New(n.view, n.circuits, home{n.gate})
	n.work = task.NewGroup()
	n.work.Go(func() { overlay.Book().Member().Follow(n.work, signed, n.followAmendments) })
	if cfg.stateFile != "" {
		n.work.Go(func() { n.view.State.KeepSaved(n.work) })
	}
	return n, nil
}

// Wait returns once the node has what it needs from the authority and, if it is a
// member, is on the ring of relays.
func (n *Node) Wait(ctx context.Context) error { return n.gate.Wait(ctx) }

// Close ends the node's circuits and services, and those that it relays. It does
// not close the overlay node.
func (n *Node) Close() error {
	n.work.Close()
	n.circuits.Close() // first, so that no guard is blamed for what we close
	n.services.Close()
	n.relay.Close()
	return nil
}

// A Handler serves a connection that an unknown client has opened through a
// circuit that ends here. The connection is closed when it returns, and ctx ends
// with the circuit.
type Handler func(ctx context.Context, conn net.Conn)

// Handle offers a service to the circuits that end at this node. A client cannot
// choose its last relay, so all members should offer the same services.
func (n *Node) Handle(service string, h Handler) {
	if h == nil {
		n.relay.Handle(service, nil)
		return
	}
	n.relay.Handle(service, func(ctx context.Context, conn net.Conn) { h(mux.SessionOf(ctx).Context(), conn) })
}

// A Relay is a member on a circuit, or one that could be.
type Relay struct {
	Key  cert.Key
	Peer peer.ID
}

// Verify fetches and checks the proof of who owns a key: the relay at or before
// it. It asks in the node's own name. The relay's neighbours hear nothing of it,
// though the relay itself does.
func (n *Node) Verify(ctx context.Context, key cert.Key) (Relay, error) {
	if err := n.Wait(ctx); err != nil {
		return Relay{}, err
	}
	owner, err := n.circuits.Verify(ctx, key, func(prove *pb.Prove) (*pb.Signed, error) { return n.relay.Carrier.FetchSet(ctx, prove) })
	return Relay(owner), err
}

func checkHops(hops int) error {
	if hops < 2 || hops > circuit.MaxHops {
		return fmt.Errorf("a circuit has 2 to %d hops, not %d", circuit.MaxHops, hops)
	}
	return nil
}
