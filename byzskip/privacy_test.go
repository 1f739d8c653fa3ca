package byzskip_test

import (
	"context"
	"io"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"

	"github.com/skipstone-net/skipstone/byzskip"
	"github.com/skipstone-net/skipstone/internal/authority"
	"github.com/skipstone-net/skipstone/internal/base/frame"
	"github.com/skipstone-net/skipstone/internal/lab/light"
	"github.com/skipstone-net/skipstone/internal/lab/testnet"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/member"
	"github.com/skipstone-net/skipstone/internal/protocol/wire"
	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

// echoProtocol stands for Bitswap, and for whatever a later Kubo adds.
const echoProtocol = "/echo/1.0.0"

func echoing(h host.Host) host.Host {
	h.SetStreamHandler(echoProtocol, func(s network.Stream) {
		_, _ = io.Copy(s, s)
		_ = s.Close()
	})
	return h
}

func fenced() testnet.Config {
	return testnet.Config{Params: cert.Params{K: 3, Alphabet: 2}, Wrap: func(h host.Host) host.Host { return echoing(testnet.Fenced(h)) }}
}

// unfenced is a stranger's host, or that of a member that does not police itself.
func unfenced(n *testnet.Net) host.Host {
	key, _, err := crypto.GenerateEd25519Key(nil)
	n.Must(err)
	return echoing(n.HostWith(key))
}

func addUnfenced(n *testnet.Net, terms authority.Terms) *light.Member {
	h := unfenced(n)
	return n.Start(h, n.Enrol(h, terms), light.Options{})
}

// open returns nil if it cannot.
func open(from, to host.Host) network.Stream {
	ctx, cancel := context.WithTimeout(context.Background(), time.Minute)
	defer cancel()
	s, _ := frame.Open(ctx, from, *host.InfoFromHost(to), echoProtocol)
	return s
}

func works(s network.Stream) bool {
	if s == nil {
		return false
	}
	defer time.AfterFunc(time.Minute, func() { _ = s.Reset() }).Stop()
	if _, err := s.Write([]byte{1}); err != nil {
		return false
	}
	_, err := s.Read(make([]byte, 1))
	return err == nil
}

func reads(from, to host.Host) bool {
	s := open(from, to)
	if s != nil {
		defer func() { _ = s.Reset() }()
	}
	return works(s)
}

func wantReads(t *testing.T, who string, from, to host.Host, want bool) {
	t.Helper()
	if got := reads(from, to); got != want {
		t.Errorf("%s reads: %v, want %v", who, got, want)
	}
}

func allPrivate(n *testnet.Net, private bool) {
	n.T.Helper()
	n.Must(n.Authority.SetPrivate(private))
	n.Eventually("every node has the policy", time.Minute, func(context.Context) bool {
		for _, m := range n.Members {
			if m.Node.Private() != private {
				return false
			}
		}
		return true
	})
}

func TestGoingPrivateShutsOutStrangersAndNobodyElse(t *testing.T) {
	testnet.Run(t, fenced(), func(t *testing.T, n *testnet.Net) {
		n.Grow(14, 0, "") // more than the authority tells itself
		clients := []*light.Member{n.Add(authority.Terms{Client: true}), n.Add(authority.Terms{Client: true})}
		stranger := unfenced(n)
		ofClient := open(clients[0].Host, clients[1].Host)
		var ofStranger []network.Stream
		for _, m := range n.Members {
			ofStranger = append(ofStranger, open(stranger, m.Host), open(m.Host, stranger))
		}
		for _, s := range append(ofStranger, ofClient) {
			if !works(s) {
				t.Fatal("a stream fails while the network is public")
			}
		}

		allPrivate(n, true)
		time.Sleep(5 * time.Second)
		for i, m := range n.Members {
			if works(ofStranger[2*i]) || works(ofStranger[2*i+1]) {
				t.Error("an open stream with the stranger goes on")
			}
			wantReads(t, "the stranger", stranger, m.Host, false)
			wantReads(t, "a node, from the stranger,", m.Host, stranger, false)
			wantReads(t, "a member or client", n.Members[(i+7)%len(n.Members)].Host, m.Host, true)
		}
		if !works(ofClient) {
			t.Error("the stream between two clients was cut")
		}
		wantReads(t, "a newcomer", n.Add(authority.Terms{}).Host, clients[0].Host, true)
		wantReads(t, "the authority", n.AuthorityHost, clients[0].Host, false)

		allPrivate(n, false)
		wantReads(t, "the stranger, once it is public again,", stranger, clients[0].Host, true)
	})
}

func TestAnEndedCertificateEndsOpenConnectionsWithinAMinute(t *testing.T) {
	const lifetime = 10 * time.Minute
	for name, end := range map[string]func(*testnet.Net, *light.Member){
		"revoked": func(n *testnet.Net, m *light.Member) { n.Must(n.Authority.Revoke(m.Host.ID())) },
		// Its node is not told, and keeps running.
		"left": func(n *testnet.Net, m *light.Member) { n.Must(m.Node.Credential().Leave(n.T.Context(), m.Host)) },
		"expired": func(n *testnet.Net, m *light.Member) {
			n.Must(n.Links.UnlinkPeers(m.Host.ID(), n.AuthorityHost.ID()))
			n.Must(n.Links.DisconnectPeers(m.Host.ID(), n.AuthorityHost.ID()))
			time.Sleep(time.Until(m.Node.Self().Expires))
		},
	} {
		t.Run(name, func(t *testing.T) {
			cfg := fenced()
			cfg.Settings.CertificateLifetime = lifetime
			testnet.Run(t, cfg, func(t *testing.T, n *testnet.Net) {
				n.Must(n.Authority.SetPrivate(true))
				n.Grow(5, 0, "")
				// A client hears the news last, and knows the other client only from asking it.
				servers := []host.Host{n.Members[0].Host, n.Add(authority.Terms{Client: true}).Host}
				staying, going := n.Add(authority.Terms{Client: true}), addUnfenced(n, authority.Terms{})
				var kept, cut []network.Stream
				for _, h := range servers {
					kept, cut = append(kept, open(staying.Host, h)), append(cut, open(going.Host, h), open(h, going.Host))
				}
				time.Sleep(lifetime + time.Minute) // so that all have renewed
				for _, s := range append(kept, cut...) {
					if !works(s) {
						t.Fatal("a renewal has ended a stream")
					}
				}

				end(n, going)
				time.Sleep(time.Minute)
				for i, h := range servers {
					if conn := cut[2*i].Conn(); !conn.IsClosed() || works(cut[2*i]) || works(cut[2*i+1]) {
						t.Errorf("server %d: the connection is still open", i)
					}
					wantReads(t, "it", going.Host, h, false)
					wantReads(t, "a server, from it,", h, going.Host, false)
					if !works(kept[i]) {
						t.Error("another's stream was cut")
					}
				}
			})
		})
	}
}

func TestAMemberThatLeavesAPrivateNetworkHandsOverAndServesNobody(t *testing.T) {
	testnet.Run(t, fenced(), func(t *testing.T, n *testnet.Net) {
		n.Must(n.Authority.SetPrivate(true))
		n.Grow(6, 0, "")
		time.Sleep(time.Minute)
		leaver, other := n.Members[0], n.Members[1]
		held, _ := leaver.DHT.Held()
		s := open(other.Host, leaver.Host)
		if held == 0 || !works(s) {
			t.Fatalf("it holds %d records, or does not serve", held)
		}
		if stranded, err := leaver.DHT.Leave(t.Context()); stranded > 0 || err != nil {
			t.Errorf("%d stranded: %v", stranded, err)
		}
		time.Sleep(time.Minute)
		if works(s) {
			t.Error("it still serves")
		}
		n.Stop(leaver)
		n.Start(leaver.Host, n.Enrol(leaver.Host, authority.Terms{}), light.Options{})
		n.Settle()
		wantReads(t, "it, having joined again,", leaver.Host, other.Host, true)
	})
}

func TestAnotherPeersCertificateOpensNothing(t *testing.T) {
	testnet.Run(t, fenced(), func(t *testing.T, n *testnet.Net) {
		n.Must(n.Authority.SetPrivate(true))
		n.Grow(3, 0, "")
		server, client := n.Members[0].Host, unfenced(n)
		own := n.Enrol(client, authority.Terms{Client: true}).Certificate
		foreign := *own
		other, _, _ := crypto.GenerateEd25519Key(nil)
		for name, c := range map[string]struct {
			h    host.Host
			show func(host.Host) *cert.Certificate
			want bool
		}{
			"its own":    {client, func(host.Host) *cert.Certificate { return own }, true},
			"a member's": {unfenced(n), func(host.Host) *cert.Certificate { return n.Members[1].Certificate() }, false},
			"a home-made": {unfenced(n), func(h host.Host) *cert.Certificate {
				foreign.PublicKey = h.Peerstore().PubKey(h.ID())
				signed, _ := cert.SignCertificate(other, foreign)
				return signed
			}, false},
		} {
			c.h.SetStreamHandler(wire.CertificateProtocol, func(s network.Stream) {
				_ = frame.Read(s, wire.MaxHello, new(pb.Hello))
				_ = frame.Write(s, &pb.Hello{Contact: cert.Contact{Certificate: c.show(c.h)}.Bytes()})
				_ = s.Close()
			})
			wantReads(t, "one who shows "+name+" certificate", c.h, server, c.want)
		}
	})
}

// startWhileTried starts a stopped member from its file, with a new fence, while a peer keeps trying to read.
func startWhileTried(n *testnet.Net, bare host.Host, path string, by host.Host) (again *light.Member, leaked bool) {
	credential, err := member.LoadCredential(path)
	n.Must(err)
	h := echoing(testnet.Fenced(bare))
	var trying sync.WaitGroup
	trying.Go(func() {
		for end := time.Now().Add(10 * time.Second); time.Now().Before(end); time.Sleep(10 * time.Millisecond) {
			leaked = reads(by, h) || leaked
		}
	})
	time.Sleep(time.Second) // a daemon listens before it has a node
	again = n.Start(h, credential, light.Options{Node: []byzskip.Option{byzskip.WithCredentialFile(path)}})
	trying.Wait()
	return again, leaked
}

func TestPrivacyHoldsFromTheFirstMomentAndCannotBeRolledBack(t *testing.T) {
	testnet.Run(t, fenced(), func(t *testing.T, n *testnet.Net) {
		n.Grow(4, 0, "")
		allPrivate(n, true)
		allPrivate(n, false)
		path, h := filepath.Join(t.TempDir(), "credential.json"), unfenced(n)
		public := n.Enrol(h, authority.Terms{})
		n.Must(public.Save(path))
		victim := n.Start(h, public, light.Options{})
		step := func(what string, want bool, meanwhile func()) {
			t.Helper()
			var leaked bool
			n.Stop(victim)
			meanwhile()
			if victim, leaked = startWhileTried(n, h, path, unfenced(n)); leaked != want {
				t.Errorf("%s: the stranger reads: %v", what, leaked)
			}
		}
		step("while it is public", true, func() {})
		step("made private while it was down", false, func() { allPrivate(n, true) })

		n.Isolate(n.AuthorityHost.ID())
		liar := n.Members[0]
		replay := func(policy *cert.Policy) {
			s, err := liar.Node.NewStream(t.Context(), h.ID(), wire.OverlayProtocol)
			n.Must(err)
			n.Must(frame.Write(s, &pb.Frame{Policy: policy.Bytes()}))
			time.Sleep(time.Second)
			_ = s.Reset()
		}
		other, _, _ := crypto.GenerateEd25519Key(nil)
		forged, _ := cert.SignPolicy(other, 1<<62, false)
		replay(public.Policy)
		if replay(forged); !victim.Node.Private() {
			t.Error("a member has turned it off")
		}
		later, _ := cert.SignPolicy(n.Authority.Identity(), victim.Node.Credential().Policy.Number+1, true)
		if replay(later); victim.Node.Credential().Policy.Number != later.Number {
			t.Error("a newer policy does not come that way either")
		}

		step("alone, and with the credential from before", false, func() {
			for _, m := range append([]*light.Member(nil), n.Members...) {
				n.Stop(m)
			}
			n.Must(public.Save(path))
		})

		n.Stop(victim)
		n.Must(os.WriteFile(filepath.Join(filepath.Dir(path), "policy.json"), []byte("{"), 0o600))
		if _, err := byzskip.New(h, public, byzskip.WithCredentialFile(path)); err == nil || !strings.Contains(err.Error(), "whether the network is private") {
			t.Errorf("with a damaged policy: %v", err)
		}
	})
}

func TestNewcomersAreVotedIntoAPrivateNetwork(t *testing.T) {
	cfg := fenced()
	cfg.Params.OpenAdmission, cfg.Params.Registrars = true, 3
	testnet.Run(t, cfg, func(t *testing.T, n *testnet.Net) {
		n.Must(n.Authority.SetPrivate(true))
		n.Grow(6, 0, "")
		m := n.Add(authority.Terms{Public: true, Org: "Visitors"})
		wantReads(t, "it", m.Host, n.Members[0].Host, true)
		revoked, err := n.Authority.RevokeAll(func(p authority.Profile) bool { return p.Org == "Visitors" })
		if err != nil || len(revoked) != 1 || revoked[0] != m.Host.ID() {
			t.Errorf("its organisation has %v: %v", revoked, err)
		}
	})
}
