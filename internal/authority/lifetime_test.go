package authority_test

import (
	"bytes"
	"crypto/ed25519"
	"slices"
	"testing"
	"time"

	"github.com/skipstone-net/skipstone/internal/authority"
	"github.com/skipstone-net/skipstone/internal/lab/rig"
	"github.com/skipstone-net/skipstone/internal/lab/testnet"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/member"
	"github.com/skipstone-net/skipstone/internal/protocol/sealed"
	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

const day = 24 * time.Hour

func setLifetime(n *testnet.Net, lifetime time.Duration) {
	s := must(n.Authority.Settings())
	s.CertificateLifetime = lifetime
	n.Must(n.Authority.Configure(s))
}

// brief makes days pass in minutes.
func brief(lifetime time.Duration) testnet.Config {
	return testnet.Config{Params: cert.Params{K: 2, Alphabet: 2, Epoch: time.Minute}, Settings: authority.Settings{CertificateLifetime: lifetime}}
}

func TestACheckInAlwaysLeavesFourWeeks(t *testing.T) {
	cfg := testnet.Config{Authority: must(authority.Init(t.TempDir(), cert.DefaultParams(), authority.Settings{Listen: testnet.AuthorityAddrs}))}
	var c *member.Credential
	for _, away := range []time.Duration{0, 20 * time.Hour, 5 * time.Hour, 8 * day, 16 * day} {
		if c != nil {
			cfg.Start = cfg.Start.Add(away)
		}
		testnet.Run(t, cfg, func(t *testing.T, n *testnet.Net) {
			h := n.Host() // the same identity in each run
			if c == nil {
				c = n.Enrol(h, authority.Terms{})
			}
			old := c.Certificate
			c = must(c.CheckIn(t.Context(), h, nil))
			rig.Equal(t, "it is renewed", c.Certificate.Issued.After(old.Issued), time.Since(old.Issued) > day)
			if left := time.Until(c.Certificate.Expires); left < 34*day {
				t.Errorf("after %v, a check-in leaves %v", away, left)
			}
			cfg.Start = time.Now()
		})
	}
}

func TestAChangedLifetimeTakesEffectAtTheNextCheckIn(t *testing.T) {
	testnet.Run(t, testnet.Config{}, func(t *testing.T, n *testnet.Net) {
		m := n.Add(authority.Terms{})
		for _, lifetime := range []time.Duration{60 * day, 3 * day} {
			setLifetime(n, lifetime)
			time.Sleep(member.CheckInInterval + time.Second)
			self := m.Node.Self()
			rig.Equal(t, "the lifetime", self.Expires.Sub(self.Issued), lifetime)
			time.Sleep(member.CheckInInterval)
			rig.Equal(t, "it is renewed only once", m.Node.Self().Issued, self.Issued)
		}
	})
}

func TestAShortenedLifetimeFreesNoSlotAndDropsNoRevocationEarly(t *testing.T) {
	var revoked *cert.Certificate
	across(t, 10, func(t *testing.T, n *testnet.Net) {
		h := n.Host()
		c := n.Enrol(h, authority.Terms{Org: "gone"}) // or the second run's first invitation, which is the same, would inherit
		revoked = c.Certificate
		setLifetime(n, time.Hour)
		must(c.CheckIn(t.Context(), h, nil))
		n.Must(n.Authority.Revoke(h.ID()))
	}, func(t *testing.T, n *testnet.Net) {
		n.Host() // the revoked one's
		other := n.Enrol(n.Host(), authority.Terms{}).Certificate
		n.Must(n.Authority.Revoke(other.Peer))
		c := n.Enrol(n.Host(), authority.Terms{})
		rig.Equal(t, "its slot is given out", other.Key == revoked.Key || c.Certificate.Key == revoked.Key, false)
		awaitRevoked(n, revoked.Peer)
	})
}

func TestAShortenedLifetimeFreesNoNameWhoseKeysAreAbout(t *testing.T) {
	testnet.Run(t, brief(30*time.Minute), func(t *testing.T, n *testnet.Net) {
		r := newRegistrant(n)
		tokens, _ := r.order("a secret")
		rig.Equal(t, "the name", r.register("a", paying(tokens[0])), "registered")
		setLifetime(n, time.Minute)
		rig.Equal(t, "its renewal", r.register("a", nil), "registered")
		time.Sleep(25 * time.Minute)
		rival := ed25519.NewKeyFromSeed(bytes.Repeat([]byte{1}, ed25519.SeedSize))
		got := r.register("a", func(request *pb.Registration, c sealed.Context) {
			request.OwnerKey, request.Signature = rival[ed25519.SeedSize:], ed25519.Sign(rival, slices.Concat(c.Binding, []byte("a")))
			paying(tokens[1])(request, c)
		})
		rig.Equal(t, "another owner has it", got == "registered", false)
	})
}

func TestARecoveryOutlastsTheLongestLifetime(t *testing.T) {
	for name, c := range map[string]struct{ inBackup, later, afterRestore time.Duration }{
		"shortened after the restore": {2 * time.Hour, 2 * time.Hour, time.Minute},
		"lengthened after the backup": {time.Minute, 2 * time.Hour, time.Minute},
	} {
		t.Run(name, func(t *testing.T) {
			testnet.Run(t, brief(c.inBackup), func(t *testing.T, n *testnet.Net) {
				backup := restored(n, n.Authority)
				setLifetime(n, c.later)
				away := n.Enrol(n.Host(), authority.Terms{}).Certificate // in the only slot of the first group
				h := n.Host()
				witness := n.Enrol(h, authority.Terms{Client: true})
				n.Authority = backup
				setLifetime(n, c.afterRestore)
				n.Serve(backup)
				if c.later != c.inBackup {
					must(witness.CheckIn(t.Context(), h, nil))
				}
				time.Sleep(time.Hour)
				rig.Equal(t, "a slot has two holders", n.Enrol(n.Host(), authority.Terms{}).Certificate.Key == away.Key, false)
				time.Sleep(2 * time.Hour)
				rig.Equal(t, "the slot after the recovery", n.Enrol(n.Host(), authority.Terms{}).Certificate.Key, away.Key)
			})
		})
	}
}
