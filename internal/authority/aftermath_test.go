package authority_test

import (
	"context"
	"io"
	"slices"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/host"

	"github.com/skipstone-net/skipstone/internal/authority"
	"github.com/skipstone-net/skipstone/internal/base/clock"
	"github.com/skipstone-net/skipstone/internal/base/frame"
	"github.com/skipstone-net/skipstone/internal/lab/light"
	"github.com/skipstone-net/skipstone/internal/lab/testnet"
	"github.com/skipstone-net/skipstone/internal/protocol/amendments"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/member"
	"github.com/skipstone-net/skipstone/internal/protocol/wire"
)

// This file is what goes wrong around a rotation or a restore, and long after one.

func govern(t *testing.T, a *authority.Authority, lock bool) *testnet.Stewards {
	stewards := testnet.NewStewards(t, 2, 3)
	return must(stewards, a.Propose(authority.Proposal{Council: &stewards.Council, Lock: lock}))
}

// replace serves an authority that has a new key.
func replace(n *testnet.Net, a *authority.Authority) {
	n.AuthorityHost = n.HostWith(a.Identity())
	n.Serve(a)
}

func enrol(n *testnet.Net, count int) {
	for range count {
		n.Enrol(n.Host(), authority.Terms{})
	}
}

// forge is a certificate for h, by a key that is no longer the authority's.
func forge(key crypto.PrivKey, h host.Host, like cert.Certificate) *cert.Certificate {
	like.PublicKey, like.Issued, like.Expires = h.Peerstore().PubKey(h.ID()), time.Now(), time.Now().AddDate(1, 0, 0)
	return must(cert.SignCertificate(key, like))
}

// idle keeps one stream open, says nothing on it, and replaces it before it times out.
func idle(ctx context.Context, from, to host.Host) {
	for ctx.Err() == nil {
		s, err := frame.Open(ctx, from, *host.InfoFromHost(to), wire.AmendmentsProtocol)
		if err != nil {
			clock.Sleep(ctx, testnet.Latency)
			continue
		}
		timer := time.AfterFunc(amendments.Timeout-time.Second, func() { _ = s.Reset() })
		_, _ = io.Copy(io.Discard, s)
		timer.Stop()
		_ = s.Reset()
	}
}

// across runs a network twice, with days between in which nothing runs. Hosts get the same
// identities in both, in the order in which they are made.
func across(t *testing.T, days int, before, after func(*testing.T, *testnet.Net)) {
	cfg := testnet.Config{Authority: must(authority.Init(t.TempDir(), cert.DefaultParams(), authority.Settings{Listen: testnet.AuthorityAddrs}))}
	testnet.Run(t, cfg, func(t *testing.T, n *testnet.Net) {
		before(t, n)
		cfg.Start = time.Now().AddDate(0, 0, days)
	})
	testnet.Run(t, cfg, after)
}

func TestIdleStrangersDoNotKeepARotationFromMembers(t *testing.T) {
	for name, strangers := range map[string]int{"with 16": 16, "with more than there is room for": 280} {
		t.Run(name, func(t *testing.T) {
			testnet.Run(t, testnet.Config{}, func(t *testing.T, n *testnet.Net) {
				stewards := govern(t, n.Authority, false)
				n.Grow(2, 0, "")
				safe := restored(n, n.Authority)
				ctx, stop := context.WithCancel(t.Context())
				defer stop()
				for range strangers {
					h := n.Host()
					for _, m := range n.Members {
						go idle(ctx, h, m.Host)
					}
					time.Sleep(time.Second / time.Duration(strangers))
				}
				stewards.Enact(safe, authority.Proposal{Stolen: true})
				defer must(safe.Serve(n.HostWith(safe.Identity()))).Close() // the thief's server is left alone
				time.Sleep(3 * time.Second)
				behind := slices.DeleteFunc(slices.Clone(n.Members), func(m *light.Member) bool { return m.Node.Charter().Authority() == safe.Charter().Authority() })
				if len(behind) > 0 {
					t.Errorf("three seconds after the rotation, %d of %d members still obey the stolen key", len(behind), len(n.Members))
				}
			})
		})
	}
}

func TestAStolenKeyCannotBringBackOneRevokedAfterTheRotation(t *testing.T) {
	var stolen crypto.PrivKey
	var c *member.Credential
	across(t, 11, func(t *testing.T, n *testnet.Net) {
		stewards := govern(t, n.Authority, false)
		stolen, c = n.Authority.Identity(), n.Enrol(n.Host(), authority.Terms{})
		enrol(n, 4)
		stewards.Enact(n.Authority, authority.Proposal{Stolen: true})
		n.Must(n.Authority.Revoke(c.Certificate.Peer))
	}, func(t *testing.T, n *testnet.Net) {
		h := n.Host()
		n.Must(n.Authority.Revoke(n.Host().ID()))
		n.Grow(3, 0, "")
		honest := n.Members[0].Node
		c.Certificate, c.Contacts = forge(stolen, h, *c.Certificate), []cert.Contact{honest.Self()}
		n.Start(h, must(c.Under(n.Authority.Charter())), light.Options{})
		time.Sleep(time.Minute)
		if table, _ := honest.Table(); slices.ContainsFunc(table.Neighbours(), func(c *cert.Certificate) bool { return c.Peer == h.ID() }) {
			t.Error("a peer that the new authority has revoked is a neighbour again, by a certificate of the stolen key")
		}
	})
}

func TestARetiredKeyAdmitsNobodyAfterARestore(t *testing.T) {
	var retired crypto.PrivKey
	across(t, 365, func(t *testing.T, n *testnet.Net) {
		retired = n.Authority.Identity()
		govern(t, n.Authority, false).Enact(n.Authority, authority.Proposal{Rotate: true})
	}, func(t *testing.T, n *testnet.Net) {
		victim, h := n.Host(), n.Host()
		c := n.Enrol(victim, authority.Terms{})
		n.Serve(restored(n, n.Authority))
		time.Sleep(time.Minute)

		forged := *c
		forged.Certificate = forge(retired, h, *c.Certificate)
		_, _ = forged.CheckIn(t.Context(), h, nil)
		if slices.ContainsFunc(must(n.Authority.Members()), func(c *cert.Certificate) bool { return c.Peer == h.ID() }) {
			t.Error("the old key has admitted a stranger a year after the rotation")
		}
		if _, err := c.CheckIn(t.Context(), victim, nil); err != nil {
			t.Errorf("the slot's holder: %v", err)
		}
	})
}

func TestTheFirstKeyAloneCannotFork(t *testing.T) {
	testnet.Run(t, testnet.Config{}, func(t *testing.T, n *testnet.Net) {
		founding, stolen := n.Authority.Charter(), n.Authority.Identity()
		stewards := govern(t, n.Authority, false)
		n.Authority = restored(n, n.Authority)
		stewards.Enact(n.Authority, authority.Proposal{Stolen: true})
		replace(n, n.Authority)
		member, stranger := n.Add(authority.Terms{}), n.Host()

		draft := must(founding.Draft(cert.Amendment{Time: time.Now(), Council: &testnet.NewStewards(t, 1, 1).Council}))
		caller := amendments.Caller{Charter: must(founding.Amend(draft.With(must(stolen.Sign(draft.Message())))))}
		for _, h := range []host.Host{n.AuthorityHost, member.Host} {
			_, _ = caller.Call(t.Context(), stranger, *host.InfoFromHost(h))
		}
		time.Sleep(time.Second)
		if fork := must(n.Authority.Census()).Fork; fork != nil {
			t.Errorf("the authority keeps, in place of any real fork: %v", fork)
		}
		if fork := member.Node.Status().Fork; fork != nil {
			t.Errorf("a member keeps, in place of any real fork: %v", fork)
		}
	})
}

func TestApplyingARotationDoesNotMakeAPrivateNetworkPublic(t *testing.T) {
	testnet.Run(t, testnet.Config{}, func(t *testing.T, n *testnet.Net) {
		stewards := govern(t, n.Authority, false)
		safe := restored(n, n.Authority)
		n.Must(safe.Propose(authority.Proposal{Stolen: true}))
		signatures := stewards.Sign(safe)
		n.Must(safe.SetPrivate(true))
		if must(safe.Apply(signatures, false)); !must(safe.Census()).Private {
			t.Error("the network was private before apply, and is public after it")
		}
	})
}

// The stewards have signed for one slot, and sign for no other.
func TestALockedNetworkTakesAPeerBack(t *testing.T) {
	for name, lose := range map[string]func(*testnet.Net, *testnet.Stewards, host.Host){
		"that joined after the backup of a theft": func(n *testnet.Net, s *testnet.Stewards, h host.Host) {
			safe := restored(n, n.Authority)
			admit(n, s, h, authority.Terms{})
			s.Enact(safe, authority.Proposal{Stolen: true})
			replace(n, safe)
		},
		"that was declined before a new register": func(n *testnet.Net, s *testnet.Stewards, h host.Host) {
			_, _ = member.Join(n.T.Context(), h, must(n.Authority.Invite(authority.Terms{})))
			s.Sign(n.Authority)
			must(n.Authority.Decline(h.ID().String()))
			s.Enact(n.Authority, authority.Proposal{Lock: true})
		},
		"that has been a client in between": func(n *testnet.Net, s *testnet.Stewards, h host.Host) {
			n.Must(admit(n, s, h, authority.Terms{}).Leave(n.T.Context(), h))
			n.Must(admit(n, s, h, authority.Terms{Client: true}).Leave(n.T.Context(), h))
		},
	} {
		t.Run(name, func(t *testing.T) {
			testnet.Run(t, testnet.Config{}, func(t *testing.T, n *testnet.Net) {
				enrol(n, 33) // so that a new draw seldom gives the same slot
				stewards, h := govern(t, n.Authority, true), n.Host()
				lose(n, stewards, h)
				admit(n, stewards, h, authority.Terms{})
			})
		})
	}
}

func TestARestoreTakesBackWhoeverChecksInUnderALaterRegister(t *testing.T) {
	t.Run("one approved under it", func(t *testing.T) {
		testnet.Run(t, testnet.Config{}, func(t *testing.T, n *testnet.Net) {
			stewards, h := govern(t, n.Authority, true), n.Host()
			earlier := restored(n, n.Authority)
			stewards.Enact(n.Authority, authority.Proposal{Lock: true})
			c := admit(n, stewards, h, authority.Terms{})
			n.Serve(earlier)
			_, _ = c.CheckIn(t.Context(), h, nil)
			if _, err := c.CheckIn(t.Context(), h, nil); err != nil {
				t.Error(err)
			}
		})
	})
	t.Run("one that the backup has as a client", func(t *testing.T) {
		testnet.Run(t, testnet.Config{}, func(t *testing.T, n *testnet.Net) {
			stewards, h, first := govern(t, n.Authority, true), n.Host(), n.Host()
			other := admit(n, stewards, first, authority.Terms{})
			admit(n, stewards, h, authority.Terms{Client: true})
			earlier := restored(n, n.Authority)
			c := admit(n, stewards, h, authority.Terms{})
			stewards.Enact(n.Authority, authority.Proposal{Lock: true})
			other, c = must(other.CheckIn(t.Context(), first, nil)), must(c.CheckIn(t.Context(), h, nil))
			n.Serve(earlier)
			must(other.CheckIn(t.Context(), first, nil))
			if _, err := c.CheckIn(t.Context(), h, nil); err != nil {
				t.Error(err)
			}
		})
	})
}

func TestTheRunbookWorksOnABackupFromBeforeARotation(t *testing.T) {
	testnet.Run(t, testnet.Config{}, func(t *testing.T, n *testnet.Net) {
		stewards, h := govern(t, n.Authority, false), n.Host()
		n.Enrol(h, authority.Terms{})
		safe := restored(n, n.Authority)
		n.Must(n.Authority.Propose(authority.Proposal{Rotate: true}))
		must(safe.Apply(stewards.Sign(n.Authority), false))
		if err := safe.Revoke(h.ID()); err != nil {
			t.Errorf("revoking one that does not belong: %v", err)
		}
		if err := safe.SetPrivate(true); err != nil {
			t.Errorf("setting private: %v", err)
		}
		stewards.Enact(safe, authority.Proposal{Stolen: true})
		replace(n, safe)
		if c := n.Enrol(n.Host(), authority.Terms{}); !c.Policy.Private() {
			t.Error("the new key has not signed what the operator chose")
		}
		awaitRevoked(n, h.ID())
	})
}
