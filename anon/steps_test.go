package anon_test

import (
	"fmt"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/network"

	"github.com/skipstone-net/skipstone/anon/internal/cell"
	"github.com/skipstone-net/skipstone/internal/lab/light"
	"github.com/skipstone-net/skipstone/internal/lab/testnet"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/ncert"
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

func TestEachHopTakesOneStep(t *testing.T) {
	testnet.Run(t, relays(), func(t *testing.T, n *testnet.Net) {
		ring := grow(n, 6)
		steps := cellsAt(ring[1])
		slots := []cert.Key{key(ring[1])}
		for i, m := range ring[2:] {
			slots = append(slots, key(m))
			c := must(ring[0].Anon.BuildAlong(t.Context(), slots...))
			if got := steps(); got != i+1 {
				t.Errorf("%d relays after the guard took %d steps", i+1, got)
			}
			check(echoes(must(c.Open(t.Context(), "echo")), 100_000))
			check(c.Close())
			time.Sleep(time.Second)
		}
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
