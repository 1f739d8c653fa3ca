package anon

import (
	"context"
	"errors"
	"io"
	"net"
	"slices"
	"sync"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"golang.org/x/time/rate"

	"github.com/skipstone-net/skipstone/anon/internal/onion"
	"github.com/skipstone-net/skipstone/authority/cert"
	"github.com/skipstone-net/skipstone/byzskip"
	"github.com/skipstone-net/skipstone/internal/base/frame"
	"github.com/skipstone-net/skipstone/internal/base/limit"
	"github.com/skipstone-net/skipstone/internal/base/metrics"
	"github.com/skipstone-net/skipstone/internal/protocol/ibe"
	"github.com/skipstone-net/skipstone/internal/protocol/wire"
	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

const (
	onionService = "skipstone/onion/1"
	// maxStretch is how many members in a row may pass an onion on unopened.
	maxStretch = 6
	// Each onion costs a pairing. Beyond these rates it is dropped before that.
	onionsPerPeer   = 10
	onionsPerSecond = 100
	onionBurst      = 5 // seconds' worth
	maxReturns      = 4096
)

// onions is a member's handling of one-pass onions.
type onions struct {
	*Node
	fromPeer *limit.Rates[peer.ID]
	fromAll  *rate.Limiter
	seen     replays[onion.Tag]
	keys     *lru.Cache[string, ibe.Key]

	mu      sync.Mutex
	returns map[onion.Tag]awaited
}

// awaited is a reply header of ours that is out.
type awaited struct {
	*onion.Return
	replies chan<- []byte
}

func newOnions(n *Node) *onions {
	o := &onions{
		Node: n, fromPeer: limit.NewRates[peer.ID](onionsPerPeer, onionsPerPeer*onionBurst),
		fromAll: rate.NewLimiter(onionsPerSecond, onionsPerSecond*onionBurst), returns: map[onion.Tag]awaited{},
	}
	o.keys, _ = lru.New[string, ibe.Key](256) // fails only for a size below 1
	if !n.overlay.Self().Client {
		n.overlay.SetStreamHandler(wire.OnionProtocol, 16, o.serve)
	}
	return o
}

func readOnion(conn io.Reader) (*pb.Onion, *onion.Packet, error) {
	msg := new(pb.Onion)
	if err := frame.Read(conn, 2*onion.PacketSize, msg); err != nil || len(msg.Packet) != onion.PacketSize {
		return nil, nil, errors.Join(errors.New("not an onion"), err)
	}
	return msg, (*onion.Packet)(msg.Packet), nil
}

func (o *onions) serve(from *cert.Certificate, s network.Stream) {
	_ = frame.Serve(o.ctx, s, askTimeout, func(ctx context.Context) error {
		msg, packet, err := readOnion(s)
		if err != nil || ctx.Err() != nil {
			return errors.Join(err, ctx.Err())
		}
		if !o.claim(packet) {
			o.admit(from.Peer, packet, msg.Stretch)
		}
		return nil
	})
}

// serveInjection sends an onion for someone who must not be seen sending it.
func (o *onions) serveInjection(ctx context.Context, conn net.Conn) {
	if msg, packet, err := readOnion(conn); err == nil && len(msg.Address) <= cert.MaxKeySize && o.relay.errands.Allow() {
		_ = o.send(ctx, cert.Key(msg.Address), packet)
	}
}

// claim takes a packet that has come home by one of our reply headers.
func (o *onions) claim(p *onion.Packet) bool {
	o.mu.Lock()
	a, ours := o.returns[p.Tag()]
	delete(o.returns, p.Tag())
	o.mu.Unlock()
	if ours {
		if reply, err := a.Open(p); err == nil {
			select {
			case a.replies <- reply:
			default:
			}
		}
	}
	return ours
}

func (o *onions) admit(from peer.ID, p *onion.Packet, stretch uint32) {
	switch {
	case !o.fromPeer.For(from).Allow() || !o.fromAll.Allow():
		metrics.Onions.WithLabelValues("limited").Inc()
	case !o.seen.first(p.Tag()):
		metrics.Onions.WithLabelValues("replayed").Inc()
	default:
		o.spawn(func() { metrics.Onions.WithLabelValues(o.peel(p, stretch)).Inc() })
	}
}

// peel returns what became of the onion.
func (o *onions) peel(p *onion.Packet, stretch uint32) string {
	ctx, cancel := context.WithTimeout(o.ctx, callTimeout)
	defer cancel()
	for _, key := range o.currentKeys(o.slotKeys()) {
		switch next, message, err := p.Peel(key, o.overlay.Now()); {
		case errors.Is(err, onion.ErrNotOurs):
		case err != nil:
			return "damaged"
		case next == "":
			o.points.pass(message)
			return "delivered"
		default:
			_ = o.send(ctx, next, p)
			return "relayed"
		}
	}
	// The default route: on to our successor, until someone can open it.
	if stretch >= maxStretch {
		return "lost"
	}
	table, _ := o.overlay.Table()
	_ = o.post(ctx, table.Levels()[0].Right, p, stretch+1)
	return "passed on"
}

// send gives a packet to the first member at or after an address.
func (o *onions) send(ctx context.Context, address cert.Key, p *onion.Packet) error {
	owners := o.relay.locator.owners(ctx, address)
	if len(owners) == 0 {
		return errors.New("the address cannot be found")
	}
	first := max(0, len(owners)/2-1)
	if owners[first].Key != address {
		first = len(owners) / 2
	}
	return o.post(ctx, owners[first:], p, 0)
}

// post gives a packet to the first of the members that takes it.
func (o *onions) post(ctx context.Context, members []*cert.Certificate, p *onion.Packet, stretch uint32) (err error) {
	for _, m := range members[:min(len(members), 3)] {
		if m.Peer == o.overlay.Host().ID() {
			if !o.claim(p) {
				o.admit(m.Peer, p, stretch)
			}
			return nil
		}
		err = func() error {
			ctx, cancel := context.WithTimeout(ctx, askTimeout)
			defer cancel()
			s, err := o.overlay.NewStream(ctx, m.Peer, wire.OnionProtocol)
			if err != nil {
				return err
			}
			return frame.Post(ctx, s, &pb.Onion{Packet: p[:], Stretch: stretch})
		}()
		if err == nil {
			break
		}
	}
	return err
}

// await has the reply that comes by a header sent to replies, until ctx ends.
func (o *onions) await(ctx context.Context, r *onion.Return, replies chan<- []byte) error {
	o.mu.Lock()
	defer o.mu.Unlock()
	if len(o.returns) >= maxReturns {
		return errors.Join(byzskip.ErrLimit, errors.New("too many introductions are under way"))
	}
	o.returns[r.Tag] = awaited{r, replies}
	context.AfterFunc(ctx, func() {
		o.mu.Lock()
		defer o.mu.Unlock()
		delete(o.returns, r.Tag)
	})
	return nil
}

// replays remembers what it has seen for at least as long as an onion is valid.
// A rate limit before it bounds its size. It is safe for concurrent use.
type replays[T comparable] struct {
	mu       sync.Mutex
	new, old map[T]struct{}
	turned   time.Time
}

// first reports whether this is the first time.
func (r *replays[T]) first(tag T) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	if time.Since(r.turned) > 2*onion.Lifetime {
		r.new, r.old, r.turned = map[T]struct{}{}, r.new, time.Now()
	}
	seen := slices.ContainsFunc([]map[T]struct{}{r.new, r.old}, func(m map[T]struct{}) bool {
		_, ok := m[tag]
		return ok
	})
	r.new[tag] = struct{}{}
	return !seen
}
