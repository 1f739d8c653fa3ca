package byzskip_test

import (
	"bytes"
	"context"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/skipstone-net/skipstone/authority"
	"github.com/skipstone-net/skipstone/authority/cert"
	"github.com/skipstone-net/skipstone/byzskip"
	"github.com/skipstone-net/skipstone/internal/lab/adversary"
	"github.com/skipstone-net/skipstone/internal/lab/light"
	"github.com/skipstone-net/skipstone/internal/lab/testnet"
)

// tablesWith counts the correct members and clients that have a peer as a neighbour.
func tablesWith(n *testnet.Net, m *light.Member) (count int) {
	for _, other := range n.Members {
		if other.Faulty == nil && slices.ContainsFunc(other.Table().Neighbours(), func(c *cert.Certificate) bool { return c.Peer == m.Host.ID() }) {
			count++
		}
	}
	return count
}

// The faulty members claim to have the news, and keep those who ask for it waiting.
func TestAMemberThatHasLeftIsInNoTableAMinuteLater(t *testing.T) {
	testnet.Run(t, small, func(t *testing.T, n *testnet.Net) {
		n.Grow(18, 12, adversary.Collude)
		n.Add(authority.Terms{Client: true})
		leaver := n.Corrupt(n.Correct()[0], adversary.Collude)
		n.Settle()
		if tablesWith(n, leaver) == 0 {
			t.Fatal("it is in no table to begin with")
		}
		credential := authority.Credential{Charter: n.Authority.Charter(), AuthorityAddrs: testnet.AuthorityAddrs}
		check(credential.Leave(t.Context(), leaver.Host)) // and it keeps running
		time.Sleep(5 * time.Second)
		n.Isolate(n.AuthorityHost.ID())
		time.Sleep(55 * time.Second)
		for range 10 {
			if count := tablesWith(n, leaver); count > 0 {
				t.Fatalf("it is in %d tables", count)
			}
			time.Sleep(20 * time.Second)
		}
	})
}

func TestLeavingEndsTheOldCertificateAndNotTheNext(t *testing.T) {
	testnet.Run(t, small, func(t *testing.T, n *testnet.Net) {
		h, path := n.Host(), filepath.Join(t.TempDir(), "credential.json")
		options := light.Options{Node: []byzskip.Option{byzskip.WithCredentialFile(path)}}
		witness := n.Start(h, n.Enrol(h, authority.Terms{}), options)
		leaver := n.Add(authority.Terms{})
		old := leaver.Certificate()
		check(leaver.Node.Leave(t.Context()))
		n.Stop(leaver)
		back := n.Start(leaver.Host, n.Enrol(leaver.Host, authority.Terms{}), light.Options{})
		time.Sleep(time.Minute)
		if !witness.Node.Ended(old) || witness.Node.Revoked(old.Peer) || tablesWith(n, back) != 1 {
			t.Fatalf("ended: %v; back in %d tables", witness.Node.Ended(old), tablesWith(n, back))
		}

		n.Stop(witness)
		n.Isolate(h.ID())
		if again := n.Start(h, must(authority.LoadCredential(path)), options); !again.Node.Ended(old) {
			t.Error("a restart has forgotten it")
		}
	})
}

func TestTheRosterFollowsWhoIsRunning(t *testing.T) {
	testnet.Run(t, small, func(t *testing.T, n *testnet.Net) {
		n.Grow(4, 0, "")
		m := n.Members[0]
		lists := func(want int) func(context.Context) bool {
			return func(context.Context) bool { return m.Node.Status().Listed == want }
		}
		n.Eventually("all are listed", time.Minute, lists(4))

		// The authority's own absence says nothing of the members.
		n.Isolate(n.AuthorityHost.ID())
		time.Sleep(time.Hour)
		_, err := n.Links.LinkPeers(n.AuthorityHost.ID(), m.Host.ID())
		check(err)
		if time.Sleep(5 * time.Minute); m.Node.Status().AuthorityErr != nil || !lists(4)(t.Context()) {
			t.Fatalf("after an outage: %+v", m.Node.Status())
		}
		n.Reconnect(n.AuthorityHost.ID())
		n.Crash(n.Members[1])
		n.Eventually("one that has crashed is not", time.Hour, lists(3))
	})
}

func TestOneWhoLeftAfterTheBackupCanBeRevokedAfterARestore(t *testing.T) {
	testnet.Run(t, small, func(t *testing.T, n *testnet.Net) {
		witness := n.Add(authority.Terms{})
		var backup bytes.Buffer
		check(n.Authority.Backup(&backup))
		leaver := n.Add(authority.Terms{})
		check(leaver.Node.Leave(t.Context()))
		n.Stop(leaver)
		n.Serve(must(authority.Restore(t.TempDir(), &backup, false)))
		if time.Sleep(time.Minute); witness.Node.Ended(leaver.Certificate()) {
			t.Fatal("the restored authority knows of it")
		}
		check(n.Authority.Revoke(leaver.Host.ID()))
		n.Eventually("it has ended again", time.Minute, func(context.Context) bool { return witness.Node.Ended(leaver.Certificate()) })
	})
}
