package byzskip_test

import (
	"bytes"
	"context"
	"io"
	"path/filepath"
	"testing"
	"time"

	"github.com/ipfs/boxo/bitswap"
	bsclient "github.com/ipfs/boxo/bitswap/client"
	"github.com/ipfs/boxo/bitswap/network/bsnet"
	"github.com/ipfs/boxo/blockstore"
	blocks "github.com/ipfs/go-block-format"
	"github.com/ipfs/go-datastore"
	dssync "github.com/ipfs/go-datastore/sync"
	"github.com/libp2p/go-libp2p"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	mocknet "github.com/libp2p/go-libp2p/p2p/net/mock"
	"github.com/libp2p/go-libp2p/p2p/protocol/circuitv2/client"
	"github.com/libp2p/go-libp2p/p2p/protocol/circuitv2/relay"
	ma "github.com/multiformats/go-multiaddr"

	"github.com/skipstone-net/skipstone/byzskip"
	"github.com/skipstone-net/skipstone/internal/authority"
	"github.com/skipstone-net/skipstone/internal/base/frame"
	"github.com/skipstone-net/skipstone/internal/lab/light"
	"github.com/skipstone-net/skipstone/internal/lab/rig"
	"github.com/skipstone-net/skipstone/internal/lab/testnet"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/member"
)

// guardedEcho is served as circuits and onions are.
const guardedEcho = "/guarded-echo/1.0.0"

func TestANodeWhoseCertificateHasEndedServesNobody(t *testing.T) {
	for _, how := range []string{"left", "revoked", "expired"} {
		t.Run(how, func(t *testing.T) {
			cfg := fenced()
			cfg.Settings.CertificateLifetime = 10 * time.Minute
			testnet.Run(t, cfg, func(t *testing.T, n *testnet.Net) {
				n.Must(n.Authority.SetPrivate(true))
				n.Grow(5, 0, "")
				server, reader := n.Members[0], addUnfenced(n, authority.Terms{Client: true})
				server.Node.SetStreamHandler(guardedEcho, 4, func(_ *cert.Certificate, s network.Stream) { _, _ = io.Copy(s, s) })
				switch how {
				case "left":
					n.Must(server.Node.Leave(t.Context()))
				case "revoked":
					n.Must(n.Authority.Revoke(server.Host.ID()))
				case "expired":
					n.Must(n.Links.UnlinkPeers(server.Host.ID(), n.AuthorityHost.ID()))
					n.Must(n.Links.DisconnectPeers(server.Host.ID(), n.AuthorityHost.ID()))
					time.Sleep(time.Until(server.Node.Self().Expires))
				}
				time.Sleep(time.Minute)
				wantReads(t, "by a plain protocol, a client", reader.Host, server.Host, false)
				n.Must(n.Authority.Revoke(reader.Host.ID()))
				time.Sleep(90 * time.Second)
				n.Must(frame.Dial(t.Context(), reader.Host, *host.InfoFromHost(server.Host)))
				if s, err := reader.Node.NewStream(t.Context(), server.Host.ID(), guardedEcho); err == nil {
					if works(s) {
						t.Error("it serves a peer that was revoked 90 s ago")
					}
					_ = s.Reset()
				}
			})
		})
	}
}

func stoppedMember(n *testnet.Net) (h host.Host, path string) {
	h, path = unfenced(n), filepath.Join(n.T.TempDir(), "credential.json")
	m := n.Start(h, n.Enrol(h, authority.Terms{}), light.Options{Node: []byzskip.Option{byzskip.WithCredentialFile(path)}})
	n.Settle()
	n.Stop(m)
	return h, path
}

func backUp(n *testnet.Net) (restore func() *authority.Authority) {
	var backup bytes.Buffer
	n.Must(n.Authority.Backup(&backup))
	return func() *authority.Authority {
		a, err := authority.Restore(n.T.TempDir(), &backup, false)
		n.Must(err)
		return a
	}
}

func TestAStartingNodeHearsWhatItMissedFirst(t *testing.T) {
	goPrivate := func(n *testnet.Net, _ *light.Member) { allPrivate(n, true) }
	leave := func(n *testnet.Net, m *light.Member) { n.Must(m.Node.Credential().Leave(n.T.Context(), m.Host)) }
	revoke := func(n *testnet.Net, m *light.Member) { n.Must(n.Authority.Revoke(m.Host.ID())) }
	for name, c := range map[string]struct {
		missed                    func(*testnet.Net, *light.Member)
		wasPublic, restored, down bool
	}{
		"privacy, with the authority restored":  {missed: goPrivate, wasPublic: true, restored: true},
		"privacy, with the authority down":      {missed: goPrivate, wasPublic: true, down: true},
		"a departure":                           {missed: leave},
		"a departure, with the authority down":  {missed: leave, down: true},
		"a revocation, with the authority down": {missed: revoke, down: true},
	} {
		t.Run(name, func(t *testing.T) {
			testnet.Run(t, fenced(), func(t *testing.T, n *testnet.Net) {
				n.Must(n.Authority.SetPrivate(!c.wasPublic))
				n.Grow(6, 0, "")
				going := addUnfenced(n, authority.Terms{Client: true})
				other := going.Host
				if c.wasPublic {
					other = unfenced(n)
				}
				h, path := stoppedMember(n)
				restore := backUp(n)
				c.missed(n, going)
				time.Sleep(time.Minute)
				if c.down {
					n.Isolate(n.AuthorityHost.ID())
				} else if c.restored {
					n.Serve(restore())
					for _, m := range n.Members { // which are farther away than the authority
						for _, link := range n.Links.LinksBetweenPeers(h.ID(), m.Host.ID()) {
							link.SetOptions(mocknet.LinkOptions{Latency: 50 * time.Millisecond})
						}
					}
				}
				if _, leaked := startWhileTried(n, h, path, other); leaked {
					t.Error("a peer without a live certificate has read")
				}
			})
		})
	}
}

func TestARestoreDoesNotUndoARevocation(t *testing.T) {
	testnet.Run(t, fenced(), func(t *testing.T, n *testnet.Net) {
		n.Must(n.Authority.SetPrivate(true))
		restore := backUp(n) // made at the founding
		n.Grow(6, 0, "")
		revoked, gone := addUnfenced(n, authority.Terms{Client: true}), unfenced(n)
		n.Must(n.Enrol(gone, authority.Terms{}).Leave(t.Context(), gone))
		server := n.Members[0].Host
		h, path := stoppedMember(n)
		n.Must(n.Authority.Revoke(revoked.Host.ID()))
		time.Sleep(time.Minute)
		wantReads(t, "before the restore, the revoked peer", revoked.Host, server, false)
		n.Stop(revoked)

		restored := restore()
		n.Must(restored.Revoke(gone.ID())) // "Revoke those who have left since"
		n.Serve(restored)
		time.Sleep(5 * time.Second)
		startWhileTried(n, h, path, unfenced(n)) // the first to check in had missed the revocation
		time.Sleep(time.Hour)
		n.Start(revoked.Host, revoked.Node.Credential(), light.Options{})
		time.Sleep(time.Minute)
		wantReads(t, "an hour after the restore, the revoked peer", revoked.Host, server, false)
	})
}

func TestClientsMeetThroughARealRelay(t *testing.T) {
	a := testnet.LoopbackAuthority(t, cert.Params{K: 3, Alphabet: 2}, authority.Settings{})
	check(a.SetPrivate(true))
	newHost := func(fence bool) host.Host {
		h, err := light.NewHost(light.Loopback, libp2p.EnableRelay(), func(c *libp2p.Config) error {
			if fence {
				c.ResourceManager = byzskip.Fence(c.ResourceManager)
			}
			return nil
		})
		check(err)
		return echoing(h)
	}
	add := func(terms authority.Terms, fence bool) host.Host {
		h := newHost(fence)
		invitation, err := a.Invite(terms)
		check(err)
		credential, err := member.Join(t.Context(), h, invitation)
		check(err)
		m, err := light.Start(h, credential, light.Options{})
		check(err)
		t.Cleanup(func() { _ = m.Close() })
		check(m.Wait(t.Context()))
		return h
	}
	hub := add(authority.Terms{}, true)
	r, err := relay.New(hub)
	check(err)
	defer r.Close()
	server, reader, stranger := add(authority.Terms{Client: true}, true), add(authority.Terms{Client: true}, false), newHost(false)
	defer func() { _ = light.CloseHost(stranger) }()
	_, err = client.Reserve(t.Context(), server, *host.InfoFromHost(hub))
	check(err)
	if _, err := client.Reserve(t.Context(), stranger, *host.InfoFromHost(hub)); err == nil {
		t.Error("a stranger has a reservation")
	}
	through := func(from host.Host) network.Stream {
		ctx, cancel := context.WithTimeout(t.Context(), 20*time.Second)
		defer cancel()
		addr := ma.StringCast(hub.Addrs()[0].String() + "/p2p/" + hub.ID().String() + "/p2p-circuit")
		s, _ := frame.Open(ctx, from, peer.AddrInfo{ID: server.ID(), Addrs: []ma.Multiaddr{addr}}, echoProtocol)
		return s
	}
	s := through(reader)
	if !works(s) || !s.Conn().Stat().Limited {
		t.Fatal("a client does not read through the relay")
	}
	if works(through(stranger)) {
		t.Error("a stranger reads through the relay")
	}
	check(a.Revoke(reader.ID()))
	rig.Eventually(t, "the revoked client reads no more", func() bool { return !works(s) })
}

func TestAPeerThatWasRefusedIsAskedForBlocksOnceItHasJoined(t *testing.T) {
	testnet.Run(t, fenced(), func(t *testing.T, n *testnet.Net) {
		n.Must(n.Authority.SetPrivate(true))
		n.Grow(3, 0, "")
		exchange := func(h host.Host, held ...blocks.Block) *bitswap.Bitswap {
			store := blockstore.NewBlockstore(dssync.MutexWrap(datastore.NewMapDatastore()))
			n.Must(store.PutMany(t.Context(), held))
			return bitswap.New(t.Context(), bsnet.NewFromIpfsHost(h), nil, store, bitswap.WithClientOption(bsclient.BroadcastControlEnable(false)))
		}
		block, h := blocks.NewBlock([]byte("a newcomer's")), unfenced(n)
		reader, giver := exchange(n.Members[0].Host), exchange(h, block)
		defer reader.Close()
		defer giver.Close()
		gets := func() bool {
			ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
			defer cancel()
			_, err := reader.GetBlock(ctx, block.Cid())
			return err == nil
		}
		n.Must(frame.Dial(t.Context(), h, *host.InfoFromHost(n.Members[0].Host)))
		if gets() {
			t.Fatal("a stranger was asked")
		}
		n.Start(h, n.Enrol(h, authority.Terms{}), light.Options{})
		if !gets() {
			t.Error("the new member is not asked")
		}
	})
}
