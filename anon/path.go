package anon

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-yamux/v5"
	ma "github.com/multiformats/go-multiaddr"
	manet "github.com/multiformats/go-multiaddr/net"

	"github.com/skipstone-net/skipstone/anon/internal/cell"
	"github.com/skipstone-net/skipstone/authority/cert"
	"github.com/skipstone-net/skipstone/internal/base/frame"
	"github.com/skipstone-net/skipstone/internal/protocol/ncert"
	"github.com/skipstone-net/skipstone/internal/protocol/pathing"
	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

// stepTimeout is how long a tip has for one step: a lookup, and a silent relay or two.
const stepTimeout = 3 * askTimeout

// A path is a circuit being built. It is a [pathing.Path].
type path struct {
	*Node
	ctx context.Context
	// lenient accepts a set with holes from the holder of the very slot.
	lenient bool
	avoid   []peer.ID

	first   tip // our own, for the first hop
	conn    *cell.Conn
	relays  []Relay
	subnets []netip.Prefix
}

func (n *Node) newPath(ctx context.Context) *path {
	return &path{Node: n, ctx: ctx, first: tip{locator: n.relay.locator}}
}

// Reset implements [pathing.Path].
func (p *path) Reset() {
	p.first.drop()
	p.conn, p.relays, p.subnets = nil, nil, nil
}

func (p *path) step(step *pb.Step) (*pb.StepReply, error) {
	if p.conn == nil {
		return p.first.step(p.ctx, step)
	}
	ctx, cancel := context.WithTimeout(p.ctx, stepTimeout)
	defer cancel()
	link, reply := p.first.link, new(pb.StepReply)
	defer context.AfterFunc(ctx, func() { _ = link.Reset() })()
	err := frame.Write(p.conn, step)
	if err == nil {
		err = frame.Read(p.conn, ncert.MaxSetSize, reply)
	}
	if err == nil && reply.Error != "" {
		err = errors.New("the previous relay says that it cannot be reached")
	}
	return reply, err
}

// prove has the tip fetch the set for a key, and verifies it.
func (p *path) prove(key cert.Key) (ncert.Proof, error) {
	nonce, asked := randomBytes(nonceSize), p.overlay.Now()
	reply, err := p.step(&pb.Step{Body: &pb.Step_Prove{Prove: &pb.Prove{Key: []byte(key), Nonce: nonce}}})
	if err != nil {
		return ncert.Proof{}, err
	}
	done := timed("verify set")
	proof, err := p.verifier.Set(reply.Set, key, nonce, asked, p.overlay.Now())
	switch done(); {
	case err != nil:
		return ncert.Proof{}, err
	case p.overlay.Ended(proof.Accused.Holder):
		return ncert.Proof{}, errors.New("the nCertSet's maker has left or been revoked")
	case proof.Holes > 0 && !p.lenient:
		if err := p.confirm(p.ctx, key, proof, p.peers()); err != nil {
			return ncert.Proof{}, err
		}
	}
	return proof, nil
}

func (p *path) peers() (ids []peer.ID) {
	for _, r := range p.relays {
		ids = append(ids, r.Peer)
	}
	return ids
}

// Extend implements [pathing.Path].
func (p *path) Extend(slot cert.Key, pinned bool) error {
	if err := p.extend(slot, pinned); err != nil {
		return fmt.Errorf("relay %d, at %s: %w", len(p.relays)+1, slot, err)
	}
	return nil
}

func (p *path) extend(slot cert.Key, pinned bool) error {
	onPath := slices.ContainsFunc(p.relays, func(r Relay) bool { return r.Key == slot })
	if !pinned && (slot == p.overlay.Self().Key || onPath) {
		return pathing.ErrRedraw
	}
	proof, err := p.prove(slot)
	if err != nil {
		return err
	}
	holder, subnets := proof.Accused.Holder, publicSubnets(proof.Accused.Addrs)
	crowded := slices.ContainsFunc(subnets, func(s netip.Prefix) bool { return slices.Contains(p.subnets, s) })
	if holder.Key != slot || !pinned && (crowded || slices.Contains(p.avoid, holder.Peer)) {
		return pathing.ErrRedraw
	}

	done := timed("handshake")
	offer, err := cell.NewOffer()
	if done(); err != nil {
		return err
	}
	reply, err := p.step(&pb.Step{Body: &pb.Step_Create{Create: offer.Public}})
	if err != nil {
		return err
	}
	defer timed("handshake")()
	hop, transcript, err := offer.Finish(reply.Ciphertext, relayContext(holder))
	if err != nil || !holder.Signed(transcript, reply.Signature) {
		return errors.New("the handshake was not answered by the relay that was proven")
	}
	if p.conn == nil {
		p.conn = cell.Client(resetOnClose{p.first.link})
	}
	p.conn.Extend(hop)
	p.relays, p.subnets = append(p.relays, Relay{slot, holder.Peer}), append(p.subnets, subnets...)
	return nil
}

// extendRandomly adds relays with no regard to guards.
func (p *path) extendRandomly(hops int) error {
	for draws := 0; len(p.relays) < hops; draws++ {
		if draws == maxProofs {
			return pathing.ErrTooFew
		}
		if err := p.Extend(pathing.Draw(random, p.newestGroup()), false); err != nil && !errors.Is(err, pathing.ErrRedraw) {
			return err
		}
	}
	return nil
}

// open makes the last relay the end of the circuit.
func (p *path) open() (*Circuit, error) {
	if err := frame.Write(p.conn, &pb.Step{Body: &pb.Step_Open{Open: true}}); err != nil {
		return nil, err
	}
	session, err := yamux.Client(p.conn, clientConfig(), nil)
	if err != nil {
		return nil, err
	}
	c := &Circuit{session: session, relays: p.relays, built: time.Now(), retired: make(chan struct{})}
	stop := context.AfterFunc(p.Node.ctx, func() { _ = session.Close() })
	go func() {
		<-session.CloseChan()
		stop()
	}()
	return c, nil
}

func clientConfig() *yamux.Config {
	c := muxConfig()
	c.MaxIncomingStreams = 0 // only we open streams
	return c
}

// resetOnClose tears a circuit down at once, whatever is still queued on it.
type resetOnClose struct{ network.Stream }

func (s resetOnClose) Close() error { return s.Reset() }

// publicSubnets returns the /16, or for IPv6 the /32, of each public address.
func publicSubnets(addrs []ma.Multiaddr) (subnets []netip.Prefix) {
	for _, addr := range addrs {
		raw, err := manet.ToIP(addr)
		if ip, ok := netip.AddrFromSlice(raw); err == nil && ok && manet.IsPublicAddr(addr) {
			ip = ip.Unmap()
			subnets = append(subnets, netip.PrefixFrom(ip, min(32, ip.BitLen()/2)).Masked())
		}
	}
	return subnets
}
