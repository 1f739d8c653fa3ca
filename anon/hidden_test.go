package anon_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"net"
	"path/filepath"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/testutil"

	"github.com/skipstone-net/skipstone/anon"
	"github.com/skipstone-net/skipstone/anon/internal/onion"
	"github.com/skipstone-net/skipstone/anon/internal/service"
	"github.com/skipstone-net/skipstone/internal/authority"
	"github.com/skipstone-net/skipstone/internal/base/frame"
	"github.com/skipstone-net/skipstone/internal/base/metrics"
	"github.com/skipstone-net/skipstone/internal/lab/adversary"
	"github.com/skipstone-net/skipstone/internal/lab/light"
	"github.com/skipstone-net/skipstone/internal/lab/testnet"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/ibe"
	"github.com/skipstone-net/skipstone/internal/protocol/pathing"
	"github.com/skipstone-net/skipstone/internal/protocol/wire"
	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

func offer(t *testing.T, m *light.Member, name string, opts ...anon.ListenOption) net.Listener {
	l := must(m.Anon.Listen(t.Context(), name, opts...))
	go func() {
		for conn, err := l.Accept(); err == nil; conn, err = l.Accept() {
			go echo(t.Context(), conn)
		}
	}()
	return l
}

func visit(t *testing.T, m *light.Member, name string) error {
	conn, err := m.Anon.DialContext(t.Context(), "tcp", name)
	if err != nil {
		return err
	}
	defer conn.Close()
	return echoes(conn, 10_000)
}

// counting returns how far a counter has moved since now.
func counting(v *prometheus.CounterVec, label string) func() int {
	before := testutil.ToFloat64(v.WithLabelValues(label))
	return func() int { return int(testutil.ToFloat64(v.WithLabelValues(label)) - before) }
}

func holder(n *testnet.Net, slot cert.Key) *light.Member {
	return n.Member(&cert.Certificate{Key: slot})
}

func TestAServiceAmongFaultyMembersOutlivesARestartAndAPoint(t *testing.T) {
	cfg := relays()
	cfg.Params.K = 6
	testnet.Run(t, cfg, func(t *testing.T, n *testnet.Net) {
		n.Grow(14, 4, adversary.Mixed)
		h, options := n.Host(), light.Options{Anon: []anon.Option{anon.WithStateFile(filepath.Join(t.TempDir(), "anon.json"))}}
		credential := n.Enrol(h, authority.Terms{})
		service, clients := n.Start(h, credential, options), []*light.Member{n.Add(authority.Terms{}), n.Add(authority.Terms{Client: true})}
		offer(t, service, "Clinic.SKIP")
		var visits sync.WaitGroup
		for range 50 {
			visits.Go(func() { check(visit(t, clients[0], "www.cLINIC.skip:80")) })
		}
		visits.Wait()

		n.Stop(service)
		offer(t, n.Start(h, credential, options), "clinic")
		check(visit(t, clients[0], "clinic"))
		points := points(clients[1], "clinic")
		n.Crash(holder(n, points[slices.IndexFunc(points, func(p cert.Key) bool { return holder(n, p).Faulty == nil })]))
		check(visit(t, clients[1], "clinic"))
	})
}

func TestEachFailureHasItsOwnError(t *testing.T) {
	cfg := relays()
	cfg.Params.Epoch, cfg.Settings.CertificateLifetime = 4*time.Minute, 2*time.Minute
	testnet.Run(t, cfg, func(t *testing.T, n *testnet.Net) {
		ring := grow(n, 7)
		first, second, client := ring[0], ring[1], ring[2]
		wantError(t, visit(t, client, "clinic"), anon.ErrUnknownName)
		l := offer(t, first, "clinic", anon.Reveal())
		if conn := must(client.Anon.DialContext(t.Context(), "", "clinic")); conn.RemoteAddr().String() != first.Host.ID().String() {
			t.Errorf("a revealed service is at %v", conn.RemoteAddr())
		}
		check(l.Close())
		_, err := second.Anon.Listen(t.Context(), "CLINIC")
		wantError(t, err, anon.ErrNameTaken)
		time.Sleep(time.Second)
		wantError(t, visit(t, client, "clinic"), anon.ErrOffline)

		time.Sleep(30 * time.Minute) // the name lapses
		offer(t, second, "clinic")
		wantError(t, visit(t, client, "clinic"), anon.ErrOwnerChanged)
		check(client.Anon.Forget("Clinic"))
		check(visit(t, client, "clinic"))
		for _, name := range []string{"", "a.b", "-a", "K\u212a", "example.com:80", "www.clinic", "clinic.skip.example.com"} {
			if err := visit(t, client, name); err == nil || errors.Is(err, anon.ErrUnknownName) {
				t.Errorf("%q: %v", name, err)
			}
		}
	})
}

func TestKeysRollOverAndAFormerHolderOpensNothing(t *testing.T) {
	cfg := relays()
	cfg.Params.Epoch, cfg.Settings.CertificateLifetime = 4*time.Minute, 2*time.Minute
	testnet.Run(t, cfg, func(t *testing.T, n *testnet.Net) {
		ring := grow(n, 7) // one more fills the group, and then only the vacancy is free
		offer(t, ring[0], "clinic")
		former, client := ring[1], ring[2]
		must(former.DHT.Leave(t.Context()))
		keys := slotKeys(former)
		n.Stop(former)
		if early := n.Add(authority.Terms{}); key(early) == key(former) {
			t.Fatal("a slot was given out while its last holder had keys")
		}

		for range 5 { // each onion is made just before an epoch ends, and opened after
			time.Sleep(time.Until(time.Now().Add(time.Minute).Truncate(cfg.Params.Epoch).Add(cfg.Params.Epoch - time.Millisecond)))
			p, delivered := onionTo(client, key(ring[3]), nil), counting(metrics.Onions, "delivered")
			check(sendOnion(t.Context(), client, key(ring[3]), p))
			if time.Sleep(time.Second); delivered() != 1 {
				t.Fatal("an onion was lost at the end of an epoch")
			}
		}
		check(visit(t, client, "clinic"))

		successor := n.Add(authority.Terms{})
		opens := func(keys []ibe.Key) bool {
			return slices.ContainsFunc(keys, func(k ibe.Key) bool {
				_, _, err := onionTo(client, key(former), nil).Peel(k, time.Now())
				return err == nil
			})
		}
		if key(successor) != key(former) || len(keys) == 0 || opens(keys) || !opens(slotKeys(successor)) {
			t.Errorf("slot %s went to %s; the former holder opens its onions: %v", key(former), key(successor), opens(keys))
		}
	})
}

func TestOnionsNeedNoLookupAndTheNewestGroupTakesPart(t *testing.T) {
	cfg, tap := relays(), new(testnet.Tap)
	cfg.Wrap = tap.Wrap
	testnet.Run(t, cfg, func(t *testing.T, n *testnet.Net) {
		grow(n, 14)
		sender, host := n.Members[13], n.Members[12]
		offer(t, host, "clinic")
		time.Sleep(2 * time.Second)

		tap.Take()
		for range 8 {
			began := time.Now() // virtual time passes if anyone is asked anything
			sealed, reply := request(t.Context(), sender, "clinic", time.Minute)
			address, p, err := service.WrapRequest(sender.Anon.View(), points(sender, "clinic")[0], sealed)
			if check(err); time.Since(began) != 0 || pathing.Group(key(sender)) != 4 {
				t.Fatal("building an onion waited for the network")
			}
			if check(sendOnion(t.Context(), sender, address, p)); names(reply(), host) {
				t.Error("a reply names the service")
			}
		}
		if !slices.ContainsFunc(tap.Take(), func(r testnet.Read) bool {
			from := slices.IndexFunc(n.Members, func(m *light.Member) bool { return m.Host.ID() == r.From })
			var msg pb.Onion
			stream := bytes.NewReader(r.Data)
			return r.Protocol == wire.OnionProtocol && from >= 8 &&
				frame.Read(stream, wire.MaxHello, new(pb.Hello)) == nil && frame.Read(stream, wire.MaxFrame, &msg) == nil && msg.Stretch > 0
		}) {
			t.Error("the newest group passed no onion on")
		}
	})
}

// names reports whether data holds a member's peer ID, public key or address. Its
// slot is mostly zeros, so it counts only as a whole field.
func names(data []byte, m *light.Member) bool {
	publicKey := must(m.Certificate().PublicKey.Raw())
	return bytes.Contains(data, publicKey) || bytes.Contains(data, m.Host.Addrs()[0].Bytes()) ||
		key(m) != cert.SlotKey(0) && bytes.Contains(data, append([]byte{8}, key(m)...))
}

// A watched connection records what a point reads from and writes to a service.
type watched struct {
	net.Conn
	mu      *sync.Mutex
	read    *int
	written *[][]byte
}

func (w watched) Read(p []byte) (int, error) {
	n, err := w.Conn.Read(p)
	w.mu.Lock()
	defer w.mu.Unlock()
	*w.read += n
	return n, err
}

func (w watched) Write(p []byte) (int, error) {
	w.mu.Lock()
	*w.written = append(*w.written, slices.Clone(p))
	w.mu.Unlock()
	return w.Conn.Write(p)
}

func TestFiveServicesAtOnePoint(t *testing.T) {
	cfg := relays()
	cfg.Params.K, cfg.Params.IntroductionGroups = 2, 1
	testnet.Run(t, cfg, func(t *testing.T, n *testnet.Net) {
		grow(n, 8)
		point, client := n.Members[0], n.Members[7]
		var mu sync.Mutex
		var read int
		var written [][]byte
		var subscribers []net.Conn
		serve := handler(point, wire.IntroductionService)
		point.Anon.Handle(wire.IntroductionService, func(ctx context.Context, conn net.Conn) {
			mu.Lock()
			subscribers = append(subscribers, conn)
			mu.Unlock()
			serve(ctx, watched{conn, &mu, &read, &written})
		})
		// pass is what a dishonest point can do.
		pass := func(sealed []byte) {
			for _, conn := range subscribers {
				check(frame.Write(conn, &pb.Request{Sealed: sealed}))
			}
		}
		for i := range 5 {
			offer(t, n.Members[2+i], fmt.Sprint("service-", i))
		}
		n.Eventually("all five attend", time.Minute, func(context.Context) bool {
			mu.Lock()
			defer mu.Unlock()
			return len(subscribers) == 5
		})
		time.Sleep(time.Second) // for the last one's greeting

		var sealed []byte
		for i := range 5 {
			mu.Lock()
			read, written = 0, nil
			mu.Unlock()
			opened, others := counting(metrics.Introductions, "opened"), counting(metrics.Introductions, "another's")
			var reply func() []byte
			sealed, reply = request(t.Context(), client, fmt.Sprint("service-", i), time.Minute)
			p := onionTo(client, key(point), sealed)
			check(sendOnion(t.Context(), client, key(point), p))
			reply()
			time.Sleep(time.Second)
			mu.Lock()
			if opened() != 1 || others() != 4 || read != 0 || len(written) != 5 || len(slices.CompactFunc(slices.Clone(written), bytes.Equal)) != 1 {
				t.Errorf("service %d: %d opened it and %d did not; the point wrote %d times and read %d bytes", i, opened(), others(), len(written), read)
			}
			mu.Unlock()

			replayed := counting(metrics.Onions, "replayed")
			check(sendOnion(t.Context(), client, key(point), p))
			if time.Sleep(time.Second); replayed() != 1 || opened() != 1 {
				t.Error("a replayed onion was taken")
			}
		}

		opened, replayed := counting(metrics.Introductions, "opened"), counting(metrics.Introductions, "replayed")
		pass(sealed)
		time.Sleep(10 * time.Minute) // until it is forgotten
		pass(sealed)
		if time.Sleep(time.Second); opened() != 0 || replayed() < 6 {
			t.Errorf("of the replayed requests, %d were opened and %d refused", opened(), replayed())
		}

		limited, tried := counting(metrics.Introductions, "limited"), counting(metrics.Introductions, "another's")
		for i := range 300 {
			flood := make([]byte, len(sealed))
			flood[1], flood[2] = byte(i), byte(i>>8)
			pass(flood)
			time.Sleep(time.Millisecond)
		}
		if time.Sleep(time.Second); tried() > 5*70 || limited() < 2*tried() {
			t.Errorf("of a flood by the point, %d were tried and %d were not", tried(), limited())
		}
	})
}

func TestAFloodOfOnionsIsDroppedBeforeItCostsPairings(t *testing.T) {
	testnet.Run(t, relays(), func(t *testing.T, n *testnet.Net) {
		ring := grow(n, 3)
		limited, delivered := counting(metrics.Onions, "limited"), counting(metrics.Onions, "delivered")
		for i := range 300 {
			p := new(onion.Packet)
			p[1], p[2] = byte(i), byte(i>>8)
			check(sendOnion(t.Context(), ring[0], key(ring[1]), p))
		}
		check(sendOnion(t.Context(), ring[2], key(ring[1]), onionTo(ring[2], key(ring[1]), nil)))
		if time.Sleep(time.Second); limited() < 180 || delivered() != 1 {
			t.Errorf("%d were limited, and %d of another's delivered", limited(), delivered())
		}
	})
}
