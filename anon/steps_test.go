package anon_test

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/network"

	"github.com/skipstone-net/skipstone/anon/internal/cell"
	"github.com/skipstone-net/skipstone/authority/cert"
	"github.com/skipstone-net/skipstone/internal/base/frame"
	"github.com/skipstone-net/skipstone/internal/lab/light"
	"github.com/skipstone-net/skipstone/internal/lab/testnet"
	"github.com/skipstone-net/skipstone/internal/protocol/ncert"
	"github.com/skipstone-net/skipstone/internal/protocol/wire"
	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

// This file is about the proof and the handshake in one step.

type counted struct {
	network.Stream
	read *atomic.Int32
}

func (s counted) Read(p []byte) (int, error) {
	n, err := s.Stream.Read(p)
	s.read.Add(int32(n))
	return n, err
}

// cellsAt counts the cells that a relay reads on its latest circuit. The steps before them are less than one.
func cellsAt(m *light.Member) func() int {
	read := new(atomic.Int32)
	carrying(m, func(_ *cert.Certificate, link network.Stream) network.Stream {
		read.Store(0)
		return counted{link, read}
	})
	return func() int { return int(read.Load()) / cell.Size }
}

// firstRelease has m take a prove and a create for each hop, and pass steps on as they are.
func firstRelease(ctx context.Context, n *testnet.Net, m *light.Member) {
	m.Node.SetStreamHandler(wire.CircuitProtocol, 64, func(_ *cert.Certificate, link network.Stream) {
		defer link.Close()
		hop, err := m.Anon.Relay().Carrier.Greet(link, func() (*pb.Step, error) {
			step := new(pb.Step)
			err := frame.Read(link, wire.MaxFrame, step)
			if prove := step.GetProve(); prove != nil {
				prove.Offer, prove.Shake = nil, false
			}
			return step, err
		})
		end, step, reply := cell.End(link, hop), new(pb.Step), new(pb.StepReply)
		if err != nil || frame.Read(end, wire.MaxFrame, step) != nil {
			return
		}
		next := must(m.Node.NewStream(ctx, holder(n, cert.Key(step.GetProve().Key)).Host.ID(), wire.CircuitProtocol))
		defer next.Close()
		pass := func() error {
			return errors.Join(frame.Exchange(ctx, next, step, reply, ncert.MaxSetSize), frame.Write(end, reply))
		}
		if pass() == nil && frame.Read(end, wire.MaxFrame, step) == nil && pass() == nil {
			go func() { _ = cell.Relay(link, next, hop.Homeward.Wrap) }()
			_ = cell.Relay(next, link, hop.Outward.Unwrap)
		}
	})
}

func TestAHopTakesOneStepOrTwoBesideTheFirstRelease(t *testing.T) {
	testnet.Run(t, relays(), func(t *testing.T, n *testnet.Net) {
		ring := grow(n, 6)
		client, guard, old := ring[0], ring[1], ring[5]
		firstRelease(t.Context(), n, old)
		steps := cellsAt(guard)
		for want, beyond := range map[int][]*light.Member{
			2:             {ring[2], ring[3]},
			2 + 2 + 1:     {old, ring[2], ring[3]},
			1 + 2 + 2 + 1: {ring[4], old, ring[2], ring[3]},
		} {
			slots := []cert.Key{key(guard)}
			for _, m := range beyond {
				slots = append(slots, key(m))
			}
			c := must(client.Anon.BuildAlong(t.Context(), slots...))
			if got := steps(); got != want {
				t.Errorf("%d relays after the guard took %d steps, want %d", len(beyond), got, want)
			}
			check(echoes(must(c.Open(t.Context(), "echo")), 100_000))
			check(c.Close())
			time.Sleep(time.Second)
		}
		check(echoes(must(must(client.Anon.BuildAlong(t.Context(), key(old), key(ring[2]))).Open(t.Context(), "echo")), 10))
	})
}

// A relay has shaken hands before the client can know that it is, say, in the guard's subnet.
func TestARelayThatIsPassedOverGetsNoCell(t *testing.T) {
	testnet.Run(t, relays(), func(t *testing.T, n *testnet.Net) {
		ring := grow(n, 5)
		unsuitable, chosen := cellsAt(ring[2]), cellsAt(ring[3])
		p := ring[0].Anon.Client().NewPath(t.Context())
		defer p.Drop()
		must(p.Enter(key(ring[1]), ring[1].Host.ID()))
		must(p.Prove(key(ring[2])))
		must(p.Prove(key(ring[3])))
		check(p.Join())
		must(p.Prove(key(ring[4])))
		if unsuitable() != 0 || chosen() != 1 {
			t.Errorf("it got %d cells, and the one that was chosen %d", unsuitable(), chosen())
		}
	})
}

func TestAHandshakeCountsOnlyWithItsMakersProof(t *testing.T) {
	testnet.Run(t, relays(), func(t *testing.T, n *testnet.Net) {
		ring := grow(n, 6)
		client, tip, wanted, accomplice := ring[0], ring[1], ring[2], ring[4]
		for _, c := range []struct {
			proves, shakes, signs *light.Member
			want                  string
		}{
			{wanted, wanted, wanted, "<nil>"},
			{accomplice, accomplice, accomplice, ncert.ErrFalseOwner.Error()},
			{wanted, accomplice, accomplice, "handshake"},
			{wanted, wanted, accomplice, "handshake"},
		} {
			evilTip(tip, func(_ int, step *pb.Step) *pb.StepReply {
				_, ciphertext, transcript, _ := cell.Accept(step.GetProve().GetOffer(), cell.RelayContext(c.shakes.Certificate()))
				return &pb.StepReply{
					Set:        must(c.proves.Anon.Relay().Standing.ProveOwnSlot(step.GetProve().GetNonce())),
					Ciphertext: ciphertext, Signature: must(c.signs.Host.Peerstore().PrivKey(c.signs.Host.ID()).Sign(transcript)),
				}
			})
			if _, err := client.Anon.BuildAlong(t.Context(), key(tip), key(wanted)); !strings.Contains(fmt.Sprint(err), c.want) {
				t.Errorf("got %v, want %q", err, c.want)
			}
		}
	})
}
