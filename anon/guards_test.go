package anon_test

import (
	"context"
	"fmt"
	"maps"
	"net"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"
	ma "github.com/multiformats/go-multiaddr"

	"github.com/skipstone-net/skipstone/anon"
	"github.com/skipstone-net/skipstone/anon/blocks"
	"github.com/skipstone-net/skipstone/internal/authority"
	"github.com/skipstone-net/skipstone/internal/lab/adversary"
	"github.com/skipstone-net/skipstone/internal/lab/light"
	"github.com/skipstone-net/skipstone/internal/lab/testnet"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/ncert"
	"github.com/skipstone-net/skipstone/internal/protocol/wire"
	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

// An exit is a stream that a host has opened or, with no protocol, a connection.
type exit struct {
	to       peer.ID
	protocol protocol.ID
}

// A watchedHost notes every way by which something leaves it.
type watchedHost struct {
	host.Host
	mu    sync.Mutex
	exits map[exit]bool
}

func watch(h host.Host) *watchedHost {
	w := &watchedHost{Host: h, exits: map[exit]bool{}}
	h.Network().Notify(&network.NotifyBundle{ConnectedF: func(_ network.Network, c network.Conn) {
		if c.Stat().Direction == network.DirOutbound {
			w.note(exit{to: c.RemotePeer()})
		}
	}})
	return w
}

func (w *watchedHost) note(e exit) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.exits[e] = true
}

func (w *watchedHost) NewStream(ctx context.Context, to peer.ID, ids ...protocol.ID) (network.Stream, error) {
	w.note(exit{to, ids[0]})
	return w.Host.NewStream(ctx, to, ids...)
}

func (w *watchedHost) take() []exit {
	w.mu.Lock()
	defer w.mu.Unlock()
	defer clear(w.exits)
	return slices.Collect(maps.Keys(w.exits))
}

// The party is a client, so that nothing that leaves it is another's.
func TestNothingLeavesButByTheGuard(t *testing.T) {
	testnet.Run(t, relays(), func(t *testing.T, n *testnet.Net) {
		ring := grow(n, 12)
		h := watch(n.Host())
		party := n.Start(h, n.Enrol(h, authority.Terms{Client: true}), light.Options{})
		check(must(party.Anon.BuildCircuit(t.Context(), 0)).Close())
		guard := holder(n, guards(party)[0])

		// One relay withholds its deliveries, so that the proofs from both sides of a vacancy have holes.
		vacant := cert.SlotKey(1000)
		before := holder(n, must(ring[0].Anon.Verify(t.Context(), vacant)).Key)
		withholder := holder(n, nCert(before).Predecessors[0].Key)
		if withholder == guard {
			withholder = holder(n, nCert(before).Successors[1].Key)
		}
		others := slices.DeleteFunc(slices.Clone(ring), func(m *light.Member) bool { return m == guard || m == withholder })
		offer(t, others[0], "clinic")
		impersonate(n, others[1], "silent", func(*pb.Introduction) {})
		visitor := others[2]
		n.Corrupt(withholder, adversary.Drop)
		var asked atomic.Int32
		for _, m := range n.Correct() {
			serve := handler(m, wire.AuthorityService)
			m.Anon.Handle(wire.AuthorityService, func(ctx context.Context, conn net.Conn) {
				asked.Add(1)
				serve(ctx, conn)
			})
		}
		time.Sleep(time.Minute)

		for _, deed := range []struct {
			what string
			do   func()
		}{
			{"a hole", func() {
				for range 10 {
					if _, _ = party.Anon.BuildAlong(t.Context(), key(guard), vacant); asked.Load() > 0 {
						return
					}
				}
				t.Error("the authority was not asked about the hole")
			}},
			{"offering", func() { offer(t, party, "press") }},
			{"answering", func() { check(visit(t, visitor, "press")) }},
			{"visiting", func() { check(visit(t, party, "clinic")) }},
			{"retrying", func() { wantError(t, visit(t, party, "silent"), anon.ErrOffline) }},
			{"a misspelt name", func() { wantError(t, visit(t, party, "clinik"), anon.ErrUnknownName) }},
			{"a query", func() { _, _ = party.DHT.Via(party.Anon).GetValue(t.Context(), "/pk/"+string(guard.Host.ID())) }},
			{"a block", func() { _, _ = blocks.NewExchange(party.Anon).GetBlock(t.Context(), peer.ToCid(guard.Host.ID())) }},
		} {
			h.take()
			deed.do()
			for _, e := range h.take() {
				if e != (exit{guard.Host.ID(), wire.CircuitProtocol}) {
					t.Errorf("%s: %q left for %s", deed.what, e.protocol, e.to)
				}
			}
		}
		must(party.Anon.Verify(t.Context(), key(visitor)))
		if !slices.Contains(h.take(), exit{visitor.Host.ID(), wire.CircuitProtocol}) {
			t.Error("the watch missed what the node did in its own name")
		}
	})
}

// The attackers know at once whether the last relay is theirs.
func TestAGuardThatStallsIsDropped(t *testing.T) {
	for _, patience := range []time.Duration{time.Second, time.Minute} {
		testnet.Run(t, relays(), func(t *testing.T, n *testnet.Net) {
			ring := grow(n, 10)
			guard, accomplice := ring[1], key(ring[5])
			client := clientOf(n, guard)
			var latest atomic.Pointer[atomic.Bool]
			carrying(guard, func(from *cert.Certificate, link network.Stream) network.Stream {
				stalled := new(atomic.Bool)
				if from.Peer == client.Host.ID() {
					latest.Store(stalled)
				}
				return stalling{link, stalled}
			})
			stalls, free := 0, 0
			for range 60 {
				c := must(client.Anon.BuildCircuit(t.Context(), 3))
				time.Sleep(100 * time.Millisecond)
				guarded := c.Relays()[0].Key == key(guard)
				if guarded && c.Relays()[2].Key != accomplice {
					latest.Load().Store(true)
					stalls++
				}
				conn := must(c.Open(t.Context(), "echo"))
				check(conn.SetDeadline(time.Now().Add(patience)))
				if echoes(conn, 10) == nil && !guarded {
					free++
				}
				check(c.Close())
				time.Sleep(15 * time.Second)
			}
			if stalls < 12 || stalls > 30 || free < 20 || slices.Contains(guards(client), key(guard)) {
				t.Errorf("for a reader who waits %v, %d circuits were stalled, and %d went another way", patience, stalls, free)
			}
		})
	}
}

func TestAGuardThatHoldsOutForAnAccompliceIsDropped(t *testing.T) {
	testnet.Run(t, relays(), func(t *testing.T, n *testnet.Net) {
		guard := grow(n, 8)[1]
		var secondDraws, refusals atomic.Int32
		evilTip(guard, func(turn int, _ *pb.Step) *pb.StepReply {
			if refusals.Add(1); turn > 0 {
				secondDraws.Add(1)
			}
			return &pb.StepReply{Error: "that one is down, so draw again"}
		})
		c := must(clientOf(n, guard).Anon.BuildCircuit(t.Context(), 3))
		if c.Relays()[0].Key == key(guard) || secondDraws.Load() > 0 || refusals.Load() < 12 {
			t.Errorf("%d refusals got %d second draws, and the circuit is %v", refusals.Load(), secondDraws.Load(), c.Relays())
		}
	})
}

func TestAGuardIsKeptThroughOurOwnOutage(t *testing.T) {
	testnet.Run(t, relays(), func(t *testing.T, n *testnet.Net) {
		guard := grow(n, 8)[1]
		client := clientOf(n, guard)
		for range 30 {
			must(client.Anon.BuildCircuit(t.Context(), 0))
		}
		n.Isolate(client.Host.ID())
		for range 5 {
			_, err := client.Anon.BuildCircuit(t.Context(), 0)
			wantError(t, err, anon.ErrNoCircuit)
		}
		n.Reconnect(client.Host.ID())
		time.Sleep(3 * time.Minute)
		if c := must(client.Anon.BuildCircuit(t.Context(), 0)); c.Relays()[0].Key != key(guard) {
			t.Errorf("the guards are now %v", guards(client))
		}
	})
}

type claiming struct {
	host.Host
	claims []ma.Multiaddr
}

func (h claiming) Addrs() []ma.Multiaddr { return slices.Concat(h.claims, h.Host.Addrs()) }

// The links are in memory: nothing is sent to any of these addresses.
func TestAGuardCannotClaimOthersSubnets(t *testing.T) {
	testnet.Run(t, relays(), func(t *testing.T, n *testnet.Net) {
		at := func(ip string, claims ...ma.Multiaddr) *light.Member {
			identity, _, _ := crypto.GenerateEd25519Key(nil)
			h := claiming{n.HostAt(identity, ip), claims}
			return n.Start(h, n.Enrol(h, authority.Terms{}), light.Options{})
		}
		var claims []ma.Multiaddr
		for i := range 8 {
			at(fmt.Sprintf("11.%d.0.1", i))
			claims = append(claims, ma.StringCast(fmt.Sprintf("/ip4/11.%d.9.9/tcp/1", i)))
		}
		guard, sameSubnet := at("12.1.0.1", claims...), at("12.1.200.1")
		at("12.2.0.1")
		at("12.3.0.1")
		n.Settle()
		time.Sleep(time.Minute)
		if own := nCert(guard); ncert.SubnetOf(own.Addrs[0]) == own.Subnet || own.Subnet.String() != "12.1.0.0/16" {
			t.Fatalf("a guard that claims %v is in %v", own.Addrs, own.Subnet)
		}
		client, lasts := clientOf(n, guard), map[cert.Key]int{}
		for range 60 {
			c := must(client.Anon.BuildCircuit(t.Context(), 3))
			lasts[c.Relays()[2].Key]++
			check(c.Close())
		}
		if len(lasts) < 8 || lasts[key(sameSubnet)] > 0 {
			t.Errorf("the last relays were %v", lasts)
		}
	})
}

func TestAGuardThatHasLeftIsReplaced(t *testing.T) {
	testnet.Run(t, relays(), func(t *testing.T, n *testnet.Net) {
		guard := grow(n, 6)[1]
		client := clientOf(n, guard)
		check(must(client.Anon.BuildCircuit(t.Context(), 0)).Close())
		n.Must(n.Authority.Revoke(guard.Host.ID()))
		n.Eventually("the client has heard", 15*time.Minute, func(context.Context) bool { return client.Node.Book().Ended(guard.Certificate()) })
		// It does not count against the week's guards, or a few departures would leave none.
		c := must(client.Anon.BuildCircuit(t.Context(), 0))
		if memory := client.Anon.Client().Memory(); c.Relays()[0].Key == key(guard) || len(memory.Guards) != 1 || len(memory.Former) != 0 {
			t.Errorf("the guards are %v, and were %v", memory.Guards, memory.Former)
		}
	})
}
