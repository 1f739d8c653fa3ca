package e2e

import (
	"crypto/sha256"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/skipstone-net/skipstone/internal/lab/rig"
)

// A trial is three nodes of one kind, and what a scenario has seen on them.
type trial struct {
	*testing.T
	giver, taker, other *node
	seen                []string
}

// note keeps an outcome, to be compared between the two kinds.
func note[T comparable](n *trial, what string, outcome T) {
	n.seen = append(n.seen, fmt.Sprintf("%s: %.200v", what, fmt.Sprint(outcome)))
}

// expect is note for an outcome that is known, so that two failures are no agreement.
func expect[T comparable](n *trial, what string, got, want T) {
	n.Helper()
	rig.Equal(n.T, what, got, want)
	note(n, what, true)
}

// restart sets keys to JSON values while the node is down.
func (n *trial) restart(which *node, keysAndValues ...string) {
	n.Helper()
	which.shutDown()
	for pair := range slices.Chunk(keysAndValues, 2) {
		which.Configure(pair[0], pair[1])
	}
	n.start(which)
}

func (n *trial) start(which *node) {
	n.Helper()
	which.start(slices.DeleteFunc([]*node{n.giver, n.taker, n.other}, func(other *node) bool { return other == which })...)
}

// album adds a folder with a file of several blocks, which only label decides.
func (n *trial) album(label string) (root, photo string) {
	dir, photo := filepath.Join(n.TempDir(), "album"), strings.Repeat(label+rig.Noise(1, 997), 300)
	rig.Write(n.T, filepath.Join(dir, "photo"), photo)
	return n.giver.Run("add", "-Qr", dir), photo
}

func digest(text string) string { return fmt.Sprintf("%x", sha256.Sum256([]byte(text))) }

type scenario struct {
	name string
	run  func(*trial)
}

// The scenarios share their nodes and run in this order, since a start takes seconds.
var scenarios = []scenario{
	strategy("all", "folder file chunk unpinned mfs"),
	strategy("pinned", "folder file chunk"),
	strategy("roots", "folder"),
	strategy("mfs", "mfs"),
	strategy("pinned+mfs", "folder file chunk mfs"),
	strategy("pinned+unique", "folder file chunk"),
	strategy("pinned+mfs+entities", "folder file mfs"),
	{"peering, with announcing off", peering},
	{"sharded folders", sharding},
	{"MFS", mfs},
	{"CAR export and import", cars},
	{"range requests", ranges},
	{"garbage collection", collecting},
	{"keys and names", naming},
	{"names by pubsub", pubsubNames},
	{"offline use", offline},
	{"restarts", restarts},
}

func TestStockKuboAndOursAgree(t *testing.T) {
	t.Parallel()
	seen := map[string][][]string{}
	run := func(t *testing.T, newNode func() *node) {
		n := &trial{T: t, giver: newNode(), taker: newNode(), other: newNode()}
		n.other.start()
		n.taker.start(n.other)
		n.start(n.giver)
		for _, s := range scenarios {
			t.Log(s.name)
			n.seen = nil
			s.run(n)
			seen[s.name] = append(seen[s.name], n.seen)
		}
	}
	if !t.Run("stock", func(t *testing.T) { run(t, func() *node { return newStockNode(t) }) }) || !t.Run("ours", func(t *testing.T) {
		o := tree.Found(t)
		o.Serve()
		run(t, func() *node { return newMember(o) })
	}) {
		return
	}
	for name, kinds := range seen {
		if len(kinds) == 2 && (len(kinds[0]) == 0 || !slices.Equal(kinds[0], kinds[1])) { // -run may have left one out
			t.Errorf("%s\nstock: %q\nours:  %q", name, kinds[0], kinds[1])
		}
	}
}

func strategy(name, announced string) scenario {
	return scenario{"the strategy " + name, func(n *trial) {
		n.restart(n.giver, "Provide.Strategy", `"`+name+`"`)
		folder, _ := n.album(name)
		file := strings.TrimPrefix(n.giver.Run("resolve", folder+"/photo"), "/ipfs/")
		n.giver.Given("in MFS under "+name).Run("files", "write", "--create", "/"+name)
		blocks := [][2]string{
			{"folder", folder}, {"file", file}, {"chunk", strings.Fields(n.giver.Run("refs", file))[0]},
			{"unpinned", n.giver.add("unpinned under "+name, "--pin=false")}, {"mfs", n.giver.Run("files", "stat", "--hash", "/"+name)},
		}
		n.giver.announceAll()
		var found []string
		for _, block := range blocks {
			if n.giver.provides(n.taker, block[1]) {
				found = append(found, block[0])
			}
		}
		expect(n, "announced", strings.Join(found, " "), announced)

		note(n, "pin", n.taker.Run("pin", "add", folder))
		folder, photo := n.album(name + ", for a path")
		expect(n, "a path", digest(n.taker.Raw("cat", folder+"/photo")), digest(photo))
		folder, photo = n.album(name + ", for the gateway")
		_, body := n.taker.gateway("/ipfs/" + folder + "/photo")
		expect(n, "the gateway", digest(body), digest(photo))
	}}
}

func peering(n *trial) {
	n.restart(n.giver, "Provide", `{"Enabled": false}`, "Peering.Peers", fmt.Sprintf(`[{"ID": %q, "Addrs": [%q]}]`, n.taker.ID(), n.taker.swarm))
	root := n.giver.add("minutes")
	n.giver.Fails("Provide.Enabled is false", "provide", "once", root)
	expect(n, "announced", n.giver.provides(n.taker, root), false)
	expect(n, "contents", n.taker.Run("cat", root), "minutes")
	n.restart(n.giver, "Provide", map[bool]string{true: `{"DHT": {"SweepEnabled": false}}`, false: "{}"}[n.giver.stock],
		"Peering.Peers", "null", "Import.UnixFSHAMTDirectorySizeThreshold", `"1KiB"`)
	n.giver.announceAll()
	expect(n, "announced once it is on", n.giver.provides(n.taker, root), true)
}

func sharding(n *trial) {
	dir := n.TempDir()
	for i := range 200 {
		rig.Write(n.T, filepath.Join(dir, fmt.Sprint("page ", i)), fmt.Sprint("text ", i))
	}
	root := n.giver.Run("add", "-Qr", dir)
	expect(n, "it has shards", len(strings.Fields(n.giver.Run("refs", "-r", root))) > 200, true)
	expect(n, "one file", n.taker.Run("cat", root+"/page 137"), "text 137")
	note(n, "the list", digest(n.taker.Run("ls", root)))
	n.taker.Fails("no link named", "cat", root+"/page 200")
}

func mfs(n *trial) {
	folder, photo := n.album("for MFS")
	n.taker.Run("files", "cp", "/ipfs/"+folder, "/album")
	expect(n, "read", digest(n.taker.Raw("files", "read", "/album/photo")), digest(photo))
	n.taker.Given("a caption").Run("files", "write", "--create", "/album/caption")
	changed := n.taker.Run("files", "stat", "--hash", "/album")
	note(n, "the new folder", changed)
	expect(n, "from a third node", n.other.Run("cat", changed+"/caption"), "a caption")
}

func cars(n *trial) {
	folder, _ := n.album("for a CAR")
	car := n.taker.Raw("dag", "export", folder)
	expect(n, "an export of what is elsewhere", digest(car), digest(n.giver.Raw("dag", "export", folder)))
	note(n, "import", n.other.Given(car).Run("dag", "import", "--stats"))
	rig.Eventually(n.T, "the import is announced", func() bool { return n.other.provides(n.taker, folder) })
}

func ranges(n *trial) {
	folder, photo := n.album("for ranges")
	status, body := n.taker.gateway("/ipfs/"+folder+"/photo", "Range", "bytes=262000-262999")
	expect(n, "status", status, http.StatusPartialContent)
	expect(n, "across two blocks", digest(body), digest(photo[262000:263000]))
	status, _ = n.taker.gateway("/ipfs/"+folder+"/photo", "Range", "bytes=9000000-")
	note(n, "beyond the end", status)
	_, body = n.other.gateway("/ipfs/" + folder + "/photo?format=car&entity-bytes=-10:*")
	note(n, "as a CAR", digest(body))
	expect(n, "by cat", n.other.Raw("cat", "--offset", "5", "--length", "9", folder+"/photo"), photo[5:14])
}

func collecting(n *trial) {
	kept, dropped := n.giver.add("kept"), n.giver.add("dropped")
	n.taker.Run("pin", "add", kept, dropped)
	n.taker.Run("pin", "rm", dropped)
	n.taker.Run("repo", "gc")
	expect(n, "what is pinned", n.taker.Run("--offline", "cat", kept), "kept")
	expect(n, "the rest", n.taker.Succeeds("--offline", "cat", dropped), false)
	expect(n, "fetched again", n.taker.Run("cat", dropped), "dropped")
}

func naming(n *trial) {
	first, second := n.giver.add("first"), n.giver.add("second")
	for _, kind := range []string{"ed25519", "rsa"} {
		name := n.giver.Run("key", "gen", "--type", kind, kind)
		n.giver.Run("name", "publish", "--key", kind, first)
		expect(n, kind, n.taker.resolve(name), first)
		n.giver.Run("key", "rename", kind, kind+" renamed")
		n.giver.Run("name", "publish", "--key", kind+" renamed", "--sequence", "7", second)
		expect(n, "changed", n.taker.resolve(name), second)
		n.giver.Fails("sequence number must be greater", "name", "publish", "--key", kind+" renamed", "--sequence", "7", first)

		record := n.taker.Raw("name", "get", name)
		rig.Contains(n.T, n.taker.Given(record).Run("name", "inspect", "--verify", name), "Valid: true", "Sequence:       7")
		n.other.Given(record).Run("name", "put", name)
		expect(n, "offline, after a put", n.other.resolve(name, "--offline"), second)

		key := filepath.Join(n.TempDir(), "key")
		n.giver.Run("key", "export", "-o", key, kind+" renamed")
		n.giver.Run("key", "rm", kind+" renamed")
		n.other.Run("key", "import", kind, key)
		n.other.Run("name", "publish", "--key", kind, first)
		expect(n, "from where the key has moved", n.taker.resolve(name), first)
		_, body := n.taker.gateway("/ipns/" + name)
		expect(n, "the gateway", body, "first")
	}
	cached := n.giver.Run("key", "gen", "cached")
	for _, value := range []string{first, second} {
		n.giver.Run("name", "publish", "--key", "cached", value)
		expect(n, "a name is looked up once in its TTL", n.taker.Run("name", "resolve", cached), "/ipfs/"+first)
	}
	expect(n, "unless that is asked for", n.taker.resolve(cached), second)
	n.taker.Fails("could not resolve name", "name", "resolve", n.giver.Run("key", "gen", "unused"))

	n.giver.announceAll()
	for _, filter := range []string{"unknown", "transport-bitswap"} {
		_, body := n.taker.gateway("/routing/v1/providers/"+second+"?filter-protocols="+filter, "Accept", "application/json")
		note(n, "/routing/v1 for "+filter, strings.Contains(body, n.giver.ID()))
	}
}

func pubsubNames(n *trial) {
	n.restart(n.giver, "Ipns.UsePubsub", "true")
	n.restart(n.taker, "Ipns.UsePubsub", "true")
	name, root := n.giver.Run("key", "gen", "news"), n.giver.add("news")
	n.giver.Run("name", "publish", "--key", "news", root)
	expect(n, "name", n.taker.resolve(name), root)
	for _, subscriber := range []*node{n.giver, n.taker} {
		expect(n, "subscribed", strings.Contains(subscriber.Run("name", "pubsub", "subs"), name), true)
	}
}

func offline(n *trial) {
	online := n.giver.add("published online")
	n.giver.Run("name", "publish", online)
	expect(n, "beside the daemon", n.giver.resolve(n.giver.ID(), "--offline"), online)
	n.giver.shutDown()
	expect(n, "without it", n.giver.resolve(n.giver.ID()), online)
	root, name := n.giver.add("added offline"), n.giver.Run("key", "gen", "draft")
	n.giver.Fails("--allow-offline", "name", "publish", "--key", "draft", root)
	n.giver.Run("name", "publish", "--allow-offline", "--key", "draft", root)
	n.giver.Fails("online mode", "routing", "findprovs", root)

	stop, _ := n.giver.AnyDaemon("--offline")
	expect(n, "an offline daemon", n.giver.Run("cat", "/ipns/"+name), "added offline")
	stop(os.Interrupt)

	n.giver.Configure("Gateway.NoFetch", "true")
	n.start(n.giver)
	_, body := n.giver.gateway("/ipns/" + n.giver.ID())
	expect(n, "a gateway that fetches nothing", body, "published online")
	status, _ := n.giver.gateway("/ipfs/" + n.taker.add("elsewhere"))
	expect(n, "what it lacks", status, http.StatusNotFound)
	expect(n, "what was added offline", n.taker.Run("cat", root), "added offline")
}

func restarts(n *trial) {
	root := n.giver.add("before the crash", "--fast-provide-wait")
	n.giver.Run("name", "publish", root)
	n.giver.stop(os.Kill)
	expect(n, "the name, with its publisher down", n.other.resolve(n.giver.ID()), root)
	expect(n, "the provider", n.giver.provides(n.other, root), true)
	n.start(n.giver)
	n.restart(n.other)
	note(n, "the pin", n.giver.Run("pin", "ls", root))
	expect(n, "contents", n.other.Run("cat", "/ipns/"+n.giver.ID()), "before the crash")
	expect(n, "the peer", strings.Contains(n.other.Run("routing", "findpeer", n.giver.ID()), n.giver.swarm), true)
}
