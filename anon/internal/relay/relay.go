// Package relay is all that a member does in its own name: it enlists with the authority,
// carries others' circuits and onions, and serves the circuits that end at it.
//
// Nothing here is done for the member's own anonymous parts but at the request of a
// circuit, as for anyone's.
//
// Each part locks only its own fields, and holds no lock while it calls another or waits.
package relay

import (
	"context"
	"net"
	"sync"
	"time"

	logging "github.com/ipfs/go-log/v2"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"

	"github.com/skipstone-net/skipstone/anon/internal/mux"
	"github.com/skipstone-net/skipstone/anon/internal/view"
	"github.com/skipstone-net/skipstone/byzskip"
	"github.com/skipstone-net/skipstone/internal/base/frame"
	"github.com/skipstone-net/skipstone/internal/base/task"
	"github.com/skipstone-net/skipstone/internal/protocol/wire"
	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

var log = logging.Logger("skipstone/anon")

// common is what all parts of a relay have. It has nothing that changes.
type common struct {
	overlay *byzskip.Node
	view    *view.View
	work    *task.Group
}

// dial opens a stream to a relay whose addresses an nCert may have given.
func (m common) dial(ctx context.Context, to peer.AddrInfo, id protocol.ID) (network.Stream, error) {
	if h := m.overlay.Host(); len(to.Addrs) > 0 && h.Network().Connectedness(to.ID) != network.Connected {
		h.Peerstore().AddAddrs(to.ID, m.overlay.Book().Dialable(to.Addrs), time.Minute)
	}
	return m.overlay.NewStream(ctx, to.ID, id)
}

// A Handler serves a stream of a circuit that ends here. The context ends with the stream.
type Handler func(context.Context, net.Conn)

// A Relay is safe for concurrent use. That of a client, which has no slot, only enlists.
type Relay struct {
	Standing   *Standing
	Locator    *Locator
	Carrier    *Carrier
	Onions     *Onions
	Point      *Point
	Rendezvous *Rendezvous

	work *task.Group

	mu       sync.Mutex
	handlers map[string]Handler
}

// New starts a relay.
func New(node *byzskip.Node, v *view.View) *Relay {
	m := common{node, v, task.NewGroup()}
	r := &Relay{Standing: newStanding(m), Locator: newLocator(m), Point: newPoint(v), Rendezvous: new(Rendezvous), work: m.work}
	r.Carrier, r.Onions = newCarrier(m, r.Standing, r.Locator, r.dispatch), newOnions(m, r.Locator, r.Point)
	e := newErrands(m)
	r.handlers = map[string]Handler{
		wire.AuthorityService:    e.serveAuthority,
		wire.QueryService:        e.serveQuery,
		wire.OnionService:        r.Onions.serveInjection,
		wire.MailboxService:      r.Onions.serveMailbox,
		wire.IntroductionService: r.Point.serveSubscriber,
		wire.KnockService:        r.Point.serveKnock,
		wire.RendezvousService:   r.Rendezvous.serve,
	}
	if !v.Self().Client {
		node.SetStreamHandler(wire.CircuitProtocol, circuitsPerPeer, r.Carrier.Serve)
		node.SetStreamHandler(wire.OnionProtocol, onionStreams, r.Onions.serve)
	}
	r.Standing.start()
	return r
}

// Handle offers a service to the circuits that end here, and returns what served it before.
func (r *Relay) Handle(service string, h Handler) Handler {
	r.mu.Lock()
	defer r.mu.Unlock()
	before := r.handlers[service]
	r.handlers[service] = h
	return before
}

func (r *Relay) dispatch(stream *mux.Stream) {
	var service pb.Service
	_ = stream.SetDeadline(time.Now().Add(buildLimit))
	err := frame.Read(stream, maxStep, &service)
	_ = stream.SetDeadline(time.Time{})
	r.mu.Lock()
	handle := r.handlers[service.Name]
	r.mu.Unlock()
	if err != nil || handle == nil {
		_ = stream.Reset()
		return
	}
	defer stream.Close()
	handle(stream.Context(), stream)
}

// Close ends all that the relay carries, and takes it off the ring.
func (r *Relay) Close() {
	running := r.work.Err() == nil
	r.work.Close()
	if running {
		r.Standing.withdraw()
	}
}

// untilHungUp returns a context that also ends when the other end of conn, which has
// nothing more to say, goes.
func untilHungUp(ctx context.Context, conn net.Conn) context.Context {
	ctx, cancel := context.WithCancel(ctx)
	go func() {
		defer cancel()
		_, _ = conn.Read(make([]byte, 1))
	}()
	return ctx
}
