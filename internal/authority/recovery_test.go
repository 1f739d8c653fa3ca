package authority_test

import (
	"bytes"
	"context"
	"fmt"
	"testing"
	"time"

	"github.com/skipstone-net/skipstone/internal/authority"
	"github.com/skipstone-net/skipstone/internal/lab/light"
	"github.com/skipstone-net/skipstone/internal/lab/testnet"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/member"
)

func moved(n *testnet.Net, a *authority.Authority) *authority.Authority {
	var backup bytes.Buffer
	n.Must(a.Backup(&backup))
	return must(authority.Restore(n.T.TempDir(), &backup, true))
}

// The status says to revoke a member whose certificate has expired. The settings are the defaults,
// and the backup is minutes old.
func TestAnExpiredPeerThatIsRevokedStaysOutAfterARestore(t *testing.T) {
	cfg := testnet.Config{Authority: must(authority.Init(t.TempDir(), cert.DefaultParams(), authority.Settings{Listen: testnet.AuthorityAddrs}))}
	var c *member.Credential
	testnet.Run(t, cfg, func(t *testing.T, n *testnet.Net) {
		c = n.Enrol(n.Host(), authority.Terms{})
		cfg.Start = time.Now().Add(40 * day)
	})
	testnet.Run(t, cfg, func(t *testing.T, n *testnet.Net) {
		h := n.Host() // the same identity in each run
		witness := n.Add(authority.Terms{})
		backup := restored(n, n.Authority)
		n.Must(n.Authority.Revoke(h.ID()))
		time.Sleep(15 * time.Minute)
		_, err := c.CheckIn(t.Context(), h, nil)
		wantError(t, err, nil, "revoked")

		n.Serve(backup)
		time.Sleep(30 * time.Minute)
		if fresh, err := c.CheckIn(t.Context(), h, nil); err == nil {
			time.Sleep(15 * time.Minute)
			t.Errorf("it has a certificate until %v; a member holds that ended: %v", fresh.Certificate.Expires, witness.Node.Book().Ended(fresh.Certificate))
		}
	})
}

// Nothing happens between the second backup and its restore, as when an authority leaves etcd.
func TestAPlannedMoveDoesNotEndARecovery(t *testing.T) {
	t.Run("invitations", func(t *testing.T) {
		testnet.Run(t, testnet.Config{}, func(t *testing.T, n *testnet.Net) {
			invitation := must(n.Authority.Invite(authority.Terms{}))
			backup := restored(n, n.Authority)
			n.Must(n.Authority.Cancel(invitation.ID()))
			n.Serve(moved(n, backup))
			if _, err := member.Join(t.Context(), n.Host(), invitation); err == nil {
				t.Error("a cancelled invitation admits a stranger")
			}
		})
	})
	t.Run("members", func(t *testing.T) {
		testnet.Run(t, testnet.Config{}, func(t *testing.T, n *testnet.Net) {
			stop, start := bystander(n)
			h, lateHost := n.Host(), n.Host()
			c := n.Enrol(h, authority.Terms{})
			backup := restored(n, n.Authority)
			late := n.Enrol(lateHost, authority.Terms{})
			n.Must(n.Authority.Revoke(h.ID()))
			stop()
			n.Serve(backup)
			time.Sleep(time.Minute)
			n.Serve(moved(n, backup))
			witness := start()
			time.Sleep(30 * time.Minute)
			if fresh, err := c.CheckIn(t.Context(), h, nil); err == nil {
				t.Errorf("the revoked peer checks in; a member holds its certificate ended: %v", witness.Node.Book().Ended(fresh.Certificate))
			}
			if _, err := late.CheckIn(t.Context(), lateHost, nil); err != nil {
				t.Error("one that joined after the first backup:", err)
			}
			for range 2 {
				if n.Enrol(n.Host(), authority.Terms{}).Certificate.Key == late.Certificate.Key {
					t.Error("a slot has two holders")
				}
			}
		})
	})
}

func TestALostPeerThatIsRevokedCannotJoin(t *testing.T) {
	testnet.Run(t, testnet.Config{}, func(t *testing.T, n *testnet.Net) {
		witness := n.Add(authority.Terms{})
		backup := restored(n, n.Authority)
		h := n.Host()
		n.Enrol(h, authority.Terms{})
		n.Serve(backup)
		n.Must(n.Authority.Revoke(h.ID()))
		time.Sleep(15 * time.Minute)
		if c, err := member.Join(t.Context(), h, must(n.Authority.Invite(authority.Terms{}))); err == nil {
			_, err := c.CheckIn(t.Context(), h, nil)
			t.Errorf("it has joined; listed: %v, ended at a member: %v, its check-in: %v", isMember(n, h.ID()), witness.Node.Book().Ended(c.Certificate), err)
		}
	})
}

// The backup has it as an applicant, so the status asks for its request to be signed.
func TestARevokedApplicantStaysOutAfterARestore(t *testing.T) {
	testnet.Run(t, testnet.Config{}, func(t *testing.T, n *testnet.Net) {
		witness := n.Add(authority.Terms{})
		time.Sleep(time.Minute)
		stewards := testnet.NewStewards(t, 2, 3)
		n.Must(n.Authority.Propose(authority.Proposal{Council: &stewards.Council, Lock: true}))
		h, invitation := n.Host(), must(n.Authority.Invite(authority.Terms{}))
		_, err := member.Join(t.Context(), h, invitation)
		wantError(t, err, member.ErrAwaiting)
		backup := restored(n, n.Authority)
		stewards.Approve(n.Authority)
		must(member.Join(t.Context(), h, invitation))
		n.Must(n.Authority.Revoke(h.ID()))
		time.Sleep(15 * time.Minute)

		n.Serve(backup)
		time.Sleep(30 * time.Minute)
		if len(must(n.Authority.Pending())) == 0 {
			return
		}
		t.Errorf("it awaits approval again, after %v", kinds(n))
		stewards.Approve(n.Authority)
		if c, err := member.Join(t.Context(), h, invitation); err == nil {
			time.Sleep(30 * time.Minute)
			_, err := c.CheckIn(t.Context(), h, nil)
			t.Errorf("it has joined; listed: %v, ended at a member: %v, its check-in: %v", isMember(n, h.ID()), witness.Node.Book().Ended(c.Certificate), err)
		}
	})
}

// The runbook for an old address that is gone: restore, and rotate.
func TestWhoIsOutStaysOutAfterARestoreAndARotation(t *testing.T) {
	for _, how := range []string{"left", "revoked"} {
		for _, witnessIs := range []string{"running", "stopped", "restarted"} {
			t.Run(how+", the witness is "+witnessIs, func(t *testing.T) {
				testnet.Run(t, testnet.Config{}, func(t *testing.T, n *testnet.Net) {
					stewards := testnet.NewStewards(t, 2, 3)
					n.Must(n.Authority.Propose(authority.Proposal{Council: &stewards.Council}))
					stop, start := bystander(n)
					witness, h := n.Members[0], n.Host()
					c := n.Enrol(h, authority.Terms{})
					time.Sleep(time.Minute)
					backup := restored(n, n.Authority)
					if how == "left" {
						n.Must(c.Leave(t.Context(), h))
					} else {
						n.Must(n.Authority.Revoke(h.ID()))
					}
					time.Sleep(15 * time.Minute)
					if witnessIs == "stopped" {
						stop()
					}
					n.Isolate(n.AuthorityHost.ID())
					stewards.Enact(backup, authority.Proposal{Rotate: true})
					if witnessIs == "restarted" { // after it has heard of the rotation, and before the new authority serves
						tell(n, backup.Charter(), witness)
						stop()
					}
					defer succeed(n, backup).Close()
					n.Isolate(n.AuthorityHost.ID())
					if witnessIs != "running" {
						witness = start()
					}
					time.Sleep(90 * time.Minute)
					if witness.Node.Self().Issuer() != backup.Charter().Authority() {
						t.Fatal("the witness has not followed")
					}
					if isMember(n, h.ID()) || !witness.Node.Book().Ended(c.Certificate) {
						fresh, err := must(c.Under(backup.Charter())).CheckIn(t.Context(), h, nil)
						t.Errorf("listed: %v, ended at a member: %v, its check-in: %v %v", isMember(n, h.ID()), witness.Node.Book().Ended(c.Certificate), fresh != nil, err)
					}
				})
			})
		}
	}
}

func TestARevocationTakesAMinuteAfterAnOutage(t *testing.T) {
	for _, restore := range []bool{false, true} {
		t.Run(fmt.Sprint("restored: ", restore), func(t *testing.T) {
			testnet.Run(t, testnet.Config{}, func(t *testing.T, n *testnet.Net) {
				n.Grow(4, 0, "")
				client := n.Add(authority.Terms{Client: true})
				victim, a := n.Members[3].Certificate(), n.Authority
				if restore {
					a = restored(n, a)
				}
				n.Isolate(n.AuthorityHost.ID())
				time.Sleep(3 * time.Hour)
				n.Must(a.Revoke(victim.Peer))
				n.Reconnect(n.AuthorityHost.ID())
				n.Serve(a)
				for _, m := range []*light.Member{n.Members[0], client} {
					n.Eventually("it is out", time.Minute, func(context.Context) bool { return m.Node.Book().Ended(victim) })
				}
			})
		})
	}
}

func TestARestoreHoldsAPublicInvitation(t *testing.T) {
	params := cert.DefaultParams()
	params.OpenAdmission = true
	testnet.Run(t, testnet.Config{Params: params}, func(t *testing.T, n *testnet.Net) {
		public := must(n.Authority.Invite(authority.Terms{Public: true}))
		n.Serve(restored(n, n.Authority))
		_, err := member.Join(t.Context(), n.Host(), public)
		wantError(t, err, member.ErrInvitation, "restored")
	})
}
