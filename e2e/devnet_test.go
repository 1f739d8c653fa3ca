package e2e

import (
	"bufio"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/skipstone-net/skipstone/authority/cert"
	"github.com/skipstone-net/skipstone/internal/lab/definition"
	"github.com/skipstone-net/skipstone/internal/lab/devnet"
)

// upByzantine starts three nodes among 25 correct and 12 faulty light members.
// One such devnet in a hundred has six faulty members in a row, whose keys no
// protocol could serve; it then draws again.
func upByzantine(t *testing.T, flags ...string) (string, []program) {
	for {
		dir, nodes := up(t, 3, append(flags, "--members", "25", "--faulty", "12", "--attack", "mixed")...)
		var ring string
		for _, m := range decode[devnet.Status](skipstone(t), "devnet", "status", "--json", "--dir", dir).Members {
			ring += map[bool]string{true: "c", false: "f"}[m.Attack == ""]
		}
		if !strings.Contains(ring+ring, "ffffff") {
			return dir, nodes
		}
		skipstone(t).run("devnet", "down", "--dir", dir)
	}
}

type level struct{ Left, Right []cert.Key }

type message struct {
	From string
	Data []byte
}

func gatewayGet(t *testing.T, p program, path string) string {
	response, err := http.Get(strings.TrimSpace(string(must(os.ReadFile(filepath.Join(p.repo, "gateway"))))) + path)
	check(t, err)
	defer response.Body.Close()
	return string(must(io.ReadAll(response.Body)))
}

// listen returns the node's messages, once it is known to be listening.
func listen(p program) <-chan message {
	r, w := io.Pipe()
	p.background(w, "skipstone", "listen")
	p.t.Cleanup(func() { r.Close() })
	messages := make(chan message, 100)
	go func() {
		for lines := bufio.NewScanner(r); lines.Scan(); {
			var m message
			_ = json.Unmarshal(lines.Bytes(), &m)
			messages <- m
		}
	}()
	key := decode[status](p, "skipstone", "status", "--enc=json").Key
	eventually(p.t, "it listens", func() bool {
		_, _, err := p.try("skipstone", "send", key)
		return err == nil
	})
	<-messages
	return messages
}

func TestAmongByzantineMembers(t *testing.T) {
	dir, nodes := upByzantine(t)
	on := func(t *testing.T) (a, b, c program) {
		return ipfs(t, nodes[0].repo), ipfs(t, nodes[1].repo), ipfs(t, nodes[2].repo)
	}
	members := decode[[]*cert.Certificate](skipstone(t), "authority", "members", "--json", "--dir", filepath.Join(dir, "authority"))
	graph := definition.New(cert.DefaultParams(), members)

	t.Run("tables equal the definition", func(t *testing.T) {
		equal(t, "members", len(members), 40)
		for _, node := range nodes {
			table := decode[struct {
				Key    cert.Key
				Levels []level
			}](ipfs(t, node.repo), "skipstone", "table", "--enc=json")
			var want []level
			for _, l := range graph.Levels(members[slices.IndexFunc(members, func(m *cert.Certificate) bool { return m.Key == table.Key })]) {
				want = append(want, level{definition.Keys(l.Left), definition.Keys(l.Right)})
			}
			equal(t, "levels", fmt.Sprint(table.Levels), fmt.Sprint(want))
		}
	})

	t.Run("a large file", func(t *testing.T) {
		a, b, c := on(t)
		data := noise(1, 50<<20)
		root := a.given(data).run("add", "-Q")
		equal(t, "contents", b.raw("cat", root) == data, true)
		children := strings.Fields(a.run("refs", "-r", root))
		child := children[len(children)/2]
		equal(t, "a child block", c.raw("block", "get", child) == a.raw("block", "get", child), true)
	})

	t.Run("a folder", func(t *testing.T) {
		a, b, c := on(t)
		in, out := t.TempDir(), filepath.Join(t.TempDir(), "out")
		for i := range 500 {
			write(t, filepath.Join(in, fmt.Sprint(i%7), fmt.Sprint("ファイル ", i)), fmt.Sprint(i, noise(2, i)))
		}
		root := a.run("add", "-Qr", in)
		b.run("pin", "add", root)
		b.run("get", "--offline", "-o", out, root)
		equal(t, "root", b.run("add", "-Qrn", out), root)
		child := strings.TrimPrefix(a.run("resolve", root+"/2/ファイル 499"), "/ipfs/")
		equal(t, "a child through the gateway", gatewayGet(t, c, "/ipfs/"+child), fmt.Sprint(499, noise(2, 499)))
	})

	t.Run("names", func(t *testing.T) {
		a, b, c := on(t)
		for i := range 4 {
			root := a.given(fmt.Sprint("version ", i)).run("add", "-Q")
			a.run("name", "publish", root)
			equal(t, "resolved", b.run("name", "resolve", "--nocache", a.id()), "/ipfs/"+root)
		}
		equal(t, "through the gateway", gatewayGet(t, c, "/ipns/"+a.id()), "version 3")
		record := b.raw("routing", "get", "/ipns/"+a.id())
		c.given(record).run("routing", "put", "/ipns/"+a.id())
		c.given(record).fails("not valid", "routing", "put", "/ipns/"+b.id())
		contains(t, b.run("routing", "findpeer", a.id()), "/ip4/127.0.0.1/tcp/")
	})

	t.Run("only what is announced is found", func(t *testing.T) {
		a, b, c := on(t)
		skipstone(t).run("devnet", "stop", "--dir", dir, "node-2")
		c.run("config", "Provide.Strategy", "roots")
		skipstone(t).run("devnet", "start", "--dir", dir, "node-2")
		secret := c.given("never announced").run("add", "-Q", "--pin=false")
		a.run("swarm", "connect", "/p2p/"+c.id())
		equal(t, "providers", a.run("routing", "findprovs", secret), "")
		a.fails("deadline", "cat", "--timeout", "3s", secret)

		c.run("routing", "provide", secret)
		equal(t, "providers", b.run("routing", "findprovs", secret), c.id())
		contains(t, b.run("skipstone", "lookup", secret), "holds a provider record", "Hops")
		equal(t, "contents", a.run("cat", secret), "never announced")
	})

	t.Run("no Kademlia", func(t *testing.T) {
		a, _, _ := on(t)
		protocols := a.run("id", "-f", "<protocols>")
		contains(t, protocols, "/skipstone/overlay/1.0.0")
		equal(t, "Kademlia", strings.Contains(protocols, "kad"), false)
		a.fails("ipfs skipstone table", "stats", "dht")
		a.fails("ipfs skipstone lookup", "dht", "query", a.id())
		a.fails("Unknown Command", "update")
		a.fails("ipfs skipstone status", "provide", "stat", "--all")
		contains(t, a.run("provide", "stat"), "TotalReprovides")
	})

	t.Run("messages", func(t *testing.T) {
		a, b, c := on(t)
		toB, toC := listen(b), listen(c)
		key := decode[status](b, "skipstone", "status", "--enc=json").Key
		a.given("to b").run("skipstone", "send", key)
		a.given("to one key").run("skipstone", "multicast", key, key)
		a.given("to\x00all").run("skipstone", "multicast", "00", "ffffffffffffffff")
		var got []string
		for _, m := range []message{<-toB, <-toB, <-toB, <-toC} {
			equal(t, "origin", m.From, a.id())
			got = append(got, string(m.Data))
		}
		slices.Sort(got[:3])
		equal(t, "messages", strings.Join(got, ","), "to\x00all,to b,to one key,to\x00all")
		a.given(noise(0, 65537)).fails("65536", "skipstone", "send", key)
		a.fails("not hex", "skipstone", "range", "zz", "00")

		listed := decode[struct{ Members []place }](a, "skipstone", "range", "00", "ffffffffffffffff", "--enc=json").Members
		equal(t, "members of the ring", len(listed), 40)
	})

	t.Run("with the authority down", func(t *testing.T) {
		a, b, _ := on(t)
		skipstone(t).run("devnet", "stop", "--dir", dir, "authority")
		skipstone(t).run("devnet", "stop", "--dir", dir, "--kill", "node-0")
		root := a.given("added offline").run("add", "-Q")
		skipstone(t).run("devnet", "start", "--dir", dir, "node-0")
		equal(t, "contents", b.run("cat", root), "added offline")
		contains(t, a.run("skipstone", "status"), "ready", "cannot reach the authority")
	})
}

func TestNamedKeys(t *testing.T) {
	_, nodes := up(t, 1, "--members", "12", "--keys", "named", "--k", "3")
	got := decode[struct{ Members []struct{ Key cert.Key } }](nodes[0], "skipstone", "range", "member-1", "member-2", "--enc=json")
	equal(t, "range", fmt.Sprintf("%q", []string{string(got.Members[1].Key), fmt.Sprint(len(got.Members))}), `["member-10" "4"]`)
}

func TestDemo(t *testing.T) {
	folder := filepath.Join(t.TempDir(), "-a folder")
	write(t, filepath.Join(folder, ".hidden"), "")
	write(t, filepath.Join(folder, "sub", "big"), noise(3, 1<<20))
	check(t, os.Symlink("sub/big", filepath.Join(folder, "link")))
	scratch := t.TempDir()
	t.Setenv("TMPDIR", scratch)
	contains(t, skipstone(t).run("demo", folder), "2 files", "identical", "holds the record", "Hops: ")
	skipstone(t).fails("cannot read", "demo", "no such file")
	equal(t, "files left behind", len(must(os.ReadDir(scratch))), 0)
}
