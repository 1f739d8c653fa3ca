package circuit

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"sync"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipstone-net/skipstone/anon/internal/cell"
	"github.com/skipstone-net/skipstone/internal/base/frame"
	"github.com/skipstone-net/skipstone/internal/base/metrics"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/ncert"
	"github.com/skipstone-net/skipstone/internal/protocol/pathing"
	"github.com/skipstone-net/skipstone/internal/protocol/wire"
	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

const (
	// StepTimeout is how long a relay has for one step: a lookup, and a silent relay or two.
	StepTimeout = 3 * wire.AskTimeout
	// maxLinks is how many we open to one guard.
	maxLinks = 120
)

// A Relay is a member on a circuit.
type Relay struct {
	Key  cert.Key
	Peer peer.ID
}

// A Path is a circuit being built. It implements [pathing.Path], for one goroutine.
type Path struct {
	client *Client
	ctx    context.Context
	// lenient believes any valid proof of vacancy.
	lenient bool

	link   cell.Link
	conn   *cell.Conn // once the guard has joined
	relays []Relay
	proven candidate
}

// A candidate is a relay that has proven its place, and has not joined yet.
type candidate struct {
	*cert.Certificate
	offer *cell.Offer
	// reply has its half of the handshake.
	reply *pb.StepReply
}

// NewPath returns a path with no relays, whose steps end with ctx.
func (c *Client) NewPath(ctx context.Context) *Path { return &Path{client: c, ctx: ctx} }

// Drop tears the path down.
func (p *Path) Drop() {
	if p.link != nil {
		_ = p.link.Close()
	}
	p.link, p.conn, p.relays = nil, nil, nil
}

// at says where a step has failed, and whether that was our own doing.
func (p *Path) at(slot cert.Key, err error) error {
	if err == nil {
		return nil
	} else if p.ctx.Err() != nil {
		err = pathing.ErrAbandoned
	}
	return fmt.Errorf("relay %d, at %s: %w", len(p.relays)+1, slot, err)
}

// Find implements [pathing.Path].
func (p *Path) Find(slot cert.Key) (peer.ID, error) {
	p.Drop()
	holder, err := p.client.gate.Find(p.ctx, slot)
	return holder, p.at(slot, err)
}

// Enter implements [pathing.Path].
func (p *Path) Enter(slot cert.Key, holder peer.ID) (netip.Prefix, error) {
	subnet, err := p.greet(Relay{slot, holder})
	if err == nil {
		err = p.join()
	}
	if err != nil {
		p.Drop()
	}
	return subnet, p.at(slot, err)
}

// greet opens a link to a guard, and has it prove its place.
func (p *Path) greet(guard Relay) (netip.Prefix, error) {
	p.Drop()
	link := &countedLink{release: sync.OnceFunc(func() { p.client.count(guard.Peer, -1) })}
	err := pathing.ErrBusy
	if p.client.count(guard.Peer, 1) <= maxLinks {
		link.Link, err = p.client.gate.Open(p.ctx, guard.Key, guard.Peer)
	}
	if err != nil {
		link.release()
		return netip.Prefix{}, err
	}
	p.link = link
	proof, err := p.prove(guard.Key)
	if err != nil {
		return netip.Prefix{}, err
	}
	if holder := proof.Accused.Holder; holder.Key != guard.Key || holder.Peer != guard.Peer {
		return netip.Prefix{}, errors.New("the guard has shown another's nCertSet")
	}
	return proof.Accused.Subnet, nil
}

// Prove implements [pathing.Path].
func (p *Path) Prove(slot cert.Key) (netip.Prefix, error) {
	proof, err := p.prove(slot)
	if err == nil && proof.Accused.Holder.Key == slot {
		return proof.Accused.Subnet, nil
	}
	if err == nil && !p.lenient {
		var owner ncert.Neighbour
		owner, err = p.client.confirm(p.ctx, slot, proof)
		if err == nil && owner.Key == slot {
			err = errBetterOwner
		}
	}
	if err == nil {
		err = pathing.ErrVacant
	}
	return netip.Prefix{}, p.at(slot, err)
}

// Join implements [pathing.Path].
func (p *Path) Join() error { return p.at(p.proven.Key, p.join()) }

func (p *Path) join() error {
	offer, reply := p.proven.offer, p.proven.reply
	defer metrics.CircuitStep("handshake")()
	hop, transcript, err := offer.Finish(reply.Ciphertext, cell.RelayContext(p.proven.Certificate))
	if err != nil || !p.proven.Signed(transcript, reply.Signature) {
		return errors.New("the handshake was not answered by the relay that was proven")
	}
	if p.conn == nil {
		p.conn = cell.Client(p.link)
	}
	p.conn.Extend(hop)
	p.relays = append(p.relays, Relay{p.proven.Key, p.proven.Peer})
	return nil
}

// prove offers a handshake with its request, and leaves the answer to that for [Path.join].
// Each offer is new, so that the relays that are asked have nothing to compare.
func (p *Path) prove(slot cert.Key) (ncert.Proof, error) {
	offer, err := p.client.offers.take()
	if err != nil {
		return ncert.Proof{}, err
	}
	var reply *pb.StepReply
	proof, err := p.client.fetchProof(slot, func(prove *pb.Prove) (_ *pb.Signed, err error) {
		prove.Offer, prove.Shake = offer.Public, p.conn == nil // further on, it is for the tip to say
		reply, err = p.step(&pb.Step{Body: &pb.Step_Prove{Prove: prove}})
		return reply.GetSet(), err
	})
	if err == nil && proof.Accused.Holder.Key == slot { // its certificate is enough, whatever its neighbours say
		p.proven = candidate{proof.Accused.Holder, offer, reply}
	}
	return proof, err
}

// step is a word with the guard until that has joined, and then with the last relay.
func (p *Path) step(step *pb.Step) (*pb.StepReply, error) {
	link, to, timeout, reply := p.link, p.link, wire.AskTimeout, new(pb.StepReply)
	if p.conn != nil {
		to, timeout = p.conn, StepTimeout
	}
	ctx, cancel := context.WithTimeout(p.ctx, timeout)
	defer cancel()
	defer context.AfterFunc(ctx, func() { _ = link.Close() })()
	err := frame.Write(to, step)
	if err == nil {
		p.client.work.Go(p.client.offers.prepare)
		err = frame.Read(to, ncert.MaxSetSize, reply)
	}
	if err == nil && reply.Error != "" {
		err = errors.New("the previous relay says that it cannot be reached")
	}
	return reply, err
}

// count changes the number of our links to a guard, and returns it.
func (c *Client) count(guard peer.ID, by int) int {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.links[guard] += by
	if c.links[guard] == 0 {
		delete(c.links, guard)
	}
	return c.links[guard]
}

type countedLink struct {
	cell.Link
	release func()
}

func (l *countedLink) Close() error {
	defer l.release()
	return l.Link.Close()
}
