package anon_test

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"

	"github.com/skipstone-net/skipstone/anon"
	"github.com/skipstone-net/skipstone/anon/internal/circuit"
	"github.com/skipstone-net/skipstone/anon/internal/onion"
	"github.com/skipstone-net/skipstone/anon/internal/state"
	"github.com/skipstone-net/skipstone/internal/authority"
	"github.com/skipstone-net/skipstone/internal/base/clock"
	"github.com/skipstone-net/skipstone/internal/lab/light"
	"github.com/skipstone-net/skipstone/internal/lab/testnet"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/pathing"
	"github.com/skipstone-net/skipstone/internal/protocol/token"
	"github.com/skipstone-net/skipstone/internal/protocol/wire"
	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

func TestIdleCircuitsFillNoPoint(t *testing.T) {
	testnet.Run(t, relays(), func(t *testing.T, n *testnet.Net) {
		grow(n, 8)
		attacker, held := n.Members[6], atomic.Int32{}
		for _, point := range points(attacker, "clinic") {
			for range 4 {
				c := must(attacker.Anon.BuildAlong(t.Context(), point))
				var all sync.WaitGroup
				for range 256 {
					all.Go(func() {
						if _, err := subscribe(t.Context(), c); err == nil {
							held.Add(1)
						}
					})
				}
				all.Wait()
			}
		}
		if held.Load() != 3*4 {
			t.Errorf("12 circuits hold %d subscriptions", held.Load())
		}
		offer(t, n.Members[7], "clinic")
		check(visit(t, n.Members[5], "clinic"))
	})
}

func TestIdleStreamsYieldAtALastRelay(t *testing.T) {
	testnet.Run(t, relays(), func(t *testing.T, n *testnet.Net) {
		ring := grow(n, 4)
		attacker, relay, client := ring[0], ring[1], ring[2]
		var lost atomic.Int32
		for range 7 {
			c := must(attacker.Anon.BuildAlong(t.Context(), key(relay)))
			for range 256 {
				if conn, err := c.Open(t.Context(), "echo"); err == nil {
					go func() {
						_, _ = io.Copy(io.Discard, conn)
						lost.Add(1)
					}()
				}
			}
		}
		time.Sleep(time.Minute)
		full := lost.Load()
		c := must(client.Anon.BuildAlong(t.Context(), key(ring[3]), key(relay)))
		for range 10 {
			check(echoes(must(c.Open(t.Context(), "echo")), 10))
		}
		if time.Sleep(time.Second); full == 0 || lost.Load() != full+10 {
			t.Errorf("the attacker lost %d streams to itself, and %d to another", full, lost.Load()-full)
		}
	})
}

func TestIdleCircuitsYieldOnTheWayToARelay(t *testing.T) {
	testnet.Run(t, relays(), func(t *testing.T, n *testnet.Net) {
		ring := grow(n, 4)
		var held []*circuit.Circuit
		for range 70 {
			if c, err := ring[0].Anon.BuildAlong(t.Context(), key(ring[1]), key(ring[2])); err == nil {
				held = append(held, c)
			}
		}
		open := func() int { return len(slices.DeleteFunc(slices.Clone(held), (*circuit.Circuit).Ended)) }
		full := open()
		check(echoes(must(must(ring[3].Anon.BuildAlong(t.Context(), key(ring[1]), key(ring[2]))).Open(t.Context(), "echo")), 10))
		if full != 60 || open() != 59 {
			t.Errorf("one member held %d circuits, and then %d", full, open())
		}
	})
}

func takePasses(ctx context.Context, m *light.Member) (passes []token.Token) {
	check(m.Anon.Relay().Standing.WaitForTokens(ctx))
	check(m.Anon.View().State.Update(func(v *state.Saved) {
		for range token.Allowance {
			if pass, ok := v.Take(token.Pass, token.Pass.TermAt(time.Now())); ok {
				passes = append(passes, pass)
			}
		}
	}))
	return passes
}

// knockAll has the attacker knock at each point, without end, with a request from next.
func knockAll(ctx context.Context, work *sync.WaitGroup, attacker *light.Member, at []cert.Key, pause time.Duration, next func() *pb.Request) {
	for _, point := range at {
		work.Go(func() {
			for clock.Sleep(ctx, 4*pause) {
				work.Go(func() {
					c, err := attacker.Anon.BuildAlong(ctx, point)
					if err != nil {
						return
					}
					defer c.Close()
					for range 4 {
						_ = c.Post(ctx, wire.KnockService, next())
						clock.Sleep(ctx, pause)
					}
					clock.Sleep(ctx, 4*testnet.Latency)
				})
			}
		})
	}
}

// The attacker takes all that the points pass on, fills the service with meetings to which it
// never comes, and uses all its own passes as fast as they may be used.
func TestVisitsSucceedDuringAFlood(t *testing.T) {
	testnet.Run(t, relays(), func(t *testing.T, n *testnet.Net) {
		grow(n, 12)
		host, attacker, visitors, passless := n.Members[11], n.Members[10], n.Members[:5], n.Members[8:10]
		offer(t, host, "clinic")
		at, passes := points(attacker, "clinic"), takePasses(t.Context(), attacker)
		for _, m := range passless {
			takePasses(t.Context(), m)
		}
		ctx, stop := context.WithCancel(t.Context())
		var flood sync.WaitGroup
		defer flood.Wait()
		defer stop()
		valid := func() *pb.Request {
			sealed, _ := request(ctx, attacker, "clinic", time.Minute)
			return &pb.Request{Sealed: sealed}
		}
		var turn atomic.Int32
		knockAll(ctx, &flood, attacker, at, 125*time.Millisecond, func() *pb.Request {
			r := valid()
			r.Pass = passes[int(turn.Add(1))%len(passes)].Show(r.Sealed)
			return r
		})
		time.Sleep(11 * time.Second)
		knockAll(ctx, &flood, attacker, at, 7*time.Millisecond, func() *pb.Request { return &pb.Request{Sealed: pathing.RandomBytes(onion.MessageSize)} })
		time.Sleep(time.Second)

		var visits sync.WaitGroup
		quick := func(members []*light.Member, each int) *atomic.Int32 {
			count := new(atomic.Int32)
			for i := range each * len(members) {
				visits.Go(func() {
					time.Sleep(time.Duration(i) * 53 * time.Millisecond)
					ctx, cancel := context.WithTimeout(anon.Isolate(ctx, fmt.Sprint(i)), 10*time.Second)
					defer cancel()
					if conn, err := members[i%len(members)].Anon.DialContext(ctx, "", "clinic"); err == nil && echoes(conn, 1000) == nil && ctx.Err() == nil {
						count.Add(1)
					}
				})
			}
			return count
		}
		with, without := quick(visitors, 4), quick(passless, 4)
		visits.Wait()
		t.Logf("within ten seconds: %d of 20 visits, and %d of 8 that had no pass", with.Load(), without.Load())
		if with.Load() < 19 || without.Load() == 8 {
			t.Error("the flood has kept visitors out, or was no flood")
		}
	})
}

// A spurnedHost loses some of its calls to the authority, after the one by which it enlists.
type spurnedHost struct {
	host.Host
	calls *atomic.Int32
	lost  int32
}

func (h spurnedHost) NewStream(ctx context.Context, to peer.ID, ids ...protocol.ID) (network.Stream, error) {
	if slices.Contains(ids, wire.NeighbourhoodProtocol) {
		if call := h.calls.Add(1); call > 1 && call <= 1+h.lost {
			return nil, errors.New("spurned")
		}
	}
	return h.Host.NewStream(ctx, to, ids...)
}

func TestANameWaitsForTokensThatAreLate(t *testing.T) {
	testnet.Run(t, relays(), func(t *testing.T, n *testnet.Net) {
		ring := grow(n, 5)
		start := func(lost int32) *light.Member {
			h := n.Host()
			return n.Start(spurnedHost{h, new(atomic.Int32), lost}, n.Enrol(h, authority.Terms{Client: true}), light.Options{})
		}
		offer(t, start(4), "late")
		check(visit(t, ring[0], "late"))
		if _, err := start(1000).Anon.Listen(t.Context(), "never"); !strings.Contains(fmt.Sprint(err), "has not had its tokens") {
			t.Errorf("with all orders lost: %v", err)
		}
	})
}

func TestAMemberHasOnlySoManyNames(t *testing.T) {
	testnet.Run(t, relays(), func(t *testing.T, n *testnet.Net) {
		ring := grow(n, 5)
		h := n.Host()
		credential := n.Enrol(h, authority.Terms{Client: true})
		squatter := n.Start(h, credential, light.Options{})
		offer(t, ring[0], "taken")
		_, err := squatter.Anon.Listen(t.Context(), "taken")
		wantError(t, err, anon.ErrNameTaken) // which costs nothing
		for i := range token.Allowance {
			check(must(squatter.Anon.Listen(t.Context(), fmt.Sprint("name-", i))).Close())
		}
		offer(t, squatter, "name-0")
		for _, when := range []string{"at first", "with its state thrown away"} {
			if _, err := squatter.Anon.Listen(t.Context(), "one-more"); !strings.Contains(fmt.Sprint(err), "all 16 names") {
				t.Errorf("%s: %v", when, err)
			}
			n.Stop(squatter)
			squatter = n.Start(h, credential, light.Options{})
		}
		offer(t, ring[0], "one-more")
	})
}
