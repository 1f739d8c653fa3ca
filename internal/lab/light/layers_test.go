package light_test

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"testing"
	"time"

	blockformat "github.com/ipfs/go-block-format"
	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"

	"github.com/skipstone-net/skipstone/byzskip"
	"github.com/skipstone-net/skipstone/byzskip/multipath"
	"github.com/skipstone-net/skipstone/internal/authority"
	"github.com/skipstone-net/skipstone/internal/base/frame"
	"github.com/skipstone-net/skipstone/internal/lab/light"
	"github.com/skipstone-net/skipstone/internal/lab/rig"
	"github.com/skipstone-net/skipstone/internal/lab/testnet"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
)

// greetingProtocol stands for Bitswap, which only the fence guards.
const greetingProtocol = "/greeting/1.0.0"

func greeting(h host.Host) host.Host {
	h.SetStreamHandler(greetingProtocol, func(s network.Stream) {
		_, _ = s.Write([]byte("hello"))
		_ = s.Close()
	})
	return h
}

func hearGreeting(r io.Reader) error {
	_, err := io.ReadFull(r, make([]byte, len("hello")))
	return err
}

// A layer is one thing that a member does with another.
type layer func(ctx context.Context, from, to *light.Member) error

var layers = map[string]layer{
	"the fence": func(ctx context.Context, from, to *light.Member) error {
		s, err := frame.Open(ctx, from.Host, *host.InfoFromHost(to.Host), greetingProtocol)
		if err != nil {
			return err
		}
		defer s.Close()
		return hearGreeting(s)
	},
	"messages": func(ctx context.Context, from, to *light.Member) error {
		inbox := to.Node.Subscribe("greetings")
		defer inbox.Close()
		return from.Node.Send(ctx, to.Certificate().Key, "greetings", []byte("hello"))
	},
	"records": func(ctx context.Context, from, to *light.Member) error {
		block := newBlock()
		if err := from.DHT.Provide(ctx, block, true); err != nil {
			return err
		}
		if found := <-to.DHT.FindProvidersAsync(ctx, block, 1); found.ID != from.Host.ID() {
			return errors.New("the provider is not found")
		}
		return nil
	},
	"key agreement": func(ctx context.Context, from, to *light.Member) error {
		ours, err := from.Multipath.Agree(ctx, to.Certificate(), multipath.Terms{})
		if err != nil {
			return err
		}
		theirs, err := to.Multipath.Accept(ctx)
		if err == nil && *ours.Secret != *theirs.Secret {
			return errors.New("the keys differ")
		}
		return err
	},
	"a hidden service": func(ctx context.Context, from, _ *light.Member) error {
		conn, err := from.Anon.DialContext(ctx, "tcp", "archive.skip:80")
		if err != nil {
			return err
		}
		defer conn.Close()
		return hearGreeting(conn)
	},
}

func newBlock() cid.Cid { return blockformat.NewBlock([]byte(time.Now().String())).Cid() }

// try gives a layer a minute.
func (l layer) try(ctx context.Context, from, to *light.Member) error {
	ctx, cancel := context.WithTimeout(ctx, time.Minute)
	defer cancel()
	return l(ctx, from, to)
}

// No layer may keep what the authority has signed beyond the next news: none is restarted here.
func TestEveryLayerFollowsARotationARevocationALeavingAndALock(t *testing.T) {
	cfg := testnet.Config{
		Params:   cert.Params{K: 3, Alphabet: 2},
		Settings: authority.Settings{Neighbourhood: 2},
		Options:  light.Options{Relay: true},
		Wrap:     func(h host.Host) host.Host { return greeting(testnet.Fenced(h)) },
	}
	testnet.Run(t, cfg, func(t *testing.T, n *testnet.Net) {
		n.Must(n.Authority.SetPrivate(true))
		n.Grow(10, 0, "")
		alice, bob, revoked, leaver := n.Members[0], n.Members[1], n.Members[8], n.Members[9]
		offerGreeting(n, bob)
		allKnow := func(what string, knows func(*byzskip.Node) bool) {
			t.Helper()
			n.Eventually("all know of "+what, 5*time.Minute, func(context.Context) bool {
				return !slices.ContainsFunc(n.Members[:8], func(m *light.Member) bool { return !knows(m.Node) })
			})
		}
		works := func(when string, from *light.Member) {
			t.Helper()
			for name, l := range layers {
				n.Eventually(fmt.Sprintf("%s, %s", name, when), 10*time.Minute, func(context.Context) bool {
					return l.try(t.Context(), from, bob) == nil
				})
			}
		}
		shutOut := func(who string, from *light.Member) {
			t.Helper()
			time.Sleep(time.Minute) // in which open connections are to end
			for name, l := range layers {
				if l.try(t.Context(), from, bob) == nil {
					t.Errorf("%s still has %s", who, name)
				}
			}
		}
		works("at first", alice)

		stewards := testnet.NewStewards(t, 2, 3)
		n.Must(n.Authority.Propose(authority.Proposal{Council: &stewards.Council}))
		stewards.Enact(n.Authority, authority.Proposal{Rotate: true})
		n.AuthorityHost = n.HostWith(n.Authority.Identity())
		n.Serve(n.Authority)
		allKnow("the new key", func(node *byzskip.Node) bool { return node.Self().Issuer() == n.AuthorityHost.ID() })
		for _, m := range []*light.Member{alice, revoked, leaver} {
			works("after a rotation", m)
		}

		keepInTheDark(n, revoked.Host)
		n.Must(n.Authority.Revoke(revoked.Host.ID()))
		allKnow("the revocation", func(node *byzskip.Node) bool { return node.Book().Ended(revoked.Certificate()) })
		shutOut("the revoked member", revoked)
		works("after a revocation", alice)

		// It tells only the authority, and runs on.
		n.Must(leaver.Node.Credential().Leave(t.Context(), leaver.Host))
		keepInTheDark(n, leaver.Host)
		allKnow("the leaving", func(node *byzskip.Node) bool { return node.Book().Ended(leaver.Certificate()) })
		shutOut("the member that has left", leaver)
		works("after a leaving", alice)

		// The authority's key alone has certified this one, so it is in no register.
		unlisted := startUnlisted(n)
		rig.Check(t, layers["the fence"].try(t.Context(), unlisted, bob))
		stewards.Enact(n.Authority, authority.Proposal{Lock: true})
		allKnow("the lock", func(node *byzskip.Node) bool { return node.Charter().Locked() })
		shutOut("the member outside the register", unlisted)
		works("after a lock", alice)
	})
}

// keepInTheDark cuts a node off from the authority, so that it is the others who must refuse it.
func keepInTheDark(n *testnet.Net, h host.Host) {
	n.Must(n.Links.UnlinkPeers(h.ID(), n.AuthorityHost.ID()))
	n.Must(n.Links.DisconnectPeers(h.ID(), n.AuthorityHost.ID()))
}

func offerGreeting(n *testnet.Net, m *light.Member) {
	listener, err := m.Anon.Listen(n.T.Context(), "archive")
	n.Must(err)
	go func() {
		for {
			conn, err := listener.Accept()
			if err != nil {
				return
			}
			_, _ = conn.Write([]byte("hello"))
			_ = conn.Close()
		}
	}()
}

// startUnlisted runs a new member that the authority's store knows nothing of.
func startUnlisted(n *testnet.Net) *light.Member {
	like := *n.Members[0].Certificate()
	like.Key = "no slot"
	h, credential := n.Host(), n.Members[0].Node.Credential()
	certificate, err := cert.NewVerifier(credential.Charter).Certificate(n.Certify(h, like).Bytes())
	n.Must(err)
	credential.Certificate = certificate
	keepInTheDark(n, h)
	m, err := light.Start(h, credential, light.Options{Relay: true})
	n.Must(err)
	n.T.Cleanup(func() { _ = m.Stop() })
	n.Must(m.Node.Wait(n.T.Context()))
	return m
}
