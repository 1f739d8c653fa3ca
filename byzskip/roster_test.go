package byzskip_test

import (
	"bytes"
	"context"
	"io"
	"math"
	"path/filepath"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"google.golang.org/protobuf/types/known/emptypb"

	"github.com/skipstone-net/skipstone/byzskip"
	"github.com/skipstone-net/skipstone/internal/authority"
	"github.com/skipstone-net/skipstone/internal/base/frame"
	"github.com/skipstone-net/skipstone/internal/lab/adversary"
	"github.com/skipstone-net/skipstone/internal/lab/light"
	"github.com/skipstone-net/skipstone/internal/lab/testnet"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/member"
	"github.com/skipstone-net/skipstone/internal/protocol/overlay"
	"github.com/skipstone-net/skipstone/internal/protocol/wire"
	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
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
		credential := member.Credential{Charter: n.Authority.Charter(), AuthorityAddrs: testnet.AuthorityAddrs}
		check(credential.Leave(t.Context(), leaver.Host)) // and it keeps running
		time.Sleep(5 * time.Second)
		n.Isolate(n.AuthorityHost.ID())
		time.Sleep(55 * time.Second)
		for range 4 { // two rounds of probes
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
		if !witness.Node.Book().Ended(old) || witness.Node.Book().Trust().Revoked(old.Peer) || tablesWith(n, back) != 1 {
			t.Fatalf("ended: %v; back in %d tables", witness.Node.Book().Ended(old), tablesWith(n, back))
		}

		n.Stop(witness)
		n.Isolate(h.ID())
		if again := n.Start(h, must(member.LoadCredential(path)), options); !again.Node.Book().Ended(old) {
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
		crashed := n.Members[1]
		n.Crash(crashed)
		n.Eventually("one that has crashed is quiet", time.Hour, func(ctx context.Context) bool {
			return lists(4)(ctx) && m.Node.Book().Trust().Roster().Quiet(crashed.Host.ID())
		})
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
		if time.Sleep(time.Minute); witness.Node.Book().Ended(leaver.Certificate()) {
			t.Fatal("the restored authority knows of it")
		}
		check(n.Authority.Revoke(leaver.Host.ID()))
		n.Eventually("it has ended again", time.Minute, func(context.Context) bool { return witness.Node.Book().Ended(leaver.Certificate()) })
	})
}

// All other members collude, so no route leads to the owner.
func TestAListedOwnerIsAskedDirectly(t *testing.T) {
	testnet.Run(t, small, func(t *testing.T, n *testnet.Net) {
		n.Grow(0, 6, adversary.Collude)
		client := n.Add(authority.Terms{Client: true})
		time.Sleep(time.Minute)
		owner := n.Add(authority.Terms{})
		n.Eventually("the client has the roster", time.Minute, func(ctx context.Context) bool {
			notice := must(frame.Open(ctx, n.AuthorityHost, peer.AddrInfo{ID: client.Host.ID()}, wire.RosterNoticeProtocol))
			check(frame.Call(ctx, notice, &emptypb.Empty{}, &emptypb.Empty{}, 1))
			return client.Node.Status().Listed == 7
		})
		if tablesWith(n, owner) > 0 {
			t.Fatal("the owner is an entry member")
		}
		result := must(client.Node.Lookup(t.Context(), owner.Certificate().Key))
		if !slices.ContainsFunc(result.Answers, func(a byzskip.Message) bool { return a.From.Peer == owner.Host.ID() }) {
			t.Errorf("only %v answered", result.Owners)
		}
	})
}

func TestMembersWhoHoldTheRosterBackDelayItLittle(t *testing.T) {
	testnet.Run(t, small, func(t *testing.T, n *testnet.Net) {
		n.Grow(2, 0, "")
		source, victim, leaver, liar := n.Members[0], n.Members[1], n.Add(authority.Terms{Client: true}), n.Host()
		book := must(overlay.NewBook(must(member.Open(liar, n.Enrol(liar, authority.Terms{}), ""))))
		var asked atomic.Int32
		book.SetStreamHandler(wire.RosterProtocol, 64, func(_ *cert.Certificate, s network.Stream) {
			asked.Add(1)
			_, _ = io.Copy(io.Discard, s)
			_ = s.Reset()
		})
		check(n.Links.UnlinkPeers(victim.Host.ID(), n.AuthorityHost.ID()))
		check(n.Links.DisconnectPeers(victim.Host.ID(), n.AuthorityHost.ID()))
		time.Sleep(time.Minute)
		check(leaver.Node.Leave(t.Context()))
		n.Eventually("the source knows", time.Minute, func(context.Context) bool { return source.Node.Book().Ended(leaver.Certificate()) })
		for range 4 {
			s := must(book.NewStream(t.Context(), book.Self(), victim.Host.ID(), wire.OverlayProtocol))
			defer s.Close()
			check(frame.Write(s, &pb.Frame{Roster: &pb.RosterMark{Edition: math.MaxUint64}}))
		}
		time.Sleep(time.Second)
		must(source.Node.Lookup(t.Context(), "key")) // whose frames say what it has
		if time.Sleep(8 * time.Second); asked.Load() == 0 || !victim.Node.Book().Ended(leaver.Certificate()) {
			t.Errorf("the liar was asked %d times, and the news is not there", asked.Load())
		}
	})
}

// The roster is otherwise saved once a minute, and a crash would forget the revocation.
func TestARevocationSpreadsAndIsSavedAtOnce(t *testing.T) {
	testnet.Run(t, small, func(t *testing.T, n *testnet.Net) {
		n.Grow(12, 0, "")
		h, path := n.Host(), filepath.Join(t.TempDir(), "credential.json")
		witness := n.Start(h, n.Enrol(h, authority.Terms{}), light.Options{Node: []byzskip.Option{byzskip.WithCredentialFile(path)}})
		n.Settle()
		check(n.Links.UnlinkPeers(h.ID(), n.AuthorityHost.ID()))
		check(n.Links.DisconnectPeers(h.ID(), n.AuthorityHost.ID()))
		for _, m := range n.Members[:2] { // the second comes while the disk rests from the first
			revoked := m.Certificate()
			check(n.Authority.Revoke(revoked.Peer))
			n.Eventually("it would know after a crash", 8*time.Second, func(context.Context) bool {
				return must(member.Open(h, witness.Node.Credential(), path)).Trust().Revoked(revoked.Peer)
			})
		}
	})
}
