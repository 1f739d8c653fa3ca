package compat

import (
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/skipstone-net/skipstone/internal/lab/rig"
)

// This file is the mixed networks of the first release, much of whose wire has changed since.

// size is that of a network, whose first member is released and whose second is new. With k=6,
// old and new members own every key, and a circuit of size-1 relays runs through all but its builder.
const size = 8

// Among half of each version, members of a sender's own could carry all that it sends.
// So each version also has to get by alone.
func TestWireOfTheFirstRelease(t *testing.T) {
	t.Parallel()
	old := first.build(t)
	half, oneNew := slices.Repeat([]rig.Build{old, tree}, size/2), slices.Repeat([]rig.Build{old}, size)
	oneNew[1] = tree
	t.Run("half and half in a private network", func(t *testing.T) {
		n, _ := foundMixed(t, tree, half)
		n.goPrivate()
		n.exchange()
		n.listed()
		n.revoke()
		n.leave(0)
		n.listed()
	})
	t.Run("one new member under an old authority", func(t *testing.T) {
		n, _ := foundMixed(t, old, oneNew)
		n.exchange()
		n.leave(1)
		n.upgradeAloneAndGoBack()
	})
	// The order of docs/operating.md.
	t.Run("upgraded as it runs", func(t *testing.T) {
		n, stopAuthority := foundMixed(t, old, half)
		n.exchange()
		stopAuthority(os.Interrupt)
		n.Build = tree
		n.Serve()
		for i := 2; i < size; i += 2 {
			n.upgrade(i)
		}
		n.exchange()
		n.upgradeTheLast()
	})
}

func foundMixed(t *testing.T, founder rig.Build, members []rig.Build) (*mixed, rig.Stop) {
	// The last two come by the members' vote, which alone enforces the address's limit.
	n := &mixed{Operator: founder.Found(t, "--admission", "open", "--registrars", "6", "--per-address", "2", "--no-address-cap")}
	if founder.Dir == tree.Dir { // as the released networks are
		n.Admin("configure", "--private=false")
	}
	stopAuthority := n.Serve()
	invited, public := n.Admin("invite", "--uses", fmt.Sprint(size-2)), n.Admin("invite", "--public")
	for i, build := range members {
		p, invitation := build.NewRepo(t), invited
		if i >= size-2 {
			invitation = public
		}
		p.Run("skipstone", "join", invitation)
		n.nodes, n.stops = append(n.nodes, p), append(n.stops, p.Daemon())
		n.settle()
	}
	members[0].NewRepo(t).Fails("voted against", "skipstone", "join", public)
	for i := range 2 {
		n.nodes[i].Run("skipstone", "service", "add", fmt.Sprint("site-", i), website(t, fmt.Sprint("page ", i)))
		n.browser[i] = browser(n.nodes[i])
	}
	return n, stopAuthority
}

// exchange has an old and a new member each use all that the other offers.
func (n *mixed) exchange() {
	t := n.T
	for i, side := range []string{"old", "new"} {
		n.rounds++
		from, to := n.nodes[i], n.nodes[1-i]
		what := func(thing string) string { return fmt.Sprintf("%s of the %s member", thing, side) }

		data := rig.Noise(byte(n.rounds), 1<<20)
		root := from.Given(data).Run("add", "-Q")
		from.Announced()
		// Owners of one version would hide that the other stores nothing. A root is
		// announced alone, and its children in a batch.
		for _, block := range []string{root, strings.Fields(from.Run("refs", root))[0]} {
			rig.Eventually(t, what("all six owners hold a record"), func() bool { return strings.Count(ask(to, "lookup", block), `"Holds":true`) == 6 })
		}
		rig.Equal(t, what("the file"), to.Raw("cat", root) == data, true)
		from.Run("name", "publish", root)
		rig.Equal(t, what("the name"), to.Run("name", "resolve", "--nocache", from.ID()), "/ipfs/"+root)
		rig.Contains(t, to.Run("routing", "findpeer", from.ID()), "127.0.0.1")
		rig.Equal(t, what("the hidden service"), httpGet(n.browser[1-i], fmt.Sprintf("http://site-%d.skip/", i)), fmt.Sprint("page ", i))

		rig.Contains(t, to.Build.IPFS(t, from.Repo).Run("skipstone", "status"), "Status:", from.Status().Key) // the other's command line

		key, topic := to.Status().Key, fmt.Sprint("--topic=", n.rounds)
		rig.Contains(t, ask(from, "verify", key), to.ID())
		// Among half of each version, it has hops of one step and of two, in any order.
		// The last relays are drawn at random from ever fewer, which can take several tries.
		rig.Eventually(t, what("a circuit through all others is built"), func() bool {
			return from.Succeeds("skipstone", "circuit", "build", "--hops", fmt.Sprint(size-1))
		})
		fingerprint := from.Run("skipstone", "agree", key)
		rig.Eventually(t, what("the agreed key is there"), func() bool { return strings.Contains(to.Run("skipstone", "agreed"), fingerprint) })
		next := to.Listen(topic)
		from.Given("to one").Run("skipstone", "send", key, topic)
		rig.Equal(t, what("the message"), string(next().Data), "to one")
		from.Given("to all").Run("skipstone", "multicast", "00", "ffffffffffffffff", topic)
		rig.Equal(t, what("the multicast"), string(next().Data), "to all")

		reader := n.anonymousClient(to.Build)
		rig.Equal(t, what("the file, read anonymously"), reader.Raw("cat", "/ipns/"+from.ID()) == data, true)
	}
}

// goPrivate has to be forced, for the released members and only for them.
func (n *mixed) goPrivate() {
	_, complaint, err := n.Try("authority", "configure", "--dir", n.Dir, "--private")
	rig.Equal(n.T, "it refuses", err != nil, true)
	for _, p := range n.nodes {
		rig.Equal(n.T, "it names a member", strings.Contains(complaint, p.ID()), p.Build.Dir != tree.Dir)
	}
	rig.Contains(n.T, n.Admin("configure"), "private: false")
	n.Admin("configure", "--private", "--force")
	rig.Contains(n.T, n.Admin("status"), "not known to enforce privacy", "unreported (4)")
	for _, p := range n.nodes {
		p.Await("the new members obey", func(s rig.Status) bool { return s.Private || p.Build.Dir != tree.Dir })
	}

	// A client has no way to know one that is released, but to look it up.
	giver, reader := tree.NewRepo(n.T), n.nodes[0].Build.NewRepo(n.T)
	for _, p := range []rig.Program{giver, reader} {
		p.Run("skipstone", "join", n.Admin("invite", "--client"))
		defer p.ReadyDaemon()(os.Interrupt)
	}
	rig.Equal(n.T, "what a released client reads", reader.Run("cat", giver.Given("private").Run("add", "-Q", "--fast-provide-wait")), "private")
}

// listed waits until the roster at each new member has all members, old ones too.
func (n *mixed) listed() {
	for _, p := range n.nodes {
		if p.Build.Dir == tree.Dir {
			p.Await("the roster lists every member", func(s rig.Status) bool { return s.Listed == len(n.nodes) })
		}
	}
}

func (n *mixed) revoke() {
	for _, p := range n.nodes[size-2:] {
		n.Admin("revoke", p.ID())
	}
	n.nodes = n.nodes[:size-2]
	n.settle()
}

func (n *mixed) leave(i int) {
	rig.Contains(n.T, n.nodes[i].Run("skipstone", "leave"), "Left")
	rig.Equal(n.T, "it is still a member", strings.Contains(n.Admin("members"), n.nodes[i].ID()), false)
	n.nodes = slices.Delete(n.nodes, i, i+1)
	n.settle()
}

func (n *mixed) upgradeTheLast() {
	t, publisher := n.T, n.nodes[0]
	root := publisher.Given("from before the upgrade").Run("add", "-Q", "--fast-provide-wait")
	publisher.Run("name", "publish", root)
	n.upgrade(0)
	rig.Equal(t, "the file after the upgrade", n.nodes[2].Run("cat", "/ipns/"+publisher.ID()), "from before the upgrade")
	rig.Eventually(t, "the upgraded member's service is back, under the key that its visitor has pinned", func() bool {
		return httpGet(n.browser[1], "http://site-0.skip/") == "page 0"
	})
}

// upgradeAloneAndGoBack leaves nobody who could give a member back what it has lost.
func (n *mixed) upgradeAloneAndGoBack() {
	for _, stop := range n.stops[1:] {
		stop(os.Kill)
	}
	old := n.nodes[0].Build
	held := n.restart(0, old).Records
	rig.Equal(n.T, "it holds records", held > 10, true)
	for _, b := range []rig.Build{tree, old} {
		if now := n.restart(0, b).Records; now < held {
			n.T.Fatalf("with %s it holds %d of its %d records", b.Dir, now, held)
		}
	}
}
