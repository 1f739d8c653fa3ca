package anon_test

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/network"

	"github.com/skipstone-net/skipstone/anon/internal/cell"
	"github.com/skipstone-net/skipstone/internal/base/clock"
	"github.com/skipstone-net/skipstone/internal/lab/testnet"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/wire"
	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

// A threeHops link breaks a circuit that goes on to a fourth relay. It only counts cells: the
// third is answered by itself if it is a step, and has a fourth behind it if it opens the circuit.
type threeHops struct {
	network.Stream
	read, cut *atomic.Int32
}

func (s threeHops) Read(p []byte) (int, error) {
	n, err := s.Stream.Read(p)
	s.read.Add(int32(n))
	return n, err
}

func (s threeHops) Write(p []byte) (int, error) {
	if s.read.Load()/cell.Size == 3 {
		s.cut.Add(1)
		return 0, errors.Join(errors.New("cut"), s.Reset())
	}
	return s.Stream.Write(p)
}

func TestAGuardThatRefusesAllMeetingsIsLeft(t *testing.T) {
	testnet.Run(t, relays(), func(t *testing.T, n *testnet.Net) {
		ring := grow(n, 10)
		offer(t, ring[7], "clinic")
		guard, cut := ring[1], new(atomic.Int32)
		visitor := clientOf(n, guard)
		carrying(guard, func(from *cert.Certificate, link network.Stream) network.Stream {
			if from.Peer != visitor.Host.ID() {
				return link
			}
			return threeHops{link, new(atomic.Int32), cut}
		})
		check(visit(t, ring[9], "clinic")) // the control
		var err error
		for range 10 {
			if err = visit(t, visitor, "clinic"); err == nil {
				return
			}
			time.Sleep(time.Minute)
		}
		t.Errorf("10 of 10 visits failed and %d circuits were cut; the guard is kept: %v, with %+v: %v",
			cut.Load(), guards(visitor)[0] == key(guard), visitor.Anon.Client().Memory().Guards[0].Account, err)
	})
}

// The guard stalls every circuit, and hangs up on the probe that follows.
func TestAGuardThatStallsAndDodgesTheProbeIsSoonPassedOver(t *testing.T) {
	testnet.Run(t, relays(), func(t *testing.T, n *testnet.Net) {
		guard := grow(n, 8)[1]
		client := clientOf(n, guard)
		var stalled, away atomic.Bool
		carrying(guard, func(from *cert.Certificate, link network.Stream) network.Stream {
			if from.Peer != client.Host.ID() {
				return link
			} else if away.Load() {
				_ = link.Reset()
			}
			return stalling{link, &stalled}
		})
		stalls := 0
		for range 30 {
			c := must(client.Anon.BuildCircuit(t.Context(), 3))
			time.Sleep(100 * time.Millisecond)
			if c.Relays()[0].Key == key(guard) {
				stalls++
				stalled.Store(true)
				away.Store(true)
			}
			conn := must(c.Open(t.Context(), "echo"))
			check(conn.SetDeadline(time.Now().Add(15 * time.Second)))
			_ = echoes(conn, 10)
			check(c.Close())
			time.Sleep(5 * time.Second)
			stalled.Store(false)
			away.Store(false)
			time.Sleep(time.Minute)
		}
		if stalls == 0 || stalls > 8 {
			t.Errorf("the guard has stalled %d of 30 circuits", stalls)
		}
	})
}

// A stranger's queries are signed by the relay, and count against its allowance.
func TestRelayedQueriesLeaveARelayItsOwn(t *testing.T) {
	testnet.Run(t, relays(), func(t *testing.T, n *testnet.Net) {
		ring := grow(n, 8)
		relay, attacker := ring[0], ring[4]
		failures := func() (failed int, last error) {
			for range 20 {
				time.Sleep(333 * time.Millisecond)
				if _, err := relay.Node.Query(t.Context(), key(ring[2]), wire.RecordsService, make([]byte, 10_000), nil); err != nil {
					failed, last = failed+1, err
				}
			}
			return failed, last
		}
		before, _ := failures()
		ctx, stop := context.WithCancel(t.Context())
		var flood sync.WaitGroup
		defer flood.Wait()
		defer stop()
		c := must(attacker.Anon.BuildAlong(ctx, key(ring[5]), key(relay)))
		flood.Go(func() {
			for i := 0; clock.Sleep(ctx, 21*time.Millisecond); i++ {
				_ = c.Post(ctx, wire.QueryService, &pb.RelayedQuery{Key: []byte(key(ring[2])), Service: wire.RecordsService, Payload: make([]byte, 60000>>(i%4))})
			}
		})
		time.Sleep(30 * time.Second)
		if during, err := failures(); during > before {
			t.Errorf("%d of the relay's own 20 queries failed, and %d before: %v", during, before, err)
		}
	})
}
