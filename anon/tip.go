package anon

import (
	"context"
	"errors"
	"slices"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"golang.org/x/time/rate"

	"github.com/skipstone-net/skipstone/authority/cert"
	"github.com/skipstone-net/skipstone/internal/base/frame"
	"github.com/skipstone-net/skipstone/internal/protocol/ncert"
	"github.com/skipstone-net/skipstone/internal/protocol/pathing"
	"github.com/skipstone-net/skipstone/internal/protocol/wire"
	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

const (
	// askTimeout is how long a relay has to connect and show its set.
	askTimeout = 3 * time.Second
	// maxReferrals is how many relays a tip asks for one key.
	maxReferrals = 5
	locatedFor   = 10 * time.Minute
)

// A tip is the far end of a circuit being built, which finds the next relay and
// carries the client's steps to it. For the first hop, the client is its own tip.
type tip struct {
	*locator
	link network.Stream // to the relay whose set was last shown
}

func (t *tip) drop() {
	if t.link != nil {
		_ = t.link.Reset()
		t.link = nil
	}
}

func (t *tip) step(ctx context.Context, step *pb.Step) (*pb.StepReply, error) {
	if prove := step.GetProve(); prove != nil && len(prove.Key) <= cert.MaxKeySize {
		return t.prove(ctx, step)
	}
	if t.link == nil || step.GetCreate() == nil {
		return nil, errors.New("a handshake with no relay chosen")
	}
	return t.ask(ctx, step)
}

func (t *tip) ask(ctx context.Context, step *pb.Step) (*pb.StepReply, error) {
	ctx, cancel := context.WithTimeout(ctx, askTimeout)
	defer cancel()
	reply := new(pb.StepReply)
	return reply, frame.Exchange(ctx, t.link, step, reply, ncert.MaxSetSize)
}

// prove fetches the set of the relay at or next to the key. It starts from the
// overlay's owners, and follows their nCerts, since not every member relays.
func (t *tip) prove(ctx context.Context, step *pb.Step) (reply *pb.StepReply, err error) {
	key, self := cert.Key(step.GetProve().Key), t.overlay.Host().ID()
	candidates, asked := arrange(t.owners(ctx, key)), map[peer.ID]bool{}
	for err = errors.New("no relay is near the key"); len(candidates) > 0 && len(asked) < maxReferrals; {
		next := candidates[0]
		if candidates = candidates[1:]; asked[next.ID] {
			continue
		}
		asked[next.ID] = true
		var c *ncert.NCert
		if t.drop(); next.ID == self {
			reply = new(pb.StepReply)
			reply.Set, err = t.standing.prove(step.GetProve().Nonce)
		} else if err = t.connect(ctx, next); err == nil {
			reply, err = t.ask(ctx, step)
		}
		if err == nil {
			c, err = t.verifier.Peek(reply.Set)
		}
		if err != nil {
			if t.located.Remove(key); len(asked) == 1 && len(candidates) == 0 {
				candidates = arrange(t.lookUp(ctx, key)) // the holder is in our table, and may not relay
			}
			continue
		}
		owner, adjacent := c.Owner(key)
		if adjacent {
			return reply, nil
		} else if owner.Key == key && asked[owner.ID] {
			return nil, errors.New("the slot's holder does not answer")
		}
		candidates, err = append([]peer.AddrInfo{owner.AddrInfo}, candidates...), errors.New("the relays near the key do not answer")
	}
	return nil, err
}

func (t *tip) connect(ctx context.Context, to peer.AddrInfo) (err error) {
	ctx, cancel := context.WithTimeout(ctx, askTimeout)
	defer cancel()
	t.link, err = t.dial(ctx, to, wire.CircuitProtocol)
	return err
}

// A locator finds the members around a slot while giving away as little as it can:
// a lookup tells everyone on its way that we seek that slot.
type locator struct {
	*Node
	located *lru.Cache[cert.Key, location]
	lookups *rate.Limiter
}

type location struct {
	owners []*cert.Certificate
	at     time.Time
}

func newLocator(n *Node) *locator {
	located, _ := lru.New[cert.Key, location](2048) // fails only for a size below 1
	return &locator{n, located, rate.NewLimiter(50, 200)}
}

// owners answers from the table or from earlier lookups if it can.
func (l *locator) owners(ctx context.Context, key cert.Key) []*cert.Certificate {
	table, _ := l.overlay.Table()
	if owners := pathing.Known(table, key); owners != nil {
		return owners
	}
	if known, ok := l.located.Get(key); ok && time.Since(known.at) < locatedFor {
		return known.owners
	}
	return l.lookUp(ctx, key)
}

// lookUp hides the lookup among others for random slots, whose results it keeps too.
func (l *locator) lookUp(ctx context.Context, key cert.Key) []*cert.Certificate {
	defer timed("lookup")()
	table, _ := l.overlay.Table()
	found := make(chan []*cert.Certificate, 1)
	if l.lookups.Wait(ctx) != nil {
		return nil
	}
	for _, slot := range pathing.Cover(random, table, key) {
		l.spawn(func() {
			result, err := l.overlay.Lookup(l.ctx, slot)
			if err == nil {
				l.located.Add(slot, location{result.Owners, time.Now()})
			}
			if slot == key {
				found <- result.Owners
			}
		})
	}
	select {
	case owners := <-found:
		return owners
	case <-ctx.Done():
		return nil
	}
}

// arrange puts a key's owners in the order in which to ask them for its set.
func arrange(owners []*cert.Certificate) (infos []peer.AddrInfo) {
	owners = slices.Clone(owners)
	slices.Reverse(owners[:len(owners)/2])
	if len(owners) > 3 {
		owners[1], owners[len(owners)/2] = owners[len(owners)/2], owners[1] // either side can prove a slot empty
	}
	for _, m := range owners {
		infos = append(infos, peer.AddrInfo{ID: m.Peer})
	}
	return infos
}
