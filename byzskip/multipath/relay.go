package multipath

import (
	"context"
	crand "crypto/rand"
	"errors"
	"math/rand/v2"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"google.golang.org/protobuf/proto"

	"github.com/skipstone-net/skipstone/authority/cert"
	"github.com/skipstone-net/skipstone/internal/base/frame"
	"github.com/skipstone-net/skipstone/internal/protocol/oneway"
	"github.com/skipstone-net/skipstone/internal/protocol/wire"
	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

const (
	maxShareSize    = 8 << 10
	maxHops         = 64
	maxCarried      = 2048
	sharesPerSecond = 100 // from one peer
	shareBurst      = 400
	// linkTries is how many links a hop tries, if they refuse.
	linkTries = 4
)

func (s *Service) serve(from *cert.Certificate, stream network.Stream) {
	_ = frame.Serve(s.work, stream, attemptTimeout, func(ctx context.Context) error {
		share := new(pb.Share)
		if err := errors.Join(ctx.Err(), frame.Read(stream, maxShareSize, share)); err != nil {
			return err
		}
		if from.Client {
			return errors.New("a client is on no path")
		}
		if share.Hops >= maxHops || !s.pace.For(from.Peer).Allow() || !s.carrying.Take(from.Peer) {
			return errors.New("over a limit")
		}
		share.Hops++
		s.work.Go(func() {
			defer s.carrying.Release(from.Peer)
			if cert.Key(share.To) == s.node.Self().Key {
				s.receive(share)
			} else {
				s.pass(share, nil)
			}
		})
		return nil
	})
}

func newRandom() *rand.Rand {
	var seed [32]byte
	crand.Read(seed[:])
	return rand.New(rand.NewChaCha8(seed))
}

func (s *Service) toward(to cert.Key, anticlockwise bool) []*cert.Certificate {
	table, _ := s.node.Table()
	return oneway.Toward(table.Neighbours(), func(m *cert.Certificate) cert.Key { return m.Key }, table.Self().Key, to, anticlockwise)
}

// scatter sends a copy of share with each element to the other end's key, half each way round.
func (s *Service) scatter(to *cert.Certificate, share *pb.Share, elements [][]byte) {
	index, half := 0, len(elements)/2
	for way, count := range []int{len(elements) - half, half} {
		anticlockwise := way == 1
		for _, link := range oneway.First(newRandom(), s.toward(to.Key, anticlockwise), count) {
			one := proto.CloneOf(share)
			one.To, one.Anticlockwise, one.Hops = []byte(to.Key), anticlockwise, 0
			one.Index, one.Element = uint32(index), elements[index]
			index++
			s.work.Go(func() { s.pass(one, link) })
		}
	}
}

func (s *Service) post(ctx context.Context, to peer.ID, share *pb.Share) (taken bool) {
	stream, err := s.node.NewStream(ctx, to, wire.MultipathProtocol)
	return err == nil && frame.Post(ctx, stream, share) == nil
}

// pass sends a share one hop on: by the given link, if there is one and it works.
func (s *Service) pass(share *pb.Share, link *cert.Certificate) {
	ctx, cancel := context.WithTimeout(s.work, attemptTimeout)
	defer cancel()
	links, random := s.toward(cert.Key(share.To), share.Anticlockwise), newRandom()
	for tries := 0; tries < linkTries && len(links) > 0; tries, link = tries+1, nil {
		if link == nil {
			link, links = oneway.Draw(random, links)
		}
		if s.post(ctx, link.Peer, share) {
			return
		}
	}
}
