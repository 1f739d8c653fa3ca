package authority_test

import (
	"bytes"
	"fmt"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/crypto"

	"github.com/skipstone-net/skipstone/byzskip"
	"github.com/skipstone-net/skipstone/internal/authority"
	"github.com/skipstone-net/skipstone/internal/lab/light"
	"github.com/skipstone-net/skipstone/internal/lab/rig"
	"github.com/skipstone-net/skipstone/internal/lab/testnet"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/member"
)

// All of its neighbours are honest, running, and know of the revocation.
func TestOneWhoWasAwayHearsOfARevocationFromBeforeAPlannedRotation(t *testing.T) {
	for _, restarted := range []bool{false, true} {
		t.Run(fmt.Sprint("the others have restarted: ", restarted), func(t *testing.T) {
			testnet.Run(t, privately(t), func(t *testing.T, n *testnet.Net) {
				stewards, a := govern(t, n.Authority, false), n.Authority
				var others []*saver
				for range 4 {
					others = append(others, addSaver(n))
				}
				away, h := addSaver(n), bare(n)
				c := n.Enrol(h, authority.Terms{})
				time.Sleep(time.Minute)
				away.stop()
				n.Must(a.Revoke(h.ID()))
				time.Sleep(2 * time.Minute)
				n.Isolate(n.AuthorityHost.ID())
				stewards.Enact(a, authority.Proposal{Rotate: true})
				tell(n, a.Charter(), others[0].Member)
				awaitAmendment(n, 2)
				for _, m := range others {
					if restarted {
						m.stop()
						m.start()
					}
				}
				away.start()
				time.Sleep(10 * time.Minute)
				n.Start(h, must(c.Under(a.Charter())), light.Options{})
				if echoed(h, others[0].Host) {
					t.Error("one who was there serves the revoked peer")
				}
				if echoed(h, away.Host) {
					t.Error("ten minutes after its start, among honest members who know better, it serves the revoked peer")
				}
			})
		})
	}
}

// As with `ipfs skipstone join`, and the daemon later.
func TestANewcomerKnowsWhoWasRevokedBeforeItJoined(t *testing.T) {
	testnet.Run(t, privately(t), func(t *testing.T, n *testnet.Net) {
		h := bare(n)
		c := n.Enrol(h, authority.Terms{})
		n.Must(n.Authority.Revoke(h.ID()))
		time.Sleep(time.Hour)
		path, options := saving(t)
		newcomer := n.Host()
		n.Must(n.Enrol(newcomer, authority.Terms{}).Save(path))
		n.Isolate(n.AuthorityHost.ID())
		n.Start(newcomer, must(member.LoadCredential(path)), options)
		n.Start(h, c, light.Options{})
		if echoed(h, newcomer) {
			t.Error("it serves a peer that was revoked an hour before it joined")
		}
	})
}

// The lost machine's clock was two hours fast, or the spare's is two hours slow. Hosts get the same
// identities in each run.
func TestARevocationSpreadsAfterARestoreOnASlowerClock(t *testing.T) {
	cfg, dir := privately(t), t.TempDir()
	var spare *authority.Authority
	var victim *member.Credential
	key, _, _ := crypto.GenerateEd25519Key(nil)
	path := func(i int) string { return filepath.Join(dir, fmt.Sprint(i), "credential.json") }
	startAll := func(n *testnet.Net) {
		for i := range 3 {
			n.Start(n.Host(), must(member.LoadCredential(path(i))), light.Options{Node: []byzskip.Option{byzskip.WithCredentialFile(path(i))}})
		}
		time.Sleep(2 * time.Minute)
	}
	spareDir := t.TempDir()
	var began time.Time
	testnet.Run(t, cfg, func(t *testing.T, n *testnet.Net) {
		for i := range 3 {
			n.Must(os.MkdirAll(filepath.Dir(path(i)), 0o700))
			n.Must(n.Enrol(n.Host(), authority.Terms{}).Save(path(i)))
		}
		victim = n.Enrol(n.HostWith(key), authority.Terms{})
		var backup bytes.Buffer
		n.Must(n.Authority.Backup(&backup))
		spare, began = must(authority.Restore(spareDir, &backup, false)), time.Now()
	})
	cfg.Start = began.Add(3 * time.Hour)
	testnet.Run(t, cfg, func(_ *testing.T, n *testnet.Net) { startAll(n) })
	cfg.Start, cfg.Authority = began.Add(time.Hour), spare
	testnet.Run(t, cfg, func(t *testing.T, n *testnet.Net) {
		startAll(n)
		h := n.HostWith(key)
		n.Start(h, victim, light.Options{})
		if !echoed(h, n.Members[0].Host) {
			t.Fatal("a member is not served")
		}
		n.Must(n.Authority.Revoke(h.ID()))
		for _, wait := range []time.Duration{time.Minute, 5 * time.Hour} {
			time.Sleep(wait)
			if echoed(h, n.Members[0].Host) {
				s := n.Members[0].Node.Status()
				t.Errorf("after another %v the revoked peer is still served; the member's status: %v, %v", wait, s.Err, s.AuthorityErr)
			}
		}
	})
}

// The thief has written times into a member's certificate, and that member later leaves.
func TestAThiefsTimesDoNotOutlastTheRotation(t *testing.T) {
	testnet.Run(t, privately(t), func(t *testing.T, n *testnet.Net) {
		stewards, stolen := govern(t, n.Authority, false), n.Authority.Identity()
		n.Grow(3, 0, "")
		honest, h := n.Members[0], bare(n)
		c := n.Enrol(h, authority.Terms{})
		safe, forged, extended := restored(n, n.Authority), *c, *c.Certificate
		extended.Issued, extended.Expires = time.Now().Add(1e5*time.Hour), time.Now().Add(2e5*time.Hour)
		forged.Certificate = must(cert.SignCertificate(stolen, extended))
		n.Isolate(n.AuthorityHost.ID())
		friend := n.Start(h, &forged, light.Options{})
		time.Sleep(time.Minute)
		if !echoed(h, honest.Host) {
			t.Fatal("it is not served to begin with")
		}
		n.Stop(friend)

		stewards.Enact(safe, authority.Proposal{Stolen: true})
		replace(n, safe)
		renewed(n)
		n.Must(must(c.Under(safe.Charter())).Leave(t.Context(), h))
		time.Sleep(20 * time.Minute)
		if isMember(n, h.ID()) {
			t.Fatal("it has not left")
		}
		if echoed(h, honest.Host) {
			t.Error("20 minutes after it has left, it is served by the stolen key's certificate")
		}
	})
}

func TestOneWhoWasAwayHearsOfARevocationAfterARestore(t *testing.T) {
	testnet.Run(t, privately(t), func(t *testing.T, n *testnet.Net) {
		n.Grow(3, 0, "")
		away, h := addSaver(n), bare(n)
		c := n.Enrol(h, authority.Terms{})
		backup := restored(n, n.Authority)
		away.stop()
		n.Must(n.Authority.Revoke(h.ID()))
		time.Sleep(time.Minute)
		n.Serve(backup)
		time.Sleep(2 * time.Minute)
		away.start()
		time.Sleep(time.Minute)
		n.Start(h, c, light.Options{})
		rig.Equal(t, "it is served by one who was there", echoed(h, n.Members[0].Host), false)
		rig.Equal(t, "it is served by the one who was away", echoed(h, away.Host), false)
	})
}
