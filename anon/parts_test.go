package anon_test

import (
	"context"
	"io"
	"net"
	"path/filepath"
	"slices"
	"sync/atomic"
	"time"

	"github.com/libp2p/go-libp2p/core/network"

	"github.com/skipstone-net/skipstone/anon"
	"github.com/skipstone-net/skipstone/anon/internal/cell"
	"github.com/skipstone-net/skipstone/anon/internal/circuit"
	"github.com/skipstone-net/skipstone/anon/internal/onion"
	"github.com/skipstone-net/skipstone/anon/internal/relay"
	"github.com/skipstone-net/skipstone/anon/internal/service"
	"github.com/skipstone-net/skipstone/anon/internal/state"
	"github.com/skipstone-net/skipstone/internal/authority"
	"github.com/skipstone-net/skipstone/internal/base/frame"
	"github.com/skipstone-net/skipstone/internal/lab/light"
	"github.com/skipstone-net/skipstone/internal/lab/testnet"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/ibe"
	"github.com/skipstone-net/skipstone/internal/protocol/ncert"
	"github.com/skipstone-net/skipstone/internal/protocol/pathing"
	"github.com/skipstone-net/skipstone/internal/protocol/wire"
	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

// This file is the parts from which the tests make their attackers.

func nCert(m *light.Member) *ncert.NCert { return m.Anon.Relay().Standing.NCert() }

func prove(m *light.Member, nonce []byte) *pb.Signed {
	return must(m.Anon.Relay().Standing.Prove(nonce))
}

func greet(m *light.Member, link io.ReadWriter) (cell.Hop, error) {
	return m.Anon.Relay().Carrier.Greet(link, func() (*pb.Step, error) {
		step := new(pb.Step)
		return step, frame.Read(link, wire.MaxFrame, step)
	})
}

// carrying has a relay serve each circuit's link through wrap.
func carrying(m *light.Member, wrap func(from *cert.Certificate, link network.Stream) network.Stream) {
	m.Node.SetStreamHandler(wire.CircuitProtocol, 192, func(from *cert.Certificate, link network.Stream) {
		m.Anon.Relay().Carrier.Serve(from, wrap(from, link))
	})
}

func handler(m *light.Member, name string) relay.Handler {
	h := m.Anon.Relay().Handle(name, nil)
	m.Anon.Relay().Handle(name, h)
	return h
}

func guards(m *light.Member) (slots []cert.Key) {
	for _, g := range m.Anon.Client().Memory().Guards {
		slots = append(slots, g.Slot)
	}
	return slots
}

// clientOf starts a client that has had a guard since before its last restart.
func clientOf(n *testnet.Net, guard *light.Member, opts ...anon.Option) *light.Member {
	h, path := n.Host(), filepath.Join(n.T.TempDir(), "anon.json")
	check(must(state.Open(path, n.AuthorityHost.ID())).Update(func(v *state.Saved) { v.Guards = []pathing.Guard{{Slot: key(guard)}} }))
	m := n.Start(h, n.Enrol(h, authority.Terms{Client: true}), light.Options{Anon: append(opts, anon.WithStateFile(path))})
	check(m.Anon.Relay().Standing.WaitForTokens(n.T.Context()))
	return m
}

func points(m *light.Member, name string) []cert.Key { return service.Points(m.Anon.View(), name) }

func slotKeys(m *light.Member) (keys []ibe.Key) {
	for _, raw := range m.Anon.View().SlotKeys() {
		keys = append(keys, must(ibe.ParseKey(raw)))
	}
	return keys
}

func onionTo(m *light.Member, slot cert.Key, message []byte) *onion.Packet {
	v := m.Anon.View()
	return must(onion.Wrap(must(v.MasterKey()), []onion.Layer{v.Layer(slot)}, v.Now(), message))
}

func sendOnion(ctx context.Context, m *light.Member, to cert.Key, p *onion.Packet) error {
	return m.Anon.Relay().Onions.Send(ctx, to, p)
}

// request returns one that is good for so long, and the replies to it. They come straight home.
func request(ctx context.Context, m *light.Member, name string, left time.Duration) ([]byte, func() []byte) {
	header, opener := onion.NewMailboxHeader(key(m))
	intro := &pb.Introduction{Offer: must(cell.NewOffer()).Public, Expires: time.Now().Add(left).UnixMilli(), ReplyHeaders: [][]byte{header[:], header[:]}}
	replies := m.Anon.Relay().Onions.Expect(ctx, opener.Tag)
	return must(service.SealRequest(m.Anon.View(), name, intro)), func() []byte { return must(opener.Open(<-replies)) }
}

func subscribe(ctx context.Context, c *circuit.Circuit) (net.Conn, error) {
	return c.Begin(ctx, wire.IntroductionService, &pb.Blob{}, &pb.Blob{})
}

// impersonate registers a name, and then only gives each request to it to a function.
func impersonate(n *testnet.Net, m *light.Member, name string, each func(*pb.Introduction)) {
	ctx := n.T.Context()
	check(must(m.Anon.Listen(ctx, name)).Close())
	nameKey := m.Anon.View().CurrentKeys(m.Anon.View().State.Read().Services[name].Keys)[0]
	for _, point := range slices.DeleteFunc(points(m, name), func(p cert.Key) bool { return p == key(m) }) {
		conn := must(subscribe(ctx, must(m.Anon.BuildAlong(ctx, point))))
		go func() {
			for r := new(pb.Request); frame.Read(conn, wire.MaxFrame, r) == nil; {
				if intro := service.OpenRequest(nameKey, (*[onion.MessageSize]byte)(r.Sealed)); intro != nil {
					each(intro)
				}
			}
		}()
	}
}

// A stalling link swallows all that comes, once it is told to.
type stalling struct {
	network.Stream
	stalled *atomic.Bool
}

func (s stalling) Read(p []byte) (int, error) {
	for {
		if n, err := s.Stream.Read(p); err != nil || !s.stalled.Load() {
			return n, err
		}
	}
}
