// Package anon hides who talks to whom in a Skipstone network: circuits through
// other members, and hidden services that are reached by name.
//
// A [Node] relays for others and builds circuits of its own. Each relay is drawn
// uniformly by the client, and proves its place before the circuit is extended to
// it. [Node.Open] gives a connection to a service of a circuit's last relay, and
// [Node.Listen] and [Node.DialContext] connect two members, neither of which learns
// where the other is. Nothing ever falls back to a direct connection, and there is
// no exit to the Internet.
//
// It does not resist someone who can time the traffic at both ends of a circuit,
// and it has not been audited. The project's threat model says who learns what.
package anon

import (
	"context"
	crand "crypto/rand"
	"encoding/binary"
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"sync"

	logging "github.com/ipfs/go-log/v2"
	"github.com/libp2p/go-libp2p/core/crypto"

	"github.com/skipstone-net/skipstone/byzskip"
	"github.com/skipstone-net/skipstone/internal/protocol/ibe"
	"github.com/skipstone-net/skipstone/internal/protocol/ncert"
	"github.com/skipstone-net/skipstone/internal/protocol/pathing"
)

var log = logging.Logger("skipstone/anon")

// ErrNoCircuit is wrapped by the errors of all that needed a circuit and could not
// get one. They go on to say why.
var ErrNoCircuit = errors.New("no anonymous circuit can be built")

// A Node is one member's part in the anonymity layer. It is safe for concurrent use.
type Node struct {
	overlay  *byzskip.Node
	key      crypto.PrivKey
	verifier *ncert.Verifier
	state    *state
	chooser  *pathing.Chooser
	hops     int

	// As a relay.
	standing   *standing
	relay      *relay
	onions     *onions
	points     points
	rendezvous rendezvous

	// As a client.
	pool     pool
	sectors  sectors
	sessions sessions

	ctx    context.Context
	cancel context.CancelFunc
	work   sync.WaitGroup

	mu        sync.Mutex
	handlers  map[string]Handler
	listeners map[string]*listener
	master    *ibe.PublicKey
}

type config struct {
	stateFile string
	hops      int
}

// An Option configures [New].
type Option func(*config)

// WithStateFile keeps the node's guards, identity keys, services' owner keys and
// pinned keys in a file of mode 0600. Without one, a restart draws new guards, and
// loses the names of its services for good.
func WithStateFile(path string) Option { return func(c *config) { c.stateFile = path } }

// WithHops sets the length of the circuits that the node builds for itself, from 2
// to 8. The default is 3.
func WithHops(hops int) Option { return func(c *config) { c.hops = hops } }

// New adds the anonymity layer to an overlay node, in a network of assigned keys.
// A member starts to relay; a client only builds circuits.
func New(overlay *byzskip.Node, opts ...Option) (n *Node, err error) {
	cfg := config{hops: defaultHops}
	for _, opt := range opts {
		opt(&cfg)
	}
	if overlay.Charter().NamedKeys {
		return nil, errors.New("circuits need a network of assigned keys: among named keys, nobody can draw a member at random")
	}
	if err := checkHops(cfg.hops); err != nil {
		return nil, err
	}
	h := overlay.Host()
	n = &Node{overlay: overlay, key: h.Peerstore().PrivKey(h.ID()), hops: cfg.hops, handlers: map[string]Handler{}, listeners: map[string]*listener{}}
	if n.verifier, err = ncert.NewVerifier(overlay.Charter()); err != nil {
		return nil, err
	}
	if n.state, err = openState(cfg.stateFile, overlay.Charter().Network); err != nil {
		return nil, err
	}
	n.chooser = pathing.NewChooser(random, n.state.read().Guards)
	n.ctx, n.cancel = context.WithCancel(context.Background())
	n.standing, n.relay, n.onions = newStanding(n), newRelay(n), newOnions(n)
	n.Handle(authorityService, n.serveAuthority)
	n.Handle(queryService, n.serveQuery)
	n.Handle(onionService, n.onions.serveInjection)
	n.Handle(introductionService, n.points.serve)
	n.Handle(rendezvousService, n.rendezvous.serve)
	n.standing.start()
	return n, nil
}

// Wait returns once the node has what it needs from the authority and, if it is a
// member, is on the ring of relays.
func (n *Node) Wait(ctx context.Context) error {
	if err := n.overlay.Wait(ctx); err != nil {
		return err
	}
	return n.standing.wait(ctx)
}

// Close ends the node's circuits and services, and those that it relays. It does
// not close the overlay node.
func (n *Node) Close() error {
	n.mu.Lock()
	n.cancel()
	n.mu.Unlock()
	n.work.Wait()
	return nil
}

// spawn runs fn in the background, unless the node is closed, and reports whether.
func (n *Node) spawn(fn func()) bool {
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.ctx.Err() != nil {
		return false
	}
	n.work.Go(fn)
	return true
}

// within returns a context that also ends when the node is closed.
func (n *Node) within(ctx context.Context) (context.Context, context.CancelFunc) {
	ctx, cancel := context.WithCancel(ctx)
	stop := context.AfterFunc(n.ctx, cancel)
	return ctx, func() {
		stop()
		cancel()
	}
}

// newestGroup is read from our own table, with no word to anyone.
func (n *Node) newestGroup() int {
	table, _ := n.overlay.Table()
	return pathing.NewestGroup(append(table.Neighbours(), table.Self()))
}

// A Handler serves a connection that an unknown client has opened through a
// circuit that ends here. The connection is closed when it returns, and ctx ends
// with the circuit.
type Handler func(ctx context.Context, conn net.Conn)

// Handle offers a service to the circuits that end at this node. A client cannot
// choose its last relay, so all members should offer the same services.
func (n *Node) Handle(service string, h Handler) {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.handlers[service] = h
}

func checkHops(hops int) error {
	if hops < 2 || hops > maxHops {
		return fmt.Errorf("a circuit has 2 to %d hops, not %d", maxHops, hops)
	}
	return nil
}

// random is unpredictable, and safe for concurrent use.
var random = rand.New(systemSource{})

type systemSource struct{}

func (systemSource) Uint64() uint64 { return binary.LittleEndian.Uint64(randomBytes(8)) }

func randomBytes(n int) []byte {
	b := make([]byte, n)
	crand.Read(b)
	return b
}
