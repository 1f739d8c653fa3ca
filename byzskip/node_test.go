package byzskip_test

import (
	"context"
	"errors"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	mocknet "github.com/libp2p/go-libp2p/p2p/net/mock"

	"github.com/skipstone-net/skipstone/byzskip"
	"github.com/skipstone-net/skipstone/internal/authority"
	"github.com/skipstone-net/skipstone/internal/lab/adversary"
	"github.com/skipstone-net/skipstone/internal/lab/definition"
	"github.com/skipstone-net/skipstone/internal/lab/light"
	"github.com/skipstone-net/skipstone/internal/lab/testnet"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/member"
)

// small makes a few dozen members enough for several levels and hops.
var small = testnet.Config{Params: cert.Params{K: 3, Alphabet: 2}}

func wantError(t *testing.T, err, want error) {
	t.Helper()
	if !errors.Is(err, want) {
		t.Fatalf("got %v, want %v", err, want)
	}
}

// received returns what has come to a subscription by the time all is quiet.
func received(s *byzskip.Subscription) (messages []byzskip.Message) {
	for {
		ctx, cancel := context.WithTimeout(context.Background(), 100*time.Millisecond)
		m, err := s.Next(ctx)
		if cancel(); err != nil {
			return messages
		}
		messages = append(messages, m)
	}
}

func TestLookupsAndRangesAmongFaultyMembers(t *testing.T) {
	testnet.Run(t, testnet.Config{}, func(t *testing.T, n *testnet.Net) {
		n.Grow(28, 8, adversary.Mixed)
		graph, origin := n.Graph(), n.Correct()[0].Node
		inboxes := map[*light.Member]*byzskip.Subscription{}
		for _, m := range n.Correct() {
			inboxes[m] = m.Node.Subscribe("")
			key := m.Certificate().Key
			if got := must(origin.Lookup(t.Context(), key)); !slices.ContainsFunc(got.Answers, func(a byzskip.Message) bool { return a.From.Key == key }) {
				t.Errorf("%s did not answer for its own key", key)
			}
		}

		keys := byzskip.Range{Lo: "\xc0", Hi: "\x50"}
		check(origin.Multicast(t.Context(), keys, "", []byte("hello")))
		got := definition.Keys(must(origin.Range(t.Context(), keys)))
		for m, inbox := range inboxes {
			want := 0
			if keys.Contains(m.Certificate().Key) {
				want = 1
			}
			if messages := received(inbox); len(messages) != want || slices.Contains(got, m.Certificate().Key) != (want == 1) {
				t.Errorf("%s got %d messages, want %d; the range is %v of %d", m.Certificate().Key, len(messages), want, got, len(graph.Ring("")))
			}
		}
	})
}

func TestSend(t *testing.T) {
	testnet.Run(t, small, func(t *testing.T, n *testnet.Net) {
		n.Grow(24, 0, "")
		ctx, from := t.Context(), n.Members[0]
		for _, to := range n.Members {
			key := to.Certificate().Key
			inbox, other := to.Node.Subscribe("news"), to.Node.Subscribe("other")
			check(from.Node.Send(ctx, key, "news", make([]byte, byzskip.MaxPayload)))
			if got := received(inbox); len(got) != 1 || got[0].From.Peer != from.Host.ID() || len(got[0].Data) != byzskip.MaxPayload || len(received(other)) > 0 {
				t.Fatalf("%s got %d messages", key, len(got))
			}
			inbox.Close()
			wantError(t, from.Node.Send(ctx, key, "news", nil), byzskip.ErrNotListening)
		}
		wantError(t, from.Node.Send(ctx, "nobody", "news", nil), byzskip.ErrNoMember)
		wantError(t, from.Node.Send(ctx, "nobody", "news", make([]byte, byzskip.MaxPayload+1)), byzskip.ErrLimit)
		silent := n.Corrupt(n.Members[5], adversary.Stall)
		n.Settle()
		wantError(t, from.Node.Send(ctx, silent.Certificate().Key, "news", nil), byzskip.ErrUnanswered)
	})
}

func TestNeighboursAndTheAuthorityAreProtectedFromTrimming(t *testing.T) {
	testnet.Run(t, small, func(t *testing.T, n *testnet.Net) {
		n.Grow(2, 0, "")
		h := n.Managed(n.Host())
		defer h.ConnManager().Close()
		m := n.Start(h, n.Enrol(h, authority.Terms{}), light.Options{})
		if !h.ConnManager().IsProtected(n.AuthorityHost.ID(), "") {
			t.Error("the authority is not protected")
		}
		other := n.Members[0]
		if !h.ConnManager().IsProtected(other.Host.ID(), "") {
			t.Error("a neighbour is not protected")
		}
		n.Stop(other)
		n.Settle()
		if h.ConnManager().IsProtected(other.Host.ID(), "") || len(m.Table().Neighbours()) != 1 {
			t.Error("a former neighbour is still protected")
		}
	})
}

func TestCrashesAreRepairedAndIsolationIsReported(t *testing.T) {
	testnet.Run(t, small, func(t *testing.T, n *testnet.Net) {
		n.Grow(20, 0, "")
		for range 6 {
			n.Crash(n.Members[1])
		}
		n.Settle()

		m := n.Members[0]
		n.Isolate(m.Host.ID())
		n.Eventually("it knows that it is cut off", time.Minute, func(context.Context) bool { return m.Node.Status().Err != nil })
		_, err := m.Node.Lookup(t.Context(), "key")
		wantError(t, err, byzskip.ErrIsolated)
		n.Reconnect(m.Host.ID())
		n.Settle()
		must(m.Node.Lookup(t.Context(), "key"))
	})
}

func TestRestartWithTheAuthorityDown(t *testing.T) {
	testnet.Run(t, small, func(t *testing.T, n *testnet.Net) {
		h, path := n.Host(), filepath.Join(t.TempDir(), "credential.json")
		options := light.Options{Node: []byzskip.Option{byzskip.WithCredentialFile(path)}}
		first := n.Start(h, n.Enrol(h, authority.Terms{}), options) // it was given no introducers
		n.Grow(15, 0, "")
		time.Sleep(time.Minute)
		saved := must(member.LoadCredential(path))
		n.Isolate(n.AuthorityHost.ID())
		n.Crash(first)
		n.Settle()

		n.Reconnect(h.ID())
		n.Isolate(n.AuthorityHost.ID())
		again := n.Start(h, saved, options)
		n.Settle()
		must(again.Node.Lookup(t.Context(), "key"))
		wantError(t, again.Node.Status().AuthorityErr, member.ErrUnreachable)

		wantError(t, again.Node.Leave(t.Context()), member.ErrUnreachable)
		n.Reconnect(n.AuthorityHost.ID())
		check(again.Node.Leave(t.Context()))
		_, err := again.Node.Lookup(t.Context(), "key")
		wantError(t, err, byzskip.ErrLeft)
		n.Stop(again)
		_, err = os.Stat(path)
		wantError(t, err, os.ErrNotExist)
	})
}

func TestCertificatesRenewUnattended(t *testing.T) {
	testnet.Run(t, testnet.Config{Params: small.Params, Settings: authority.Settings{CertificateLifetime: time.Minute}}, func(t *testing.T, n *testnet.Net) {
		n.Grow(6, 0, "")
		for range 60 {
			time.Sleep(5 * time.Second)
			if m := n.Members[0]; !n.Graph().Matches(m.Table()) || m.Node.Status().Err != nil {
				t.Fatal("a member dropped out")
			}
		}

		n.Isolate(n.AuthorityHost.ID())
		time.Sleep(2 * time.Minute)
		wantError(t, n.Members[0].Node.Status().Err, byzskip.ErrIsolated)
		n.Reconnect(n.AuthorityHost.ID())
		n.Settle()
	})
}

func TestAddressesAreKeptUntilTheCertificateExpires(t *testing.T) {
	testnet.Run(t, testnet.Config{Params: small.Params, Settings: authority.Settings{CertificateLifetime: 5 * time.Minute}}, func(t *testing.T, n *testnet.Net) {
		n.Grow(4, 0, "")
		node, stays, gone := n.Members[0].Node, n.Members[1].Certificate(), n.Members[2].Certificate()
		n.Crash(n.Members[2])
		if time.Sleep(4 * time.Minute); node.Book().Contact(gone).Addresses == nil {
			t.Error("a member that may yet come back is forgotten")
		}
		if time.Sleep(10 * time.Minute); node.Book().Contact(gone).Addresses != nil || node.Book().Contact(stays).Addresses == nil {
			t.Errorf("the expired member is at %v, and the renewed one at %v", node.Book().Contact(gone).Addresses, node.Book().Contact(stays).Addresses)
		}
	})
}

func TestAWrongClockIsCorrected(t *testing.T) {
	for _, offset := range []time.Duration{-5 * time.Hour, 3 * time.Minute, 30 * 24 * time.Hour} {
		testnet.Run(t, small, func(t *testing.T, n *testnet.Net) {
			n.Grow(5, 0, "")
			h := n.Host()
			credential := n.Enrol(h, authority.Terms{})
			credential.ClockOffset = offset // as if the clock had been set since
			m := n.Start(h, credential, light.Options{})
			n.Settle()
			if got := must(m.Node.Lookup(t.Context(), "key")); len(got.Answers) != 3 {
				t.Errorf("off by %v: %d answers", offset, len(got.Answers))
			}
		})
	}
}

func TestLookupsOutliveTheCorrectionOfTheClock(t *testing.T) {
	testnet.Run(t, small, func(t *testing.T, n *testnet.Net) {
		n.Grow(5, 0, "")
		h := n.Host()
		credential := n.Enrol(h, authority.Terms{})
		credential.ClockOffset = 3 * time.Minute
		// The neighbours let it in long before the authority tells it the time.
		n.Links.LinksBetweenPeers(h.ID(), n.AuthorityHost.ID())[0].SetOptions(mocknet.LinkOptions{Latency: 300 * time.Millisecond})
		m := n.Start(h, credential, light.Options{})
		if !m.Node.Status().CheckedIn.IsZero() {
			t.Fatal("the clock was corrected before the lookup")
		}
		if got := must(m.Node.Lookup(t.Context(), "key")); len(got.Answers) != 3 {
			t.Errorf("%d answers", len(got.Answers))
		}
	})
}
