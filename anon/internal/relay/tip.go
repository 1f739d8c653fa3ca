package relay

import (
	"context"
	"errors"
	"slices"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipstone-net/skipstone/anon/internal/room"
	"github.com/skipstone-net/skipstone/internal/base/frame"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/ncert"
	"github.com/skipstone-net/skipstone/internal/protocol/wire"
	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

// maxReferrals is how many relays a tip asks for one key.
const maxReferrals = 5

// A tip is the far end of a circuit being built, which finds the next relay and
// carries the client's steps to it.
type tip struct {
	*Carrier
	from  peer.ID
	evict func() // ends the circuit

	// These are for the relay whose set was last shown.
	to   peer.ID
	link network.Stream
	seat *room.Seat
	// shaken is whether it has answered the client's offer too, and now expects cells.
	shaken bool
}

func (t *tip) drop() {
	if t.link != nil {
		_ = t.link.Reset()
	}
	if t.seat != nil {
		t.links.leave(t.to, t.seat)
	}
	t.link, t.seat, t.shaken = nil, nil, false
}

// FetchSet fetches the nCertSet of the relay at or next to a key, in our own name.
func (c *Carrier) FetchSet(ctx context.Context, prove *pb.Prove) (*pb.Signed, error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	t := &tip{Carrier: c, from: c.view.Self().Peer, evict: cancel}
	defer t.drop()
	reply, err := t.step(ctx, &pb.Step{Body: &pb.Step_Prove{Prove: prove}})
	return reply.GetSet(), err
}

func (t *tip) step(ctx context.Context, step *pb.Step) (*pb.StepReply, error) {
	prove := step.GetProve()
	if prove == nil || len(prove.Key) > cert.MaxKeySize {
		return nil, errors.New("the step names no key to prove")
	}
	prove.Shake = len(prove.Offer) > 0
	reply, err := t.prove(ctx, step)
	t.shaken = prove.Shake && len(reply.GetCiphertext()) > 0
	return reply, err
}

// ask takes a step to a relay, which may be ourselves, in place of the last that was asked.
func (t *tip) ask(ctx context.Context, relay peer.AddrInfo, step *pb.Step) (*pb.StepReply, error) {
	t.drop()
	if relay.ID == t.overlay.Host().ID() {
		set, err := t.standing.Prove(step.GetProve().Nonce)
		return &pb.StepReply{Set: set}, err
	}
	if err := t.connect(ctx, relay); err != nil {
		return nil, err
	}
	ctx, cancel := context.WithTimeout(ctx, wire.AskTimeout)
	defer cancel()
	reply := new(pb.StepReply)
	return reply, frame.Exchange(ctx, t.link, step, reply, ncert.MaxSetSize)
}

// prove fetches the set of the relay at or next to the key. It starts from the
// overlay's owners, and follows their nCerts, since not every member relays.
func (t *tip) prove(ctx context.Context, step *pb.Step) (reply *pb.StepReply, err error) {
	key := cert.Key(step.GetProve().Key)
	candidates, asked := arrange(t.locator.Owners(ctx, key)), map[peer.ID]bool{}
	err = errors.New("no relay is near the key")
	for len(candidates) > 0 && len(asked) < maxReferrals {
		next := candidates[0]
		candidates = candidates[1:]
		if asked[next.ID] {
			continue
		}
		asked[next.ID] = true
		var c *ncert.NCert
		reply, err = t.ask(ctx, next, step)
		if err == nil {
			c, err = t.view.Verifier().Peek(reply.Set)
		}
		if err != nil {
			t.locator.located.Remove(key)
			if len(asked) == 1 && len(candidates) == 0 {
				candidates = arrange(t.locator.LookUp(ctx, key)) // the holder is in our table, and may not relay
			}
			continue
		}
		owner, adjacent := c.Owner(key)
		if adjacent {
			return reply, nil
		}
		if owner.Key == key && asked[owner.ID] {
			return nil, errors.New("the slot's holder does not answer")
		}
		candidates = append([]peer.AddrInfo{owner.AddrInfo}, candidates...)
		err = errors.New("the relays near the key do not answer")
	}
	return nil, err
}

func (t *tip) connect(ctx context.Context, to peer.AddrInfo) (err error) {
	ctx, cancel := context.WithTimeout(ctx, wire.AskTimeout)
	defer cancel()
	t.to, t.seat = to.ID, t.links.enter(t.from, to.ID, t.evict)
	if t.seat == nil {
		return errors.New("the way to the relay is full")
	}
	t.link, err = t.dial(ctx, to, wire.CircuitProtocol)
	return err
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
