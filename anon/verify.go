package anon

import (
	"context"
	"errors"
	"fmt"
	"net"
	"slices"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipstone-net/skipstone/authority/cert"
	"github.com/skipstone-net/skipstone/byzskip"
	"github.com/skipstone-net/skipstone/internal/base/frame"
	"github.com/skipstone-net/skipstone/internal/protocol/ncert"
	"github.com/skipstone-net/skipstone/internal/protocol/sealed"
	"github.com/skipstone-net/skipstone/internal/protocol/wire"
	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

const (
	nonceSize        = 16
	authorityService = "skipstone/authority/1"
	maxSectors       = 64
)

// A Relay is a member on a circuit, or one that could be.
type Relay struct {
	Key  cert.Key
	Peer peer.ID
}

// Verify fetches and checks the proof of who owns a key: the relay at or before
// it. The relay's neighbours hear nothing of it, though the relay itself does.
func (n *Node) Verify(ctx context.Context, key cert.Key) (Relay, error) {
	if err := n.Wait(ctx); err != nil {
		return Relay{}, err
	}
	p := n.newPath(ctx)
	defer p.Reset()
	proof, err := p.prove(key)
	return Relay{proof.Owner.Key, proof.Owner.ID}, err
}

// confirm asks the authority about a proof with holes, through other relays than
// those given.
func (n *Node) confirm(ctx context.Context, key cert.Key, proof ncert.Proof, avoid []peer.ID) error {
	agrees := func(s *sector) bool {
		return s != nil && ncert.OwnerAmong(s.relays, key).ID == proof.Owner.ID &&
			slices.ContainsFunc(s.relays, func(r ncert.Neighbour) bool { return r.ID == proof.Accused.Holder.Peer })
	}
	// An answer is as good as an nCertDlv of the same age.
	if agrees(n.sectors.get(key, proof.Accused.Interval)) {
		return nil
	}
	defer timed("hole query")()
	reply, err := n.askAuthority(ctx, append(avoid, proof.Accused.Holder.Peer), func(sealed.Context) *pb.SealedRequest {
		return &pb.SealedRequest{Body: &pb.SealedRequest_Sector{Sector: []byte(key)}}
	})
	if err != nil {
		return fmt.Errorf("the nCertSet of %s has %d holes, and the authority cannot be asked about it: %w", proof.Accused.Holder.Key, proof.Holes, err)
	}
	s := &sector{byzskip.Range{Lo: cert.Key(reply.Sector.GetLo()), Hi: cert.Key(reply.Sector.GetHi())}, ncert.Neighbours(reply.Sector.GetRelays()), time.Now()}
	if len(s.relays) == 0 {
		return errors.New("the authority knows of no relays")
	}
	if n.sectors.add(s); !agrees(s) {
		return fmt.Errorf("%w: the authority knows a better one", ncert.ErrFalseOwner)
	}
	return nil
}

// A sector is the authority's word on the relays in a stretch of the ring.
type sector struct {
	keys   byzskip.Range
	relays []ncert.Neighbour
	at     time.Time
}

type sectors struct {
	mu     sync.Mutex
	latest []*sector
}

func (s *sectors) add(fresh *sector) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.latest = slices.Insert(s.latest[:min(len(s.latest), maxSectors-1)], 0, fresh)
}

func (s *sectors) get(key cert.Key, maxAge time.Duration) *sector {
	s.mu.Lock()
	defer s.mu.Unlock()
	if i := slices.IndexFunc(s.latest, func(s *sector) bool { return s.keys.Contains(key) }); i >= 0 && time.Since(s.latest[i].at) < maxAge {
		return s.latest[i]
	}
	return nil
}

// askAuthority sends a sealed request through a circuit of its own.
//
// Its relays cannot have their holes confirmed, since that is what it is for. They
// need not: each shows a certificate for the very slot that was drawn, and neither
// can read the request or alter the answer.
func (n *Node) askAuthority(ctx context.Context, avoid []peer.ID, fill func(sealed.Context) *pb.SealedRequest) (*pb.SealedReply, error) {
	const hops, attempts = 2, 16
	c, err := firstOf(ctx, attempts, func(ctx context.Context, attempt int) (c *Circuit, err error) {
		p := n.newPath(ctx)
		if p.lenient = true; attempt < attempts/2 { // a small network may have no other relays
			p.avoid = avoid
		}
		if err = p.extendRandomly(hops); err == nil {
			c, err = p.open()
		}
		if err != nil {
			p.Reset()
		}
		return c, err
	})
	if err != nil {
		return nil, err
	}
	defer c.Close()
	return n.askThrough(ctx, c, fill)
}

func (n *Node) askThrough(ctx context.Context, c *Circuit, fill func(sealed.Context) *pb.SealedRequest) (*pb.SealedReply, error) {
	ctx, cancel := context.WithTimeout(ctx, callTimeout)
	defer cancel()
	box, secrets, err := sealed.Seal(n.state.read().SealingKey, fill)
	if err != nil {
		return nil, err
	}
	var answer pb.Blob
	if err := c.call(ctx, authorityService, &pb.Blob{Data: box}, &answer); err != nil {
		return nil, err
	} else if len(answer.Data) == 0 {
		return nil, errors.New("a relay says that the authority does not answer")
	}
	reply, err := secrets.OpenReply(answer.Data)
	if err == nil && reply.Error != "" {
		err = fmt.Errorf("the authority refuses: %s", reply.Error)
	}
	return reply, err
}

// serveAuthority carries someone's sealed request, in our name.
func (n *Node) serveAuthority(ctx context.Context, conn net.Conn) {
	var request pb.Blob
	if frame.Read(conn, wire.MaxHello, &request) != nil || !n.relay.errands.Allow() {
		return
	}
	reply, _ := n.callAuthority(ctx, &pb.NeighbourhoodRequest{Body: &pb.NeighbourhoodRequest_Sealed{Sealed: request.Data}})
	_ = frame.Write(conn, &pb.Blob{Data: reply.GetSealed()})
}
