package core_test

import (
	"slices"
	"testing"
	"time"

	"github.com/skipstone-net/skipstone/internal/lab/sim"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/core"
)

// entries is how many a client keeps while k is at most 4.
const entries = 14

func newClient(n *sim.Network) *sim.Member {
	m := n.Certify("client")
	m.Key, m.Client = "", true
	return m
}

func certificates(members []*sim.Member) (certs []*cert.Certificate) {
	for _, m := range members {
		certs = append(certs, m.Certificate)
	}
	return certs
}

// withClient returns 60 members in no order of keys, and a client that has yet to join.
func withClient(t *testing.T) (n *sim.Network, members []*sim.Member, client *sim.Member) {
	n = joined(t, 60, 3, 0)
	members = n.Live()
	n.Rand.Shuffle(len(members), func(i, j int) { members[i], members[j] = members[j], members[i] })
	return n, members, newClient(n)
}

func wantEntries(t *testing.T, what string, n *sim.Network, client *sim.Member, want ...[]*sim.Member) {
	t.Helper()
	same(t, what, sorted(n.Table(client).Neighbours()), sorted(certificates(slices.Concat(want...))))
}

func TestContactEarnsNoPlaceAtAClient(t *testing.T) {
	n, members, client := withClient(t)
	n.JoinFrom(client, certificates(members[:10]))
	n.OnSend = func(from, _ *sim.Member, msg core.Message) {
		if tell, ok := msg.(*core.Tell); ok && from == client && len(tell.Members) > 0 {
			t.Fatal("the client has named its entries")
		}
	}
	pester := func() {
		for _, m := range members[10:] {
			n.Inject(m, client, &core.Ask{Nonce: 1, Digest: 1, Full: true})
			n.Inject(m, client, &core.Tell{Nonce: 1, Digest: 1, Members: certificates(members[10:])})
		}
		n.Run(2 * time.Minute)
	}
	pester()
	wantEntries(t, "with vacancies", n, client, members[:10])
	n.Crash(members[0])
	n.Leave(members[1])
	pester()
	pester()
	wantEntries(t, "after evictions", n, client, members[2:10])

	n.Join(members[0])
	n.Run(2 * time.Minute)
	wantEntries(t, "after a return", n, client, members[:1], members[2:10])
}

func TestAClientPrefersEarlierIntroducersToQuickerOnes(t *testing.T) {
	n, members, client := withClient(t)
	dead, slow, hasty := members[:4], members[4:4+entries], members[4+entries:]
	for _, m := range dead {
		n.Crash(m)
	}
	var held []func()
	n.Lose = func(from, to *sim.Member, msg core.Message) bool {
		late := to == client && slices.Contains(slow, from)
		if late {
			held = append(held, func() { n.Inject(from, to, msg) })
		}
		return late
	}
	n.JoinFrom(client, certificates(members))
	for _, m := range hasty {
		n.Inject(m, client, &core.Tell{})
	}
	n.Run(900 * time.Millisecond)
	wantEntries(t, "within a slow round trip", n, client)
	n.Run(2 * time.Second)
	wantEntries(t, "while the first are silent", n, client, hasty[:entries])

	n.Lose = nil
	for _, send := range held {
		send()
	}
	n.Run(time.Second)
	wantEntries(t, "once they have answered", n, client, slow)

	n.Leave(slow[0])
	n.Run(3 * time.Minute)
	wantEntries(t, "after one has left", n, client, slow[1:], hasty[:1])
}

func TestIntroductionsReplaceAClientsOldestEntries(t *testing.T) {
	n, members, client := withClient(t)
	n.JoinFrom(client, certificates(members[:entries]))
	n.Run(time.Second)
	var dead []*cert.Certificate
	for range 200 {
		dead = append(dead, n.Certify("").Certificate)
	}
	n.Introduce(client, dead...)
	n.Run(20 * time.Second)
	wantEntries(t, "after introducers that do not answer", n, client, members[:entries])

	for i := 1; i <= 2*entries; i++ {
		n.Introduce(client, members[entries+i-1].Certificate)
		n.Run(time.Second)
		wantEntries(t, "after an introduction", n, client, members[:max(0, entries-i)], members[max(entries, i):entries+i])
	}
}

func TestAClientsTableKeepsAllEntries(t *testing.T) {
	n, members, client := withClient(t)
	same(t, "a given table", core.NewTable(n.Params, client.Certificate, certificates(members)).Neighbours(), sorted(certificates(members)))
	n.JoinFrom(client, certificates(members))
	n.Run(time.Second)
	n.Core(client).Renew(n.Now(), client.Certificate)
	wantEntries(t, "after a renewal", n, client, members[:entries])
}
