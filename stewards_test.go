package skipstone_test

import (
	"bytes"
	"errors"
	"os"
	"path/filepath"
	"testing"

	"github.com/ipfs/go-cid"

	"github.com/skipstone-net/skipstone"
	"github.com/skipstone-net/skipstone/internal/authority"
	"github.com/skipstone-net/skipstone/internal/lab/rig"
	"github.com/skipstone-net/skipstone/internal/lab/testnet"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
)

// copied is an authority from a backup of o, at a port of its own, and not served yet.
func (o *operator) copied() *operator {
	var backup bytes.Buffer
	rig.Check(o.t, o.Backup(&backup))
	dir := o.t.TempDir()
	other := &operator{Authority: must(authority.Restore(dir, &backup, true)), t: o.t, dir: dir}
	rig.Check(o.t, other.Configure(anyPort))
	return other
}

func (o *operator) govern() *testnet.Stewards {
	stewards := testnet.NewStewards(o.t, 2, 3)
	rig.Check(o.t, o.Propose(authority.Proposal{Council: &stewards.Council}))
	return stewards
}

// robbed returns a member that has followed the end of a theft, and the two authorities. The
// thief has a backup from before there were stewards and, if forks is set, has named its own.
func robbed(t *testing.T, forks bool) (node *skipstone.Node, dir string, o, thief *operator) {
	o, dir = found(t).serve(), t.TempDir()
	thief = o.copied()
	if forks {
		thief.govern()
	}
	stewards := o.govern()
	node = start(t, dir, o.invite())
	o.stop()
	stewards.Enact(o.Authority, authority.Proposal{Stolen: true})
	o.serve()
	rig.Eventually(t, "it has followed", func() bool { return node.Member.Self().Issuer() == o.Charter().Authority() })
	return node, dir, o, thief.serve()
}

func TestStartInALockedNetwork(t *testing.T) {
	o, dir := found(t).serve(), t.TempDir()
	stewards := o.govern()
	first := start(t, t.TempDir(), o.invite())
	stewards.Enact(o.Authority, authority.Proposal{Lock: true})
	invitation := o.invite()
	for range 2 {
		fails(t, skipstone.ErrAwaiting, "skipsteward1", dir, invitation)
	}
	stewards.Approve(o.Authority)
	node := start(t, dir, invitation)
	rig.Eventually(t, "it is served", func() bool { return pings(t, node.Host, first.Host) })

	_, err := node.Router.Leave(t.Context())
	rig.Check(t, errors.Join(err, node.Close()))
	back := start(t, dir, o.invite())
	rig.Equal(t, "the place", placeOf(back), placeOf(node))
	rig.Eventually(t, "it is served again", func() bool { return pings(t, back.Host, first.Host) })
}

func TestStartRefusesAThiefsInvitation(t *testing.T) {
	for name, forks := range map[string]bool{"without amendments": false, "with stewards of its own": true} {
		t.Run(name, func(t *testing.T) {
			node, dir, o, thief := robbed(t, forks)
			rig.Check(t, node.Close())
			before := rig.Read(t, filepath.Join(dir, "credential.json"))
			fails(t, skipstone.ErrInvitation, "nothing has changed", dir, thief.invite())
			rig.Equal(t, "the credential is as it was", rig.Read(t, filepath.Join(dir, "credential.json")) == before, true)
			again := start(t, dir, "")
			rig.Equal(t, "the place", placeOf(again), placeOf(node))
			rig.Equal(t, "the authority", again.Member.Charter().Authority(), o.Charter().Authority())
		})
	}
}

func TestStartTakesNoRecordsToAnotherNetwork(t *testing.T) {
	dir := t.TempDir()
	node := start(t, dir, found(t).serve().invite())
	block := cid.MustParse("bafkreibm6jg3ux5qumhcn2b3flc3tyu6dmlb4xa7u5bf44yegnrjhc4yeq")
	rig.Check(t, node.Router.Provide(t.Context(), block, true))
	_, err := node.Router.Leave(t.Context())
	rig.Check(t, errors.Join(err, node.Close()))
	o := found(t).serve()
	start(t, dir, o.invite())
	rig.Equal(t, "the provider", (<-start(t, t.TempDir(), o.invite()).Router.FindProvidersAsync(t.Context(), block, 1)).ID, "")
}

func TestStartJoinsAnOpenNetworkThroughItsFence(t *testing.T) {
	p, dir := cert.DefaultParams(), t.TempDir()
	p.OpenAdmission, p.Registrars = true, 3
	o := (&operator{Authority: must(authority.Init(dir, p, anyPort)), t: t, dir: dir}).serve()
	for range 4 {
		start(t, t.TempDir(), o.invite())
	}
	start(t, t.TempDir(), must(o.Invite(authority.Terms{Public: true})).Encode())
}

func TestStartFollowsAPlannedRotationWithItsFirstInvitation(t *testing.T) {
	o, dir := found(t).serve(), t.TempDir()
	stewards, invitation := o.govern(), o.invite()
	node := start(t, dir, invitation)
	rig.Check(t, node.Close())
	o.stop()
	stewards.Enact(o.Authority, authority.Proposal{Rotate: true})
	o.serve()
	rig.Check(t, os.Remove(filepath.Join(dir, "node.json")))
	again := start(t, dir, invitation)
	rig.Equal(t, "the place", placeOf(again), placeOf(node))
	rig.Eventually(t, "it has followed", func() bool { return again.Member.Self().Issuer() == o.Charter().Authority() })
}

func TestAThiefsInvitationCostsNothingWithoutACredential(t *testing.T) {
	for _, how := range []string{"left", "damaged"} {
		for name, forks := range map[string]bool{"without amendments": false, "with stewards of its own": true} {
			t.Run(how+", "+name, func(t *testing.T) {
				node, dir, o, thief := robbed(t, forks)
				if how == "left" {
					must(node.Router.Leave(t.Context()))
				}
				rig.Check(t, node.Close())
				if how == "damaged" {
					rig.Write(t, filepath.Join(dir, "credential.json"), "{")
				}
				fooled, err := skipstone.Start(t.Context(), dir, thief.invite(), loopback)
				if err == nil {
					t.Errorf("it has started with the thief's invitation: %v", fooled.Member.Status().Err)
					rig.Check(t, fooled.Close())
				}
				t.Logf("with the thief's invitation: %v", err)
				back, err := skipstone.Start(t.Context(), dir, o.invite(), loopback)
				if err != nil {
					t.Fatalf("a genuine invitation is now refused: %v", err)
				}
				rig.Check(t, back.Close())
			})
		}
	}
}
