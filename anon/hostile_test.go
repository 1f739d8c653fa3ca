package anon_test

import (
	"bytes"
	"context"
	"crypto/ed25519"
	"encoding/binary"
	"fmt"
	"maps"
	"net"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/skipstone-net/skipstone/anon"
	"github.com/skipstone-net/skipstone/anon/internal/cell"
	"github.com/skipstone-net/skipstone/anon/internal/onion"
	"github.com/skipstone-net/skipstone/internal/base/metrics"
	"github.com/skipstone-net/skipstone/internal/lab/light"
	"github.com/skipstone-net/skipstone/internal/lab/testnet"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/pathing"
	"github.com/skipstone-net/skipstone/internal/protocol/wire"
	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

// This file has services and visitors that attack each other.

// invite answers a request as the name's owner would, and names any relay for the meeting.
func invite(n *testnet.Net, m *light.Member, name string, intro *pb.Introduction, at cert.Key, signer ed25519.PrivateKey) {
	owner := ownerKey(m, name).Public().(ed25519.PublicKey)
	inv := &pb.Invitation{OwnerKey: owner, Cookie: make([]byte, wire.CookieSize), Revealed: []byte(at)}
	var transcript []byte
	_, inv.Ciphertext, transcript, _ = cell.Accept(intro.Offer, fmt.Sprintf("service %s %s %x %x 0 %x", n.AuthorityHost.ID(), name, inv.OwnerKey, inv.Cookie, inv.Revealed))
	inv.Signature = ed25519.Sign(signer, transcript)
	raw := must(proto.Marshal(inv))
	address, p, _ := (*onion.ReplyHeader)(intro.ReplyHeaders[0]).Wrap(append(binary.BigEndian.AppendUint16(nil, uint16(len(raw))), raw...))
	_ = sendOnion(n.T.Context(), m, address, p)
}

func ownerKey(m *light.Member, name string) ed25519.PrivateKey {
	return ed25519.NewKeyFromSeed(m.Anon.View().State.Read().Services[name].OwnerSeed)
}

// An entrance is the first two relays of a circuit.
type entrance struct{ guard, vanguard cert.Key }

// entrances follows a node's circuits until the function that it returns is called.
func entrances(m *light.Member) func() (circuits int, firsts, seconds map[cert.Key]bool) {
	seen, done := map[*anon.Circuit]entrance{}, make(chan struct{})
	go func() {
		for {
			for _, c := range m.Anon.Circuits() {
				seen[c] = entrance{c.Relays()[0].Key, c.Relays()[1].Key}
			}
			select {
			case <-time.After(4 * testnet.Latency):
			case done <- struct{}{}:
				return
			}
		}
	}()
	return func() (int, map[cert.Key]bool, map[cert.Key]bool) {
		<-done
		firsts, seconds := map[cert.Key]bool{}, map[cert.Key]bool{}
		for _, e := range seen {
			firsts[e.guard], seconds[e.vanguard] = true, true
		}
		return len(seen), firsts, seconds
	}
}

func TestASilentServiceDoesNotLearnItsVisitor(t *testing.T) {
	cfg, tap := relays(), new(testnet.Tap)
	cfg.Wrap = tap.Wrap
	testnet.Run(t, cfg, func(t *testing.T, n *testnet.Net) {
		grow(n, 16)
		bait, visitor := n.Members[5], n.Members[6]
		var mu sync.Mutex
		headers, requests := map[onion.ReplyHeader]bool{}, 0
		impersonate(n, bait, "bait", func(intro *pb.Introduction) {
			mu.Lock()
			defer mu.Unlock()
			requests++
			for _, raw := range intro.ReplyHeaders {
				headers[onion.ReplyHeader(raw)] = true
			}
			intro.ReplyHeaders = nil
			if names(must(proto.Marshal(intro)), visitor) {
				t.Error("a request names its sender")
			}
		})
		dialled := make(chan error)
		go func() { dialled <- visit(t, visitor, "bait") }()
		time.Sleep(25 * time.Second)

		// Each reply is taken in by the relay that its header names, so no other sees where it goes.
		mu.Lock() // not across a sleep, as virtual time stands still while anyone waits for a mutex
		collected := slices.Collect(maps.Keys(headers))
		if requests < 20 || len(headers) > 6 {
			t.Errorf("%d requests had %d different headers", requests, len(headers))
		}
		mu.Unlock()
		for _, header := range collected {
			address, p, _ := header.Wrap(nil)
			tap.Take()
			check(sendOnion(t.Context(), bait, address, p))
			time.Sleep(4 * testnet.Latency)
			for _, r := range tap.Take() {
				if r.Protocol == wire.OnionProtocol && bytes.Contains(r.Data, p[:32]) && r.By != holder(n, address).Host.ID() {
					t.Errorf("a reply went on to %s", r.By)
				}
			}
			if !slices.ContainsFunc(visitor.Anon.Circuits(), func(c *anon.Circuit) bool { return len(c.Relays()) == 3 && c.Relays()[2].Key == address }) {
				t.Error("a header names a relay at which no circuit of the visitor's ends")
			}
		}
		wantError(t, <-dialled, anon.ErrOffline)
	})
}

func TestAServiceThatNamesBadRelaysMovesNoGuardOfItsVisitor(t *testing.T) {
	testnet.Run(t, relays(), func(t *testing.T, n *testnet.Net) {
		ring := grow(n, 12)
		bait, visitor := ring[3], clientOf(n, ring[1])
		var arrivals atomic.Int32
		bait.Anon.Handle(wire.RendezvousService, func(ctx context.Context, _ net.Conn) {
			arrivals.Add(1)
			<-ctx.Done()
		})
		var turn atomic.Uint64
		impersonate(n, bait, "bait", func(intro *pb.Introduction) {
			invite(n, bait, "bait", intro, []cert.Key{key(bait), cert.SlotKey(500)}[turn.Add(1)%2], ownerKey(bait, "bait"))
		})
		seen := entrances(visitor)
		for range 8 {
			wantError(t, visit(t, visitor, "bait"), anon.ErrOffline)
		}
		circuits, firsts, seconds := seen()
		if guard := visitor.Anon.Client().Memory().Guards[0]; arrivals.Load() < 8 || circuits < 50 || len(firsts) != 1 || len(seconds) > pathing.Seats || guard.Score > 0 {
			t.Errorf("%d circuits, %d of them to the attacker, had the guards %v and the second relays %v", circuits, arrivals.Load(), firsts, seconds)
		}
	})
}

func TestRequestsMakeAServiceBuildNoCircuit(t *testing.T) {
	testnet.Run(t, relays(), func(t *testing.T, n *testnet.Net) {
		ring := grow(n, 10)
		host, attacker := ring[0], ring[5]
		offer(t, host, "clinic")
		time.Sleep(5 * time.Second)
		before, opened, seen := len(host.Anon.Circuits()), counting(metrics.Introductions, "opened"), entrances(host)
		targets := slices.DeleteFunc(points(attacker, "clinic"), func(p cert.Key) bool { return p == key(attacker) })
		for i := range 300 { // more than it has room for, and nobody comes
			sealed, _ := request(t.Context(), attacker, "clinic", time.Minute)
			check(sendOnion(t.Context(), attacker, targets[i%len(targets)], onionTo(attacker, targets[i%len(targets)], sealed)))
			time.Sleep(60 * time.Millisecond)
		}
		time.Sleep(2 * time.Minute)
		if circuits, firsts, _ := seen(); opened() < 256 || circuits != before || len(firsts) != 1 {
			t.Errorf("for %d requests, %d circuits became %d, through %v", opened(), before, circuits, firsts)
		}
	})
}

func TestAPointThatHangsUpMovesNoGuardOfAService(t *testing.T) {
	testnet.Run(t, relays(), func(t *testing.T, n *testnet.Net) {
		ring := grow(n, 12)
		host := clientOf(n, ring[1])
		var hangUps atomic.Int32
		for _, point := range points(host, "clinic")[1:] {
			serve := handler(holder(n, point), wire.IntroductionService)
			holder(n, point).Anon.Handle(wire.IntroductionService, func(ctx context.Context, conn net.Conn) {
				ctx, cancel := context.WithTimeout(ctx, 100*time.Millisecond)
				defer cancel()
				hangUps.Add(1)
				serve(ctx, conn)
			})
		}
		seen := entrances(host)
		offer(t, host, "clinic")
		time.Sleep(30 * time.Second)
		if _, firsts, seconds := seen(); hangUps.Load() < 30 || len(firsts) != 1 || len(seconds) > pathing.Seats {
			t.Errorf("after %d hang-ups: the guards %v and the second relays %v", hangUps.Load(), firsts, seconds)
		}
		check(visit(t, ring[2], "clinic"))
	})
}

// Whoever has a name's keys, as the authority does, still cannot speak for its owner.
func TestItTakesTheOwnerKeyToAnswer(t *testing.T) {
	testnet.Run(t, relays(), func(t *testing.T, n *testnet.Net) {
		grow(n, 7)
		host, visitor := n.Members[5], n.Members[6]
		var signer atomic.Pointer[ed25519.PrivateKey]
		impersonate(n, host, "clinic", func(intro *pb.Introduction) { invite(n, host, "clinic", intro, key(host), *signer.Load()) })
		for want, key := range map[string]ed25519.PrivateKey{"did not come": ownerKey(host, "clinic"), "has not answered": ed25519.NewKeyFromSeed(make([]byte, 32))} {
			signer.Store(&key)
			if err := visit(t, visitor, "clinic"); !strings.Contains(fmt.Sprint(err), want) {
				t.Errorf("got %v, want %q", err, want)
			}
		}
	})
}
