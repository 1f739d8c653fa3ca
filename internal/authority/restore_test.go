package authority_test

import (
	"bytes"
	"context"
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
	"google.golang.org/protobuf/types/known/emptypb"

	"github.com/skipstone-net/skipstone/internal/authority"
	"github.com/skipstone-net/skipstone/internal/base/frame"
	"github.com/skipstone-net/skipstone/internal/lab/light"
	"github.com/skipstone-net/skipstone/internal/lab/rig"
	"github.com/skipstone-net/skipstone/internal/lab/testnet"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/member"
	"github.com/skipstone-net/skipstone/internal/protocol/roster"
	"github.com/skipstone-net/skipstone/internal/protocol/wire"
	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

func isMember(n *testnet.Net, id peer.ID) bool {
	return slices.ContainsFunc(must(n.Authority.Members()), func(c *cert.Certificate) bool { return c.Peer == id })
}

// A bystander is a member that was stopped before a restore, with the news in its files.
func bystander(n *testnet.Net) (stop, start func() *light.Member) {
	path, options := saving(n.T)
	h := n.Host()
	m := n.Start(h, n.Enrol(h, authority.Terms{}), options)
	stop = func() *light.Member {
		time.Sleep(member.CheckInInterval + time.Minute)
		n.Stop(m)
		return m
	}
	return stop, func() *light.Member {
		m = n.Start(h, must(member.LoadCredential(path)), options)
		return m
	}
}

func TestOneWhoLeftStaysOutAfterARestore(t *testing.T) {
	for _, inBackup := range []bool{true, false} {
		for _, callsFirst := range []bool{true, false} {
			t.Run(fmt.Sprint("in the backup: ", inBackup, ", calls first: ", callsFirst), func(t *testing.T) {
				testnet.Run(t, brief(time.Hour), func(t *testing.T, n *testnet.Net) { leaveAndRestore(t, n, inBackup, callsFirst) })
			})
		}
	}
}

func leaveAndRestore(t *testing.T, n *testnet.Net, inBackup, callsFirst bool) {
	stop, start := bystander(n)
	h, invitation := n.Host(), must(n.Authority.Invite(authority.Terms{}))
	backup := restored(n, n.Authority)
	c := must(member.Join(t.Context(), h, invitation))
	if inBackup {
		backup = restored(n, n.Authority)
	}
	n.Must(c.Leave(t.Context(), h))
	stop()
	n.Serve(backup)
	time.Sleep(20 * time.Minute)
	if callsFirst { // and gets a certificate from after its leaving
		old := c.Certificate
		c = must(c.CheckIn(t.Context(), h, nil))
		rig.Equal(t, "it is renewed", c.Certificate.Issued.After(old.Issued), true)
		_, _ = member.Join(t.Context(), h, invitation)
	}

	witness := start()
	time.Sleep(time.Minute)
	rig.Equal(t, "its certificate has ended", witness.Node.Book().Ended(c.Certificate), true)
	_, err := c.CheckIn(t.Context(), h, nil)
	wantError(t, err, member.ErrNotMember, "it has left")
	_, err = member.Join(t.Context(), h, invitation)
	wantError(t, err, member.ErrInvitation)
	rig.Equal(t, "it is a member", isMember(n, h.ID()), false)
	rig.Equal(t, "the log has its leaving", slices.Contains(kinds(n), authority.Left), true)
	newcomer := n.Add(authority.Terms{})
	n.Eventually("a newcomer knows too", time.Minute, func(context.Context) bool { return newcomer.Node.Book().Ended(c.Certificate) })

	back := n.Enrol(h, authority.Terms{})
	time.Sleep(time.Minute)
	rig.Equal(t, "a new invitation brings it back", isMember(n, h.ID()) && !witness.Node.Book().Ended(back.Certificate), true)
}

func TestOneWhoLeftAndCameBackStaysInAfterARestore(t *testing.T) {
	for _, order := range []string{"it calls first", "it calls last", "it is invited back after the restore"} {
		t.Run(order, func(t *testing.T) {
			testnet.Run(t, brief(time.Hour), func(t *testing.T, n *testnet.Net) {
				stop, start := bystander(n)
				h := n.Host()
				first := n.Enrol(h, authority.Terms{})
				backup := restored(n, n.Authority)
				n.Must(first.Leave(t.Context(), h))
				var c *member.Credential
				if order != "it is invited back after the restore" {
					c = n.Enrol(h, authority.Terms{})
				}
				stop()
				n.Serve(backup)
				time.Sleep(20 * time.Minute)
				if c == nil {
					c = n.Enrol(h, authority.Terms{})
				} else if order == "it calls first" {
					c = must(c.CheckIn(t.Context(), h, nil))
				}
				witness := start()
				time.Sleep(time.Minute)
				c = must(c.CheckIn(t.Context(), h, nil))
				time.Sleep(time.Minute)
				rig.Equal(t, "its certificate has ended", witness.Node.Book().Ended(c.Certificate), false)
				rig.Equal(t, "that from before it left has", witness.Node.Book().Ended(first.Certificate), true)
			})
		})
	}
}

// The member fetches the restored authority's roster, and is stopped before it can say what that lacks.
func TestWhoHasLeftIsRememberedUntilTheAuthorityHasHeard(t *testing.T) {
	testnet.Run(t, brief(time.Hour), func(t *testing.T, n *testnet.Net) {
		stop, start := bystander(n)
		h := n.Host()
		c := n.Enrol(h, authority.Terms{})
		backup := restored(n, n.Authority)
		n.Must(c.Leave(t.Context(), h))
		stop()
		n.Serve(backup)
		n.AuthorityHost.RemoveStreamHandler(wire.RosterReturnProtocol)
		start()
		rig.Equal(t, "the member holds it ended", stop().Node.Book().Ended(c.Certificate), true)
		rig.Equal(t, "the authority is yet to hear", isMember(n, h.ID()), true)
		n.Serve(backup)
		start()
		n.Eventually("the authority has heard", time.Minute, func(context.Context) bool { return !isMember(n, h.ID()) })
	})
}

func TestOnlyTheAuthoritysOwnPagesEndAMembership(t *testing.T) {
	testnet.Run(t, testnet.Config{}, func(t *testing.T, n *testnet.Net) {
		h, victim := n.Host(), n.Enrol(n.Host(), authority.Terms{}).Certificate.Peer
		n.Enrol(h, authority.Terms{})
		n.Serve(restored(n, n.Authority))
		contents := roster.Contents{Endings: map[peer.ID]*pb.Ending{victim: {Peer: []byte(victim), At: time.Now().UnixMilli()}}}
		giveBack := func(r *roster.Roster) {
			s := must(frame.Open(t.Context(), h, peer.AddrInfo{ID: n.AuthorityHost.ID()}, wire.RosterReturnProtocol))
			n.Must(frame.Call(t.Context(), s, r.Pages()[0], &emptypb.Empty{}, 1))
		}
		giveBack(must(roster.Sign(h.Peerstore().PrivKey(h.ID()), 1, contents)))
		rig.Equal(t, "a member after a forged page", isMember(n, victim), true)
		giveBack(must(roster.Sign(n.Authority.Identity(), 1, contents)))
		rig.Equal(t, "a member after a true one", isMember(n, victim), false)
	})
}

func heldCount(n *testnet.Net) int {
	return len(slices.DeleteFunc(must(n.Authority.Census()).Invitations, func(i authority.InvitationInfo) bool { return !i.Held }))
}

func TestARestoreHoldsInvitationsUntilTheyAreConfirmed(t *testing.T) {
	testnet.Run(t, testnet.Config{}, func(t *testing.T, n *testnet.Net) {
		cancelled, meant := must(n.Authority.Invite(authority.Terms{})), must(n.Authority.Invite(authority.Terms{Uses: 2}))
		early, h := n.Host(), n.Host()
		must(member.Join(t.Context(), early, meant))
		var backup bytes.Buffer
		n.Must(n.Authority.Backup(&backup))
		n.Must(n.Authority.Cancel(cancelled.ID()))

		n.Serve(must(authority.Restore(t.TempDir(), bytes.NewReader(backup.Bytes()), false)))
		for range 2 { // before the first write, and after it
			rig.Equal(t, "held", heldCount(n), 2)
			_, err := member.Join(t.Context(), h, cancelled)
			wantError(t, err, member.ErrInvitation, "restored", "authority confirm")
			n.Enrol(n.Host(), authority.Terms{})
		}
		must(member.Join(t.Context(), early, meant)) // as one does that has lost its credential

		wantError(t, n.Authority.Confirm(meant.ID(), "unknown"), nil, "nothing has changed")
		rig.Equal(t, "held", heldCount(n), 2)
		n.Must(n.Authority.Confirm(meant.ID()))
		must(member.Join(t.Context(), h, meant))
		n.Must(n.Authority.Cancel(cancelled.ID()))
		wantError(t, n.Authority.Confirm(cancelled.ID()), nil, "is held")

		n.Serve(must(authority.Restore(t.TempDir(), &backup, true)))
		rig.Equal(t, "held after a complete restore", heldCount(n), 0)
		must(member.Join(t.Context(), h, meant))
	})
}

func TestJoiningAgainNeverKeepsAnotherOrganisationSilently(t *testing.T) {
	testnet.Run(t, testnet.Config{}, func(t *testing.T, n *testnet.Net) {
		h := n.Host()
		org := func() string { return must(n.Authority.Census()).Members[0].Org }
		first := must(n.Authority.Invite(authority.Terms{}))
		must(member.Join(t.Context(), h, first))
		n.Enrol(h, authority.Terms{Org: "Archive"})
		rig.Equal(t, "the organisation of one that had none", org(), "Archive")
		n.Enrol(h, authority.Terms{Org: " ARCHIVE"})
		n.Enrol(h, authority.Terms{})

		other := must(n.Authority.Invite(authority.Terms{Org: "Museum"}))
		_, err := member.Join(t.Context(), h, other)
		wantError(t, err, member.ErrInvitation, "another organisation", "authority label")
		rig.Equal(t, "its organisation", org(), "Archive")

		h = n.Host()
		must(member.Join(t.Context(), h, other)) // which was not used up
		n.Must(n.Authority.Label(h.ID(), "", "Library"))
		must(member.Join(t.Context(), h, other)) // its own serves wherever the operator has put it
	})
}
