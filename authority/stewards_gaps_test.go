package authority_test

import (
	"bytes"
	"context"
	"errors"
	"io"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/host"
	ma "github.com/multiformats/go-multiaddr"

	"github.com/skipstone-net/skipstone/authority"
	"github.com/skipstone-net/skipstone/authority/cert"
	"github.com/skipstone-net/skipstone/internal/base/clock"
	"github.com/skipstone-net/skipstone/internal/base/frame"
	"github.com/skipstone-net/skipstone/internal/lab/etcdtest"
	"github.com/skipstone-net/skipstone/internal/lab/light"
	"github.com/skipstone-net/skipstone/internal/lab/testnet"
	"github.com/skipstone-net/skipstone/internal/protocol/amendments"
	"github.com/skipstone-net/skipstone/internal/protocol/steward"
	"github.com/skipstone-net/skipstone/internal/protocol/wire"
)

// gapStewards are three honest ones, with a quorum of two.
type gapStewards struct {
	t       *testing.T
	paths   []string
	council cert.Council
}

func gapNewStewards(t *testing.T) *gapStewards {
	s := &gapStewards{t: t, council: cert.Council{Quorum: 2}}
	for range 3 {
		path := filepath.Join(t.TempDir(), "key")
		s.paths, s.council.Stewards = append(s.paths, path), append(s.council.Stewards, cert.Steward{Key: must(steward.NewKey(path)).Public()})
	}
	return s
}

func gapGovern(t *testing.T, a *authority.Authority, lock bool) *gapStewards {
	s := gapNewStewards(t)
	must(a, a.Propose(authority.Proposal{Council: &s.council, Lock: lock}))
	return s
}

// sign asks each steward in turn until a quorum has signed all that is pending.
func (s *gapStewards) sign(a *authority.Authority) (text string, refusal error) {
	for _, pending := range must(a.Pending()) {
		signed := 0
		for _, path := range s.paths {
			if signed == s.council.Quorum {
				break
			}
			session := must(steward.Open(path))
			if _, err := session.Consider(must(steward.ParseRequests(pending.Text))[0]); err != nil {
				refusal = err
			} else {
				text, signed = text+strings.Join(must(session.Commit()), "\n")+"\n", signed+1
			}
			must(session, session.Close())
		}
		if signed < s.council.Quorum {
			return "", refusal
		}
	}
	return text, nil
}

// amend returns the signatures.
func (s *gapStewards) amend(a *authority.Authority, p authority.Proposal) string {
	must(a, a.Propose(p))
	signatures := must(s.sign(a))
	must(a.Apply(signatures, false))
	return signatures
}

// admit takes a peer into a locked network.
func (s *gapStewards) admit(n *testnet.Net, h host.Host, terms authority.Terms) (*authority.Credential, error) {
	invitation := must(n.Authority.Invite(terms))
	if c, err := authority.Join(s.t.Context(), h, invitation); !errors.Is(err, authority.ErrAwaiting) {
		return c, err
	}
	signatures, err := s.sign(n.Authority)
	if err != nil {
		return nil, err
	}
	must(n.Authority.Apply(signatures, false))
	return authority.Join(s.t.Context(), h, invitation)
}

func gapBackUp(n *testnet.Net) (restore func() *authority.Authority) {
	var backup bytes.Buffer
	n.Must(n.Authority.Backup(&backup))
	return func() *authority.Authority { return must(authority.Restore(n.T.TempDir(), &backup, false)) }
}

// gapServe serves an authority that has a new key.
func gapServe(n *testnet.Net, a *authority.Authority) {
	n.AuthorityHost = n.HostWith(a.Identity())
	n.Serve(a)
}

func gapEnrol(n *testnet.Net, count int) {
	for range count {
		n.Enrol(n.Host(), authority.Terms{})
	}
}

// gapForge is a certificate for h, by a key that is no longer the authority's.
func gapForge(key crypto.PrivKey, h host.Host, like cert.Certificate) *cert.Certificate {
	like.PublicKey, like.Issued, like.Expires = h.Peerstore().PubKey(h.ID()), time.Now(), time.Now().AddDate(1, 0, 0)
	return must(cert.SignCertificate(key, like))
}

// gapIdle keeps one stream open, says nothing on it, and replaces it before it times out.
func gapIdle(ctx context.Context, from, to host.Host) {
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

// gapAcross runs a network twice, with days between in which nothing runs. Hosts get the same
// identities in both, in the order in which they are made.
func gapAcross(t *testing.T, days int, before, after func(*testing.T, *testnet.Net)) {
	cfg := testnet.Config{Authority: must(authority.Init(t.TempDir(), cert.DefaultParams(), authority.Settings{Listen: testnet.AuthorityAddrs}))}
	testnet.Run(t, cfg, func(t *testing.T, n *testnet.Net) {
		before(t, n)
		cfg.Start = time.Now().AddDate(0, 0, days)
	})
	testnet.Run(t, cfg, after)
}

func TestIdleStrangersDoNotKeepARotationFromMembers(t *testing.T) {
	for name, strangers := range map[string]int{"with none": 0, "with 16": 16} {
		t.Run(name, func(t *testing.T) {
			testnet.Run(t, testnet.Config{}, func(t *testing.T, n *testnet.Net) {
				stewards := gapGovern(t, n.Authority, false)
				n.Grow(4, 0, "")
				safe := gapBackUp(n)()
				ctx, stop := context.WithCancel(t.Context())
				defer stop()
				for range strangers {
					h := n.Host()
					for _, m := range n.Members {
						go gapIdle(ctx, h, m.Host)
					}
					time.Sleep(600 * time.Millisecond)
				}
				stewards.amend(safe, authority.Proposal{Stolen: true})
				defer must(safe.Serve(n.HostWith(safe.Identity()))).Close() // the thief's server is left alone
				time.Sleep(10 * time.Minute)
				behind := slices.DeleteFunc(slices.Clone(n.Members), func(m *light.Member) bool { return m.Node.Charter().Authority() == safe.Charter().Authority() })
				if len(behind) > 0 {
					t.Errorf("ten minutes after the rotation, %d of %d members still obey the stolen key", len(behind), len(n.Members))
				}
			})
		})
	}
}

func TestAStolenKeyCannotBringBackOneRevokedAfterTheRotation(t *testing.T) {
	var stolen crypto.PrivKey
	var c *authority.Credential
	gapAcross(t, 11, func(t *testing.T, n *testnet.Net) {
		stewards := gapGovern(t, n.Authority, false)
		stolen, c = n.Authority.Identity(), n.Enrol(n.Host(), authority.Terms{})
		gapEnrol(n, 4)
		stewards.amend(n.Authority, authority.Proposal{Stolen: true})
		n.Must(n.Authority.Revoke(c.Certificate.Peer))
	}, func(t *testing.T, n *testnet.Net) {
		h := n.Host()
		n.Must(n.Authority.Revoke(n.Host().ID())) // any revocation prunes the list
		n.Grow(3, 0, "")
		honest := n.Members[0].Node
		c.Certificate, c.Contacts = gapForge(stolen, h, *c.Certificate), []cert.Contact{honest.Self()}
		n.Start(h, must(c.Under(n.Authority.Charter())), light.Options{})
		time.Sleep(time.Minute)
		if table, _ := honest.Table(); slices.ContainsFunc(table.Neighbours(), func(c *cert.Certificate) bool { return c.Peer == h.ID() }) {
			t.Error("a peer that the new authority has revoked is a neighbour again, by a certificate of the stolen key")
		}
	})
}

func TestARetiredKeyAdmitsNobodyAfterARestore(t *testing.T) {
	var retired crypto.PrivKey
	gapAcross(t, 365, func(t *testing.T, n *testnet.Net) {
		retired = n.Authority.Identity()
		gapGovern(t, n.Authority, false).amend(n.Authority, authority.Proposal{Rotate: true})
	}, func(t *testing.T, n *testnet.Net) {
		victim, h := n.Host(), n.Host()
		c := n.Enrol(victim, authority.Terms{})
		n.Serve(gapBackUp(n)())
		time.Sleep(time.Minute)

		forged := *c
		forged.Certificate = gapForge(retired, h, *c.Certificate)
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
		stewards := gapGovern(t, n.Authority, false)
		stewards.amend(n.Authority, authority.Proposal{Stolen: true})
		gapServe(n, n.Authority)
		member, stranger := n.Add(authority.Terms{}), n.Host()

		draft := must(founding.Draft(cert.Amendment{Time: time.Now(), Council: &gapNewStewards(t).council}))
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
		stewards := gapGovern(t, n.Authority, false)
		safe := gapBackUp(n)()
		n.Must(safe.Propose(authority.Proposal{Stolen: true}))
		signatures := must(stewards.sign(safe))
		if safe.SetPrivate(true) != nil {
			return
		}
		if _, err := safe.Apply(signatures, false); err == nil && !must(safe.Census()).Private {
			t.Error("the network was private before apply, and is public after it")
		}
	})
}

// The stewards have signed for one slot, and sign for no other.
func TestALockedNetworkTakesAPeerBack(t *testing.T) {
	for name, lose := range map[string]func(*testnet.Net, *gapStewards, host.Host){
		"that joined after the backup of a theft": func(n *testnet.Net, s *gapStewards, h host.Host) {
			safe := gapBackUp(n)()
			must(s.admit(n, h, authority.Terms{}))
			s.amend(safe, authority.Proposal{Stolen: true})
			gapServe(n, safe)
		},
		"that was declined before a new register": func(n *testnet.Net, s *gapStewards, h host.Host) {
			_, _ = authority.Join(n.T.Context(), h, must(n.Authority.Invite(authority.Terms{})))
			must(s.sign(n.Authority))
			must(n.Authority.Decline(h.ID().String()))
			s.amend(n.Authority, authority.Proposal{Lock: true})
		},
		"that has been a client in between": func(n *testnet.Net, s *gapStewards, h host.Host) {
			n.Must(must(s.admit(n, h, authority.Terms{})).Leave(n.T.Context(), h))
			n.Must(must(s.admit(n, h, authority.Terms{Client: true})).Leave(n.T.Context(), h))
		},
	} {
		t.Run(name, func(t *testing.T) {
			testnet.Run(t, testnet.Config{}, func(t *testing.T, n *testnet.Net) {
				gapEnrol(n, 33) // so that a new draw seldom gives the same slot
				stewards, h := gapGovern(t, n.Authority, true), n.Host()
				lose(n, stewards, h)
				if _, err := stewards.admit(n, h, authority.Terms{}); err != nil {
					t.Error(err)
				}
			})
		})
	}
}

func TestARestoreTakesBackWhoeverChecksInUnderALaterRegister(t *testing.T) {
	t.Run("one approved under it", func(t *testing.T) {
		testnet.Run(t, testnet.Config{}, func(t *testing.T, n *testnet.Net) {
			stewards, h := gapGovern(t, n.Authority, true), n.Host()
			restore := gapBackUp(n)
			stewards.amend(n.Authority, authority.Proposal{Lock: true})
			c := must(stewards.admit(n, h, authority.Terms{}))
			n.Serve(restore())
			_, _ = c.CheckIn(t.Context(), h, nil)
			if _, err := c.CheckIn(t.Context(), h, nil); err != nil {
				t.Error(err)
			}
		})
	})
	t.Run("one that the backup has as a client", func(t *testing.T) {
		testnet.Run(t, testnet.Config{}, func(t *testing.T, n *testnet.Net) {
			stewards, h, first := gapGovern(t, n.Authority, true), n.Host(), n.Host()
			other := must(stewards.admit(n, first, authority.Terms{}))
			must(stewards.admit(n, h, authority.Terms{Client: true}))
			restore := gapBackUp(n)
			c := must(stewards.admit(n, h, authority.Terms{}))
			stewards.amend(n.Authority, authority.Proposal{Lock: true})
			other, c = must(other.CheckIn(t.Context(), first, nil)), must(c.CheckIn(t.Context(), h, nil))
			n.Serve(restore())
			must(other.CheckIn(t.Context(), first, nil))
			if _, err := c.CheckIn(t.Context(), h, nil); err != nil {
				t.Error(err)
			}
		})
	})
}

func TestTheRunbookWorksOnABackupFromBeforeARotation(t *testing.T) {
	testnet.Run(t, testnet.Config{}, func(t *testing.T, n *testnet.Net) {
		stewards, h := gapGovern(t, n.Authority, false), n.Host()
		n.Enrol(h, authority.Terms{})
		safe := gapBackUp(n)()
		must(safe.Apply(stewards.amend(n.Authority, authority.Proposal{Rotate: true}), false))
		if err := safe.Revoke(h.ID()); err != nil {
			t.Errorf("revoking one that does not belong: %v", err)
		}
		if err := safe.SetPrivate(true); err != nil {
			t.Errorf("setting private: %v", err)
		}
	})
}

func TestABackupFromAnyServerHasTheKey(t *testing.T) {
	at := func() authority.Settings {
		return authority.Settings{Listen: []ma.Multiaddr{ma.StringCast("/ip4/127.0.0.1/tcp/0")}}
	}
	cluster, dirs := etcdtest.Start(t, 1), []string{t.TempDir(), t.TempDir()}
	first := must(authority.Init(dirs[0], cert.DefaultParams(), at()))
	defer first.Close()
	stewards := gapGovern(t, first, false)
	must(first, authority.Replicate(dirs[0], authority.Etcd{Endpoints: cluster.Clients}))
	must(first.AddServer(dirs[1], at()))
	stewards.amend(first, authority.Proposal{Rotate: true})

	second := must(authority.Open(dirs[1]))
	defer second.Close()
	var backup bytes.Buffer
	if second.Backup(&backup) == nil && must(authority.Restore(t.TempDir(), &backup, true)).Identity() == nil {
		t.Errorf("a backup without the authority's key was made with no error, and all servers count it: backed up at %v", must(first.Census()).BackedUp)
	}
}
