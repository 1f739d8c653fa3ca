package authority_test

import (
	"context"
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/skipstone-net/skipstone/internal/authority"
	"github.com/skipstone-net/skipstone/internal/lab/light"
	"github.com/skipstone-net/skipstone/internal/lab/rig"
	"github.com/skipstone-net/skipstone/internal/lab/testnet"
	"github.com/skipstone-net/skipstone/internal/protocol/member"
)

func TestIdleClientsHearOfARevocationThoughTheAuthorityDies(t *testing.T) {
	testnet.Run(t, privately(t), func(t *testing.T, n *testnet.Net) {
		n.Grow(16, 0, "")
		for range 6 {
			n.Add(authority.Terms{Client: true})
		}
		c := n.Enrol(bare(n), authority.Terms{}).Certificate
		time.Sleep(3 * time.Minute)
		n.Must(n.Authority.Revoke(c.Peer))
		began := time.Now()
		knows := func(m *light.Member) bool { return m.Node.Book().Ended(c) }
		for !slices.ContainsFunc(n.Members, knows) {
			time.Sleep(time.Millisecond)
		}
		n.Isolate(n.AuthorityHost.ID())
		n.Eventually("all know", time.Minute, func(context.Context) bool {
			return !slices.ContainsFunc(n.Members, func(m *light.Member) bool { return !knows(m) })
		})
		t.Log("it took", time.Since(began))
	})
}

func TestANewcomerHasRevocationsFromNeighboursBeforeItServes(t *testing.T) {
	for _, client := range []bool{false, true} {
		t.Run(fmt.Sprint("client: ", client), func(t *testing.T) {
			testnet.Run(t, privately(t), func(t *testing.T, n *testnet.Net) {
				n.Grow(4, 0, "")
				h, newcomer := bare(n), n.Host()
				out := n.Enrol(h, authority.Terms{})
				n.Must(n.Authority.Revoke(h.ID()))
				time.Sleep(time.Minute)
				c := n.Enrol(newcomer, authority.Terms{Client: client})
				n.Isolate(n.AuthorityHost.ID())
				n.Start(h, out, light.Options{})
				n.Members = append(n.Members, must(light.Start(newcomer, c, light.Options{})))
				for range 20 {
					rig.Equal(t, "the revoked peer is served", echoed(h, newcomer), false)
					time.Sleep(100 * time.Millisecond)
				}
			})
		})
	}
}

func TestWhatAThiefHasPutIntoTheFilesDoesNotOutlastARestart(t *testing.T) {
	for _, stops := range []string{"before the rotation", "before the new authority serves"} {
		t.Run(stops, func(t *testing.T) {
			testnet.Run(t, privately(t), func(t *testing.T, n *testnet.Net) {
				stewards, stolen := govern(t, n.Authority, false), n.Authority
				var all []*saver
				for range 4 {
					all = append(all, addSaver(n))
				}
				time.Sleep(time.Minute)
				safe := restored(n, stolen)
				scorch(n, stolen, "", 365*24*time.Hour)
				time.Sleep(member.CheckInInterval + 2*time.Minute)
				stewards.Enact(safe, authority.Proposal{Stolen: true})
				for _, m := range all {
					if stops != "before the rotation" {
						tell(n, safe.Charter(), m.Member)
					}
					m.stop()
					m.start()
				}
				defer succeed(n, safe).Close()
				renewed(n)
				n.Isolate(safe.Charter().Authority())
				for _, m := range all {
					m.stop()
					m.start()
				}
				n.Settle()
				for _, m := range all {
					rig.Equal(t, "it is private and on time", m.Node.Private() && time.Until(m.Node.Now()).Abs() < time.Second, true)
					rig.Equal(t, "it is served", m == all[0] || echoed(m.Host, all[0].Host), true)
				}
			})
		})
	}
}

// The bubble fails on a deadlock, and on a goroutine that is left.
func TestClosingAtAnyMomentOfARotation(t *testing.T) {
	testnet.Run(t, privately(t), func(t *testing.T, n *testnet.Net) {
		stewards, h := govern(t, n.Authority, false), bare(n)
		var all []*saver
		for range 12 {
			all = append(all, addSaver(n))
		}
		c := n.Enrol(h, authority.Terms{})
		n.Must(n.Authority.Revoke(h.ID()))
		safe := restored(n, n.Authority)
		stewards.Enact(safe, authority.Proposal{Stolen: true})
		replace(n, safe)
		done := make(chan error)
		for i, m := range all {
			time.AfterFunc(time.Duration(i*i)*testnet.Latency/2, func() { done <- m.Stop() })
		}
		for range all {
			n.Must(<-done)
		}
		for _, m := range all {
			m.stop()
			m.start()
		}
		renewed(n)
		for _, m := range all {
			rig.Equal(t, "it is still revoked", m.Node.Book().Ended(c.Certificate), true)
		}
	})
}

// This one also runs with -etcd.
func TestRevocationsOnBothSidesOfARotationReachANewcomer(t *testing.T) {
	for name, p := range map[string]authority.Proposal{"planned": {Rotate: true}, "after a theft": {Stolen: true}} {
		if *onEtcd && p.Stolen { // which is refused there
			continue
		}
		t.Run(name, func(t *testing.T) {
			testnet.Run(t, testnet.Config{}, func(t *testing.T, n *testnet.Net) {
				stewards := govern(t, n.Authority, false)
				n.Grow(3, 0, "")
				before, after := n.Enrol(bare(n), authority.Terms{}).Certificate, n.Enrol(bare(n), authority.Terms{}).Certificate
				n.Must(n.Authority.Revoke(before.Peer))
				time.Sleep(time.Minute)
				stewards.Enact(n.Authority, p)
				replace(n, n.Authority)
				renewed(n)
				n.Must(n.Authority.Revoke(after.Peer))
				n.Add(authority.Terms{Client: true})
				time.Sleep(time.Minute)
				for _, m := range n.Members {
					rig.Equal(t, "both are revoked", m.Node.Book().Trust().Revoked(before.Peer) && m.Node.Book().Trust().Revoked(after.Peer), true)
				}
			})
		})
	}
}

func TestPosingAsOldUndoesNoEnding(t *testing.T) {
	testnet.Run(t, testnet.Config{}, func(t *testing.T, n *testnet.Net) {
		witness, h, invitation := n.Add(authority.Terms{}), n.Host(), must(n.Authority.Invite(authority.Terms{}))
		c := n.Enrol(h, authority.Terms{})
		backup := restored(n, n.Authority)
		refusedAsOld(n, h, oldCheckIn(c))
		n.Must(n.Authority.Revoke(h.ID()))
		time.Sleep(time.Minute)
		for _, a := range []*authority.Authority{n.Authority, backup} {
			n.Serve(a)
			refusedAsOld(n, h, oldCheckIn(c))
			refusedAsOld(n, h, oldJoin(invitation))
			time.Sleep(time.Minute)
			rig.Equal(t, "it is out", !isMember(n, h.ID()) && witness.Node.Book().Ended(c.Certificate), true)
			rig.Equal(t, "the status has only the witness", len(must(a.Census()).Members), 1)
		}
	})
}
