package compat

import (
	"fmt"
	"net/http"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/skipstone-net/skipstone/internal/lab/rig"
)

// size is that of a mixed network. With k=6, old and new members own every key, and
// a circuit of size-1 relays runs through all but its builder.
const size = 8

// A mixed network has only Kubo daemons: the even ones released, and the odd ones new.
type mixed struct {
	rig.Operator
	nodes   []rig.Program
	stops   []rig.Stop
	browser [2]*http.Client
	rounds  int
}

func TestWire(t *testing.T) {
	t.Parallel()
	eachRelease(t, func(t *testing.T, r release) {
		old := r.build(t)
		t.Run("under a new authority", func(t *testing.T) {
			n, _ := foundMixed(t, tree, old)
			n.exchange()
			n.revoke()
		})
		// The order of docs/operating.md.
		t.Run("under an old authority, and upgraded as it runs", func(t *testing.T) {
			n, stopAuthority := foundMixed(t, old, old)
			n.exchange()
			stopAuthority(os.Interrupt)
			n.Build = tree
			n.Serve()
			n.exchange()
			n.upgradeMembers()
		})
	})
}

func foundMixed(t *testing.T, founder, old rig.Build) (*mixed, rig.Stop) {
	// The last two come by the members' vote, which alone enforces the address's limit.
	n := &mixed{Operator: founder.Found(t, "--admission", "open", "--registrars", "6", "--per-address", "2", "--no-address-cap")}
	stopAuthority := n.Serve()
	invited, public := n.Admin("invite", "--uses", fmt.Sprint(size-2)), n.Admin("invite", "--public")
	for i := range size {
		p, invitation := []rig.Build{old, tree}[i%2].NewRepo(t), invited
		if i >= size-2 {
			invitation = public
		}
		p.Run("skipstone", "join", invitation)
		n.nodes, n.stops = append(n.nodes, p), append(n.stops, p.Daemon())
		n.settle()
	}
	old.NewRepo(t).Fails("voted against", "skipstone", "join", public)
	for i := range 2 {
		n.nodes[i].Run("skipstone", "service", "add", fmt.Sprint("site-", i), website(t, fmt.Sprint("page ", i)))
		n.browser[i] = browser(n.nodes[i])
	}
	return n, stopAuthority
}

func (n *mixed) settle() {
	for _, p := range n.nodes {
		p.Await("each member has all others in its table", func(s rig.Status) bool { return s.Ready && s.Neighbours == len(n.nodes)-1 })
	}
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

		key, topic := to.Status().Key, fmt.Sprint("--topic=", n.rounds)
		rig.Contains(t, ask(from, "verify", key), to.ID())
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

func (n *mixed) anonymousClient(b rig.Build) rig.Program {
	p := b.NewRepo(n.T)
	p.Set("Anonymous", "true")
	p.Run("skipstone", "join", n.Admin("invite", "--client"))
	p.Daemon()
	return p
}

func (n *mixed) revoke() {
	for _, p := range n.nodes[size-2:] {
		n.Admin("revoke", p.ID())
	}
	n.nodes = n.nodes[:size-2]
	n.settle()
}

// upgradeMembers restarts each old member with the new binary, on its own repo.
func (n *mixed) upgradeMembers() {
	t, publisher := n.T, n.nodes[0]
	root := publisher.Given("from before the upgrade").Run("add", "-Q", "--fast-provide-wait")
	publisher.Run("name", "publish", root)
	for i, p := range slices.Backward(n.nodes) {
		if p.Build.Dir == tree.Dir {
			continue
		}
		before := p.Status()
		n.stops[i](os.Interrupt)
		p.Build = tree
		n.nodes[i], n.stops[i] = p, p.Daemon()
		n.settle()
		rig.Equal(t, "the key after the upgrade", p.Status().Key, before.Key)
	}
	reader := n.nodes[2]
	rig.Equal(t, "the file after the upgrade", reader.Run("cat", "/ipns/"+publisher.ID()), "from before the upgrade")
	rig.Eventually(t, "the upgraded member's service is back, under the key that its visitor has pinned", func() bool {
		return httpGet(n.browser[1], "http://site-0.skip/") == "page 0"
	})
}
