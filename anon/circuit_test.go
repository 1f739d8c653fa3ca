package anon_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"path/filepath"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/routing"

	"github.com/skipstone-net/skipstone/anon"
	"github.com/skipstone-net/skipstone/anon/internal/mux"
	"github.com/skipstone-net/skipstone/internal/authority"
	"github.com/skipstone-net/skipstone/internal/base/clock"
	"github.com/skipstone-net/skipstone/internal/lab/light"
	"github.com/skipstone-net/skipstone/internal/lab/testnet"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/wire"
)

// relays has few identity keys to make, which are what is slow.
func relays() testnet.Config {
	return testnet.Config{
		Params:   cert.Params{K: 3, Alphabet: 2},
		Settings: authority.Settings{Neighbourhood: 2, CertificateLifetime: 2 * time.Hour},
		Options:  light.Options{Relay: true},
	}
}

func echo(_ context.Context, conn net.Conn) { _, _ = io.Copy(conn, conn) }

// grow returns the correct members in key order, once their nCerts have gone round.
func grow(n *testnet.Net, correct int) []*light.Member {
	n.Grow(correct, 0, "")
	time.Sleep(time.Second)
	ring := n.Correct()
	for _, m := range ring {
		m.Anon.Handle("echo", echo)
	}
	slices.SortFunc(ring, func(a, b *light.Member) int { return bytes.Compare([]byte(key(a)), []byte(key(b))) })
	return ring
}

func key(m *light.Member) cert.Key { return m.Certificate().Key }

func wantError(t *testing.T, err, want error) {
	t.Helper()
	if !errors.Is(err, want) {
		t.Fatalf("got %v, want %v", err, want)
	}
}

func echoes(conn net.Conn, size int) error {
	sent, got := bytes.Repeat([]byte("0123456"), size)[:size], make([]byte, size)
	go func() { _, _ = conn.Write(sent) }()
	if _, err := io.ReadFull(conn, got); err != nil {
		return err
	} else if !bytes.Equal(got, sent) {
		return errors.New("other bytes came back")
	}
	return nil
}

func TestCircuitsOfEveryLengthWithClocksHoursApart(t *testing.T) {
	cfg, skew := relays(), -30*time.Hour
	cfg.Wrap = func(h host.Host) host.Host {
		skew += 5*time.Hour + 7*time.Second
		return clock.Skewed{Host: h, By: skew}
	}
	testnet.Run(t, cfg, func(t *testing.T, n *testnet.Net) {
		ring := grow(n, 11)
		client := ring[0]
		n.Isolate(n.AuthorityHost.ID()) // so no hole can be mended
		time.Sleep(2 * time.Minute)
		for hops := 2; hops <= 8; hops++ {
			c := must(client.Anon.BuildCircuit(t.Context(), hops))
			distinct := map[cert.Key]bool{key(client): true}
			for _, r := range c.Relays() {
				distinct[r.Key] = true
			}
			if len(distinct) != hops+1 || c.Relays()[0].Key != guards(client)[0] {
				t.Errorf("%d hops: %v", hops, c.Relays())
			}
			check(echoes(must(c.Open(t.Context(), "echo")), 100_000))
		}
		for i, m := range ring {
			for _, k := range []cert.Key{key(m), key(m) + "\x00"} {
				if owner := must(client.Anon.Verify(t.Context(), k)); owner.Peer != m.Host.ID() {
					t.Errorf("the owner of key %d is %v", i, owner)
				}
			}
		}
	})
}

func TestVerifyingSendsNothingToTheNeighbours(t *testing.T) {
	cfg, tap := relays(), new(testnet.Tap)
	cfg.Wrap = tap.Wrap
	testnet.Run(t, cfg, func(t *testing.T, n *testnet.Net) {
		ring := grow(n, 8)
		tap.Take()
		must(ring[0].Anon.Verify(t.Context(), key(ring[4])))
		reads := tap.Take()
		for _, r := range reads {
			if r.Protocol != wire.CircuitProtocol || r.By != ring[0].Host.ID() && r.By != ring[4].Host.ID() {
				t.Errorf("%s read from %s on %s", r.By, r.From, r.Protocol)
			}
		}
		if len(reads) == 0 {
			t.Error("the tap heard nothing")
		}
	})
}

func TestCircuitsSurviveJoinsAndRecoverFromDeaths(t *testing.T) {
	testnet.Run(t, relays(), func(t *testing.T, n *testnet.Net) {
		client := grow(n, 7)[0]
		c := must(client.Anon.Circuit(t.Context()))
		conn := must(c.Open(t.Context(), "echo"))
		grow(n, 3)
		check(echoes(conn, 1000))

		for hop := range 3 {
			victim := n.Member(&cert.Certificate{Key: must(client.Anon.Circuit(t.Context())).Relays()[hop].Key})
			n.Crash(victim)
			time.Sleep(time.Second)
			check(echoes(must(must(client.Anon.Circuit(t.Context())).Open(t.Context(), "echo")), 1000))
			n.Eventually("no nCert lists the dead", 30*time.Second, func(context.Context) bool {
				return !slices.ContainsFunc(n.Members, func(m *light.Member) bool { return nCert(m).Lists(victim.Host.ID()) })
			})
		}
		if echoes(conn, 1000) == nil {
			t.Error("a circuit outlived its relays")
		}
	})
}

func TestTooFewRelaysOrOneSubnetGiveNoCircuit(t *testing.T) {
	testnet.Run(t, relays(), func(t *testing.T, n *testnet.Net) {
		client := grow(n, 2)[0]
		at := func(ip string) {
			identity, _, _ := crypto.GenerateEd25519Key(nil)
			h := n.HostAt(identity, ip)
			n.Start(h, n.Enrol(h, authority.Terms{}), light.Options{})
			time.Sleep(time.Second)
		}
		for i := range 3 { // in-memory links, whatever their addresses
			at(fmt.Sprint("11.1.", i, ".1"))
		}
		_, err := client.Anon.Circuit(t.Context())
		wantError(t, err, anon.ErrNoCircuit)
		at("11.2.0.1")
		must(client.Anon.BuildCircuit(t.Context(), 3))
	})
}

func TestAvoidingACircuitAvoidsItsLastRelayAndLeavesFewOpen(t *testing.T) {
	testnet.Run(t, relays(), func(t *testing.T, n *testnet.Net) {
		client, repeats := grow(n, 4)[0].Anon, 0 // behind the guard, there are two to choose from
		c := must(client.Circuit(t.Context()))
		for range 100 {
			spare := must(client.Circuit(t.Context(), c))
			if spare.Relays()[2] == c.Relays()[2] {
				repeats++
			}
			c = must(client.Circuit(t.Context(), client.Circuits()...))
			time.Sleep(10 * time.Second)
		}
		if open := len(client.Circuits()); repeats > 25 || open > 20 {
			t.Errorf("%d of 100 had the same last relay, and %d circuits are open", repeats, open)
		}
	})
}

func TestGuardsSurviveARestartAndClientsBuildToo(t *testing.T) {
	testnet.Run(t, relays(), func(t *testing.T, n *testnet.Net) {
		grow(n, 8)
		h, options := n.Host(), light.Options{Anon: []anon.Option{anon.WithStateFile(filepath.Join(t.TempDir(), "anon.json"))}}
		credential := n.Enrol(h, authority.Terms{Client: true})
		var firsts []cert.Key
		for range 4 {
			m := n.Start(h, credential, options)
			firsts = append(firsts, must(m.Anon.BuildCircuit(t.Context(), 0)).Relays()[0].Key)
			n.Stop(m)
		}
		if len(slices.Compact(firsts)) != 1 {
			t.Errorf("guards %v", firsts)
		}
	})
}

func TestUnrelatedReadsShareNoCircuit(t *testing.T) {
	testnet.Run(t, relays(), func(t *testing.T, n *testnet.Net) {
		client := grow(n, 6)[0].Anon
		under := func(label string) *anon.Circuit { return must(client.Circuit(anon.Isolate(t.Context(), label))) }
		plain, distinct := must(client.Circuit(t.Context())), map[*anon.Circuit]bool{}
		if first := under("a"); first != under("a") || plain != must(client.Circuit(t.Context())) {
			t.Error("related reads do not share")
		}
		for i := range 200 { // more than a guard takes at once
			distinct[under(fmt.Sprint(i))] = true
		}
		if len(distinct) != 200 || distinct[plain] || under("") == plain || len(client.Client().Memory().Guards) != 1 {
			t.Errorf("200 labels got %d circuits, through the guards %v", len(distinct), client.Client().Memory().Guards)
		}
		if time.Sleep(2 * time.Minute); len(client.Circuits()) > 4 {
			t.Errorf("%d circuits are still open", len(client.Circuits()))
		}

		var sessions sync.Map
		for _, m := range n.Members {
			serve := handler(m, wire.QueryService)
			m.Anon.Handle(wire.QueryService, func(ctx context.Context, conn net.Conn) {
				if _, again := sessions.LoadOrStore(mux.SessionOf(ctx), true); again {
					t.Error("a last relay was asked for two keys on one circuit")
				}
				serve(ctx, conn)
			})
		}
		for i := range 3 {
			_, err := n.Members[0].DHT.Via(client).GetValue(t.Context(), "/pk/"+string(n.Members[i].Host.ID()))
			wantError(t, err, routing.ErrNotFound)
		}
	})
}

func TestAReaderThatStopsHoldsTheWriterBack(t *testing.T) {
	testnet.Run(t, relays(), func(t *testing.T, n *testnet.Net) {
		c := must(grow(n, 4)[0].Anon.BuildCircuit(t.Context(), 3))
		stuck := must(c.Open(t.Context(), "echo"))
		check(stuck.SetWriteDeadline(time.Now().Add(20 * time.Second)))
		if written, err := stuck.Write(make([]byte, 32<<20)); err == nil || written > 9<<20 {
			t.Errorf("%d bytes went in with none taken out: %v", written, err)
		}
		check(echoes(must(c.Open(t.Context(), "echo")), 10))
	})
}

func TestCircuitsAreBuiltOnARingOfMostlyVacatedSlots(t *testing.T) {
	testnet.Run(t, relays(), func(t *testing.T, n *testnet.Net) {
		for range 64 {
			h := n.Host()
			n.Enrol(h, authority.Terms{})
			n.Must(n.Authority.Revoke(h.ID()))
		}
		client := grow(n, 6)[0]
		for range 10 {
			c, err := client.Anon.BuildCircuit(t.Context(), 0)
			n.Must(err)
			n.Must(c.Close())
		}
	})
}
