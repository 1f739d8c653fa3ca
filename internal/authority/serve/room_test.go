package serve_test

import (
	"context"
	"crypto/tls"
	"fmt"
	"io"
	"net"
	"sync/atomic"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	libp2pquic "github.com/libp2p/go-libp2p/p2p/transport/quic"
	ma "github.com/multiformats/go-multiaddr"
	manet "github.com/multiformats/go-multiaddr/net"
	"github.com/quic-go/quic-go"

	"github.com/skipstone-net/skipstone/internal/authority"
	"github.com/skipstone-net/skipstone/internal/authority/serve"
	"github.com/skipstone-net/skipstone/internal/base/frame"
	"github.com/skipstone-net/skipstone/internal/lab/light"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/member"
	"github.com/skipstone-net/skipstone/internal/protocol/roster"
	"github.com/skipstone-net/skipstone/internal/protocol/wire"
	wirepb "github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

const (
	share = 12
	home  = "127.7.0.1" // of the honest
)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

// A site is an authority on its own host, on loopback, with small shares.
type site struct {
	*testing.T
	authority *authority.Authority
	host      host.Host
	tcp, quic ma.Multiaddr
}

func newSite(t *testing.T) *site {
	serve.SetShares(t, share)
	listen := []ma.Multiaddr{ma.StringCast(light.Loopback), ma.StringCast("/ip4/127.0.0.1/udp/0/quic-v1")}
	s := &site{T: t, authority: must(authority.InitPublic(t.TempDir(), cert.DefaultParams(), authority.Settings{Listen: listen}))}
	s.host = must(s.authority.NewHost())
	server := must(s.authority.Serve(s.host))
	t.Cleanup(func() { _, _ = server.Close(), light.CloseHost(s.host) })
	for _, addr := range s.host.Network().ListenAddresses() {
		if addr[1].Code() == ma.P_TCP {
			s.tcp = addr
		} else {
			s.quic = addr
		}
	}
	return s
}

func (s *site) hostAt(ip string, options ...libp2p.Option) host.Host {
	h := must(light.NewHost("/ip4/"+ip+"/tcp/0", options...))
	s.Cleanup(func() { _ = light.CloseHost(h) })
	return h
}

func (s *site) join(h host.Host, terms authority.Terms) *member.Credential {
	s.Helper()
	credential, err := member.Join(s.Context(), h, must(s.authority.Invite(terms)))
	if err != nil {
		s.Fatalf("a newcomer cannot join: %v", err)
	}
	return credential
}

// use checks in and fetches the roster.
func (s *site) use(h host.Host, c *member.Credential) {
	s.Helper()
	addresses := must(cert.SignAddresses(h.Peerstore().PrivKey(h.ID()), h.Addrs()))
	if _, err := c.CheckIn(s.Context(), h, addresses); err != nil {
		s.Fatalf("cannot check in: %v", err)
	}
	stream, err := frame.Open(s.Context(), h, peer.AddrInfo{ID: s.host.ID()}, wire.RosterProtocol)
	if err == nil {
		err = frame.Write(stream, &wirepb.Hello{Contact: cert.Contact{Certificate: c.Certificate, Addresses: addresses}.Bytes()})
	}
	if err == nil {
		_, err = roster.Fetch(s.Context(), stream, roster.Mark{})
	}
	if err != nil {
		s.Fatalf("cannot fetch the roster: %v", err)
	}
}

// withstands has a member stay connected through an attack. Then a member and a client that were
// not connected call, and so does a newcomer.
func (s *site) withstands(attack func(), options ...libp2p.Option) {
	s.Helper()
	staying, returning, client := s.hostAt(home), s.hostAt(home, options...), s.hostAt(home)
	credentials := map[host.Host]*member.Credential{
		staying: s.join(staying, authority.Terms{}), returning: s.join(returning, authority.Terms{}),
		client: s.join(client, authority.Terms{Client: true}),
	}
	s.use(staying, credentials[staying])
	kept := staying.Network().ConnsToPeer(s.host.ID())[0]
	_, _ = returning.Network().ClosePeer(s.host.ID()), client.Network().ClosePeer(s.host.ID())
	attack()
	for h, credential := range credentials {
		s.use(h, credential)
	}
	newcomer := s.hostAt(home)
	s.use(newcomer, s.join(newcomer, authority.Terms{}))
	if kept.IsClosed() {
		s.Error("the member's connection has been closed")
	}
}

func (s *site) eventually(what string, done func() bool) {
	s.Helper()
	// Sooner than libp2p gives up on a handshake or a stream.
	for deadline := time.Now().Add(8 * time.Second); !done(); time.Sleep(5 * time.Millisecond) {
		if time.Now().After(deadline) {
			s.Fatalf("waited in vain until %s", what)
		}
	}
}

// hog connects, and opens all the streams that it can. They name no protocol.
func (s *site) hog(h host.Host) (held int) {
	if err := frame.Dial(s.Context(), h, peer.AddrInfo{ID: s.host.ID(), Addrs: []ma.Multiaddr{s.tcp}}); err != nil {
		s.Fatal(err)
	}
	for range serve.StreamsPerPeer + 5 {
		stream, err := h.Network().NewStream(network.WithNoDial(s.Context(), "dialled"), s.host.ID())
		if err == nil {
			_, err = stream.Read(make([]byte, 1)) // the authority speaks first on a stream that it takes
		}
		if err == nil {
			held++
		}
	}
	return held
}

// origins are where the attackers call from.
var origins = map[string]func(i int) string{
	"each from another address": func(i int) string { return fmt.Sprintf("127.8.%d.%d", i/250, 1+i%250) },
	"from the member's address": func(int) string { return home },
}

func TestStrangersLeaveRoomForMembersAndNewcomers(t *testing.T) {
	for name, origin := range origins {
		t.Run(name, func(t *testing.T) {
			s := newSite(t)
			s.withstands(func() {
				held := 0
				for i := range 4 * share {
					held += s.hog(s.hostAt(origin(i)))
					if i == share-1 && held > 12*share {
						t.Errorf("%d strangers hold %d streams", share, held)
					}
				}
				s.eventually("strangers have only their share", func() bool { return len(s.host.Network().Conns()) == share+1 })
			})
		})
	}
}

func TestTheBusiestAddressYieldsAtTheAuthority(t *testing.T) {
	s := newSite(t)
	newcomer := s.hostAt(home)
	s.hog(newcomer)
	for range 2 * share {
		s.hog(s.hostAt("127.8.0.1"))
	}
	s.eventually("strangers have only their share", func() bool { return len(s.host.Network().Conns()) == share })
	if len(s.host.Network().ConnsToPeer(newcomer.ID())) == 0 {
		t.Error("the address with the fewest has had to make room")
	}
}

func TestSilentConnectionsLeaveRoomForMembersAndNewcomers(t *testing.T) {
	const silent = 600
	for name, origin := range origins {
		t.Run(name, func(t *testing.T) {
			s := newSite(t)
			s.withstands(func() {
				var open atomic.Int64
				for i := range silent {
					dialer := net.Dialer{LocalAddr: &net.TCPAddr{IP: net.ParseIP(origin(i))}}
					conn := must(dialer.DialContext(t.Context(), "tcp", must(manet.ToNetAddr(s.tcp)).String()))
					t.Cleanup(func() { _ = conn.Close() })
					open.Add(1)
					go func() {
						_, _ = io.Copy(io.Discard, conn)
						open.Add(-1)
					}()
				}
				s.eventually("handshakes have only their share", func() bool { return open.Load() <= share })
			})
		})
	}
}

// A deafConn sends, and tells only that it has been answered.
type deafConn struct {
	net.PacketConn
	answers chan<- int // the size of the first
}

func (c deafConn) ReadFrom(p []byte) (int, net.Addr, error) {
	for first := true; ; first = false {
		n, _, err := c.PacketConn.ReadFrom(p)
		if err != nil {
			return 0, nil, err
		}
		if first {
			c.answers <- n
		}
	}
}

func TestUnfinishedQUICHandshakesLeaveRoomByTCP(t *testing.T) {
	s := newSite(t)
	s.withstands(func() {
		ctx, cancel := context.WithCancel(context.Background())
		t.Cleanup(cancel)
		answers := make(chan int, 1)
		to := must(manet.ToNetAddr(s.quic[:2]))
		for range 2 * share {
			conn := must(net.ListenPacket("udp", home+":0"))
			t.Cleanup(func() { _ = conn.Close() })
			config := &tls.Config{NextProtos: []string{"libp2p"}, ServerName: "authority", MinVersion: tls.VersionTLS13}
			go func() { _, _ = quic.Dial(ctx, deafConn{conn, answers}, to, config, nil) }()
			<-answers
		}
		byQUIC := s.hostAt(home, libp2p.Transport(libp2pquic.NewTransport))
		if frame.Dial(ctx, byQUIC, peer.AddrInfo{ID: s.host.ID(), Addrs: []ma.Multiaddr{s.quic}}) == nil {
			t.Error("handshakes by QUIC have no bound")
		}
	}, libp2p.Transport(libp2pquic.NewTransport))
}

func TestFaultyMembersLeaveRoomForOthers(t *testing.T) {
	s := newSite(t)
	s.withstands(func() {
		for i := range 4 {
			first := s.hostAt("127.8.0.1")
			credential := s.join(first, authority.Terms{})
			var copies []host.Host
			for j := range 6 {
				h := s.hostAt(fmt.Sprintf("127.8.%d.%d", 1+i, 1+j), libp2p.Identity(first.Peerstore().PrivKey(first.ID())))
				if _, err := credential.CheckIn(t.Context(), h, nil); err != nil {
					t.Fatal(err)
				}
				copies = append(copies, h)
			}
			_ = first.Network().ClosePeer(s.host.ID())
			if held := s.hog(copies[len(copies)-1]); held > serve.StreamsPerPeer {
				t.Errorf("one member holds %d streams", held)
			}
		}
		s.eventually("members have only their share", func() bool { return len(s.host.Network().Conns()) == share })
	})
}
