package anon_test

import (
	"context"
	"fmt"
	"sync/atomic"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/network"

	"github.com/skipstone-net/skipstone/anon"
	"github.com/skipstone-net/skipstone/anon/internal/circuit"
	"github.com/skipstone-net/skipstone/internal/lab/light"
	"github.com/skipstone-net/skipstone/internal/lab/testnet"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
)

func TestAFirstReadFindsACircuitReady(t *testing.T) {
	testnet.Run(t, relays(), func(t *testing.T, n *testnet.Net) {
		guard := grow(n, 5)[1]
		plain, ready := clientOf(n, guard), clientOf(n, guard, anon.WithReadyCircuits())
		seen := map[*anon.Circuit]bool{}
		waits := func(m *light.Member) bool {
			began := time.Now()
			c := must(m.Anon.Circuit(anon.Isolate(t.Context(), fmt.Sprint(len(seen)))))
			if seen[c] {
				t.Error("unrelated reads share a circuit")
			}
			seen[c] = true
			return time.Since(began) > 0
		}
		// After the start, and after the spares of the last read have run out.
		for _, idle := range []time.Duration{time.Second, circuit.Rotation + 2*time.Minute} {
			time.Sleep(idle)
			n.Eventually("only the reserves are open", time.Second, func(context.Context) bool { return len(ready.Anon.Circuits()) == circuit.Reserves })
			for i, m := range []*light.Member{ready, ready, plain} {
				if waited := waits(m); waited != (m == plain) {
					t.Errorf("after %v, read %d has waited: %t", idle, i, waited)
				}
			}
		}
	})
}

// The client cannot tell whether it is the guard that cuts them, or the relays after it.
func TestLostReservesCountOnlyOnceTheyAreWanted(t *testing.T) {
	testnet.Run(t, relays(), func(t *testing.T, n *testnet.Net) {
		guard := grow(n, 5)[1]
		var spare atomic.Bool
		carrying(guard, func(from *cert.Certificate, link network.Stream) network.Stream {
			if from.Client && !spare.Load() {
				time.AfterFunc(2*time.Second, func() { _ = link.Reset() })
			}
			return link
		})
		client := clientOf(n, guard, anon.WithReadyCircuits())
		lost := func() int { return client.Anon.Client().Memory().Guards[0].Run }
		for range 7 { // more than the 12 in a row for which a guard is dropped
			n.Eventually("new reserves are built", circuit.Rotation, func(context.Context) bool { return len(client.Anon.Circuits()) > 0 })
			time.Sleep(5 * time.Second)
		}
		if guards(client)[0] != key(guard) || lost() != 0 || len(client.Anon.Circuits()) != 0 {
			t.Fatalf("an idle client has the guards %+v", client.Anon.Client().Memory().Guards)
		}
		spare.Store(true)
		must(client.Anon.Circuit(t.Context()))
		if lost() != circuit.Reserves {
			t.Errorf("a read has found its reserves cut, and %d losses count", lost())
		}
	})
}

// The guard cuts the first reserve and is away when asked, which costs it no points. It keeps the second.
func TestAGuardThatLeavesOneReserveDoesNotGetTheReadByTheOther(t *testing.T) {
	testnet.Run(t, relays(), func(t *testing.T, n *testnet.Net) {
		guard := grow(n, 5)[1]
		links := make(chan network.Stream, 64)
		var away atomic.Bool
		carrying(guard, func(from *cert.Certificate, link network.Stream) network.Stream {
			if from.Client && away.Load() {
				_ = link.Reset()
			} else if from.Client {
				links <- link
			}
			return link
		})
		client := clientOf(n, guard, anon.WithReadyCircuits())
		// Which link is the first reserve's is chance, and a guard that picks the wrong one gains nothing.
		for try := range 8 {
			time.Sleep(circuit.Rotation + 2*time.Minute)
			n.Eventually("the reserves are open", circuit.Rotation, func(context.Context) bool { return len(client.Anon.Circuits()) == circuit.Reserves })
			var last []network.Stream
			for len(links) > 0 {
				last = append(last, <-links)
			}
			away.Store(true)
			_ = last[len(last)-1-try%2].Reset()
			time.Sleep(time.Second)
			away.Store(false)

			read := must(client.Anon.Circuit(anon.Isolate(t.Context(), fmt.Sprint(try))))
			time.Sleep(time.Second)
			if all := client.Anon.Client().Memory().Guards; len(all) > 1 { // so the loss was claimed, and it rests
				if read.Relays()[0].Key == key(guard) {
					t.Errorf("the guard has had a second draw, at a cost of %d points", all[0].Score)
				}
				return
			}
		}
		t.Fatal("the first reserve was never cut")
	})
}
