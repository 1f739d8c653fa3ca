package relay

import (
	"context"
	"errors"
	"net"
	"sync"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"golang.org/x/time/rate"

	"github.com/skipstone-net/skipstone/anon/internal/mux"
	"github.com/skipstone-net/skipstone/anon/internal/onion"
	"github.com/skipstone-net/skipstone/internal/base/frame"
	"github.com/skipstone-net/skipstone/internal/base/limit"
	"github.com/skipstone-net/skipstone/internal/base/metrics"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/wire"
	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

const (
	// maxStretch is how many members in a row may pass an onion on unopened.
	maxStretch = 6
	// Each onion costs a pairing. Beyond these rates it is dropped before that.
	onionsPerPeer   = 10
	onionsPerSecond = 100
	onionBurst      = 5 // seconds' worth
	onionStreams    = 16
	// mailboxRoom is how many packets wait for one mailbox's reader.
	mailboxRoom = 4
)

// Onions is a member's handling of one-pass onions.
type Onions struct {
	common
	locator  *Locator
	point    *Point
	fromPeer *limit.Rates[peer.ID]
	fromAll  *rate.Limiter
	seen     onion.Replays

	mu        sync.Mutex
	mailboxes map[onion.Tag]chan *onion.Packet
}

func newOnions(m common, l *Locator, p *Point) *Onions {
	return &Onions{
		common: m, locator: l, point: p, fromPeer: limit.NewRates[peer.ID](onionsPerPeer, onionsPerPeer*onionBurst),
		fromAll: rate.NewLimiter(onionsPerSecond, onionsPerSecond*onionBurst), mailboxes: map[onion.Tag]chan *onion.Packet{},
	}
}

func (o *Onions) serve(from *cert.Certificate, s network.Stream) {
	_ = frame.Serve(o.work, s, wire.AskTimeout, func(ctx context.Context) error {
		msg, packet, err := onion.Read(s)
		if err != nil || ctx.Err() != nil {
			return errors.Join(err, ctx.Err())
		}
		if !o.claim(packet) {
			o.admit(from.Peer, packet, msg.Stretch)
		}
		return nil
	})
}

type injections struct{ *rate.Limiter }

// serveInjection sends an onion for someone who must not be seen sending it. That costs
// no more than receiving it, so there is no limit that one circuit could use up for all.
func (o *Onions) serveInjection(ctx context.Context, conn net.Conn) {
	pace := mux.Shared(ctx, func() *injections { return &injections{rate.NewLimiter(wire.InjectionsPerSecond, wire.InjectionBurst)} })
	if msg, packet, err := onion.Read(conn); err == nil && len(msg.Address) <= cert.MaxKeySize && pace.Allow() {
		_ = o.Send(ctx, cert.Key(msg.Address), packet)
	}
}

// serveMailbox takes in the replies for someone who must not be seen receiving them.
func (o *Onions) serveMailbox(ctx context.Context, conn net.Conn) {
	var tag pb.Blob
	if frame.Read(conn, maxStep, &tag) != nil || len(tag.Data) != len(onion.Tag{}) {
		return
	}
	ctx = untilHungUp(ctx, conn)
	packets := o.Expect(ctx, onion.Tag(tag.Data))
	for err := frame.Write(conn, &pb.Blob{}); err == nil; {
		select {
		case p := <-packets:
			err = frame.Write(conn, &pb.Onion{Packet: p[:]})
		case <-ctx.Done():
			return
		}
	}
}

// Expect returns the packets that come with a tag until ctx ends, unless it is another's.
func (o *Onions) Expect(ctx context.Context, tag onion.Tag) <-chan *onion.Packet {
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.mailboxes[tag] != nil {
		return nil
	}
	o.mailboxes[tag] = make(chan *onion.Packet, mailboxRoom)
	context.AfterFunc(ctx, func() {
		o.mu.Lock()
		defer o.mu.Unlock()
		delete(o.mailboxes, tag)
	})
	return o.mailboxes[tag]
}

// claim takes a packet that is for a mailbox. That costs no pairing, and has no limit.
func (o *Onions) claim(p *onion.Packet) bool {
	o.mu.Lock()
	defer o.mu.Unlock()
	mailbox := o.mailboxes[p.Tag()]
	select {
	case mailbox <- p:
	default:
	}
	return mailbox != nil
}

func (o *Onions) admit(from peer.ID, p *onion.Packet, stretch uint32) {
	switch {
	case !o.fromPeer.For(from).Allow() || !o.fromAll.Allow():
		metrics.Onions.WithLabelValues("limited").Inc()
	case !o.seen.First(p.Tag()):
		metrics.Onions.WithLabelValues("replayed").Inc()
	default:
		o.work.Go(func() { metrics.Onions.WithLabelValues(o.peel(p, stretch)).Inc() })
	}
}

// peel returns what became of the onion.
func (o *Onions) peel(p *onion.Packet, stretch uint32) string {
	ctx, cancel := context.WithTimeout(o.work, callTimeout)
	defer cancel()
	for _, key := range o.view.CurrentKeys(o.view.SlotKeys()) {
		switch next, message, err := p.Peel(key, o.overlay.Now()); {
		case errors.Is(err, onion.ErrNotOurs):
		case err != nil:
			return "damaged"
		case next == "":
			o.point.pass(message)
			return "delivered"
		default:
			_ = o.Send(ctx, next, p)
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

// Send gives a packet to the first member at or after an address.
func (o *Onions) Send(ctx context.Context, address cert.Key, p *onion.Packet) error {
	owners := o.locator.Owners(ctx, address)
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
func (o *Onions) post(ctx context.Context, members []*cert.Certificate, p *onion.Packet, stretch uint32) (err error) {
	for _, m := range members[:min(len(members), 3)] {
		if m.Peer == o.overlay.Host().ID() {
			if !o.claim(p) {
				o.admit(m.Peer, p, stretch)
			}
			return nil
		}
		err = func() error {
			ctx, cancel := context.WithTimeout(ctx, wire.AskTimeout)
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
