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

// scatter sends a copy of share with each element, half of them each way.
func (s *Service) scatter(to cert.Key, share *pb.Share, elements [][]byte) {
	index, half := 0, len(elements)/2
	for way, count := range []int{len(elements) - half, half} {
		for _, link := range oneway.First(newRandom(), s.toward(to, way == 1), count) {
			one := proto.CloneOf(share)
			one.To, one.Anticlockwise, one.Hops, one.Index, one.Element = []byte(to), way == 1, 0, uint32(index), elements[index]
			index++
			go s.pass(one, link)
		}
	}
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
		if stream, err := s.node.NewStream(ctx, link.Peer, wire.MultipathProtocol); err == nil && frame.Post(ctx, stream, share) == nil {
			return
		}
	}
}
