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
	"github.com/skipstone-net/skipstone/internal/base/limit"
	"github.com/skipstone-net/skipstone/internal/protocol/oneway"
	"github.com/skipstone-net/skipstone/internal/protocol/wire"
	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

const (
	maxShareSize    = 8 << 10
	maxHops         = 64
	sharesPerSecond = 100 // from one peer
	shareBurst      = 400
	// linkTries is how many links a hop tries, if they refuse.
	linkTries = 4
)

type relay struct {
	verifier *cert.Verifier
	pace     *limit.Rates[peer.ID]
	carrying limit.Quota
}

func (s *Service) startRelaying() {
	s.verifier, s.pace = cert.NewVerifier(s.node.Charter()), limit.NewRates[peer.ID](sharesPerSecond, shareBurst)
	s.carrying = limit.Quota{PerPeer: 2 * maxShares, Total: 2048}
	s.node.SetStreamHandler(wire.MultipathProtocol, maxShares, func(from *cert.Certificate, stream network.Stream) {
		share := new(pb.Share)
		_ = frame.Serve(s.ctx, stream, attemptTimeout, func(ctx context.Context) error {
			if err := errors.Join(ctx.Err(), frame.Read(stream, maxShareSize, share)); err != nil {
				return err
			} else if from.Client {
				return errors.New("a client is on no path")
			} else if share.Hops >= maxHops || !s.pace.For(from.Peer).Allow() || !s.carrying.Take(from.Peer) {
				return errors.New("over a limit")
			}
			go func() {
				defer s.carrying.Release(from.Peer)
				if share.Hops++; cert.Key(share.To) == s.node.Self().Key {
					s.receive(share)
				} else {
					s.pass(share, nil)
				}
			}()
			return nil
		})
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

// scatter sends a copy of share with each element: the given number of them straight to
// the other end's peer ID, and of the rest half each way round to its key.
func (s *Service) scatter(to *cert.Certificate, share *pb.Share, elements [][]byte, direct int) {
	index := 0
	next := func(anticlockwise bool) *pb.Share {
		one := proto.CloneOf(share)
		one.To, one.Anticlockwise, one.Hops, one.Index, one.Element = []byte(to.Key), anticlockwise, 0, uint32(index), elements[index]
		index++
		return one
	}
	paths := len(elements) - direct
	for way, count := range []int{paths - paths/2, paths / 2} {
		for _, link := range oneway.First(newRandom(), s.toward(to.Key, way == 1), count) {
			go s.pass(next(way == 1), link)
		}
	}
	for range direct {
		one := next(false)
		go func() {
			ctx, cancel := context.WithTimeout(s.ctx, attemptTimeout)
			defer cancel()
			s.post(ctx, to.Peer, one)
		}()
	}
}

func (s *Service) post(ctx context.Context, to peer.ID, share *pb.Share) (taken bool) {
	stream, err := s.node.NewStream(ctx, to, wire.MultipathProtocol)
	return err == nil && frame.Post(ctx, stream, share) == nil
}

// pass sends a share one hop on: by the given link, if there is one and it works.
func (s *Service) pass(share *pb.Share, link *cert.Certificate) {
	ctx, cancel := context.WithTimeout(s.ctx, attemptTimeout)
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
