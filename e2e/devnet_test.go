package e2e

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/skipstone-net/skipstone/internal/lab/definition"
	"github.com/skipstone-net/skipstone/internal/lab/rig"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
)

type level struct{ Left, Right []cert.Key }

func gatewayGet(t *testing.T, p rig.Program, path string) string {
	t.Helper()
	_, body := (&node{Program: p}).gateway(path)
	return body
}

func TestAmongByzantineMembers(t *testing.T) {
	t.Parallel()
	dir, nodes := up(t, 3, "--members", "25", "--faulty", "12", "--attack", "mixed")
	on := func(t *testing.T) (a, b, c rig.Program) {
		return tree.IPFS(t, nodes[0].Repo), tree.IPFS(t, nodes[1].Repo), tree.IPFS(t, nodes[2].Repo)
	}
	members := rig.Decode[[]*cert.Certificate](tree.Skipstone(t), "authority", "members", "--json", "--dir", filepath.Join(dir, "authority"))
	graph := definition.New(cert.DefaultParams(), members)

	t.Run("tables equal the definition", func(t *testing.T) {
		rig.Equal(t, "members", len(members), 40)
		for _, node := range nodes {
			table := rig.Decode[struct {
				Key    cert.Key
				Levels []level
			}](tree.IPFS(t, node.Repo), "skipstone", "table", "--enc=json")
			var want []level
			for _, l := range graph.Levels(members[slices.IndexFunc(members, func(m *cert.Certificate) bool { return m.Key == table.Key })]) {
				want = append(want, level{definition.Keys(l.Left), definition.Keys(l.Right)})
			}
			rig.Equal(t, "levels", fmt.Sprint(table.Levels), fmt.Sprint(want))
		}
	})

	t.Run("a large file", func(t *testing.T) {
		a, b, c := on(t)
		data := rig.Noise(1, 50<<20)
		root := a.Given(data).Run("add", "-Q")
		rig.Eventually(t, "faulty members claim it", func() bool { return len(strings.Fields(b.Run("routing", "findprovs", root))) > 1 })
		rig.Equal(t, "contents", b.Raw("cat", root) == data, true)
		children := strings.Fields(a.Run("refs", "-r", root))
		child := children[len(children)/2]
		rig.Equal(t, "a child block", c.Raw("block", "get", child) == a.Raw("block", "get", child), true)
	})

	t.Run("a folder", func(t *testing.T) {
		a, b, c := on(t)
		in, out := t.TempDir(), filepath.Join(t.TempDir(), "out")
		for i := range 500 {
			rig.Write(t, filepath.Join(in, fmt.Sprint(i%7), fmt.Sprint("ファイル ", i)), fmt.Sprint(i, rig.Noise(2, i)))
		}
		root := a.Run("add", "-Qr", in)
		b.Run("pin", "add", root)
		b.Run("get", "--offline", "-o", out, root)
		rig.Equal(t, "root", b.Run("add", "-Qrn", out), root)
		child := strings.TrimPrefix(a.Run("resolve", root+"/2/ファイル 499"), "/ipfs/")
		rig.Equal(t, "a child through the gateway", gatewayGet(t, c, "/ipfs/"+child), fmt.Sprint(499, rig.Noise(2, 499)))
	})

	t.Run("names", func(t *testing.T) {
		a, b, c := on(t)
		for i := range 4 {
			root := a.Given(fmt.Sprint("version ", i)).Run("add", "-Q")
			a.Run("name", "publish", root)
			rig.Equal(t, "resolved", b.Run("name", "resolve", "--nocache", a.ID()), "/ipfs/"+root)
		}
		rig.Equal(t, "through the gateway", gatewayGet(t, c, "/ipns/"+a.ID()), "version 3")
		record := b.Raw("routing", "get", "/ipns/"+a.ID())
		c.Given(record).Run("routing", "put", "/ipns/"+a.ID())
		c.Given(record).Fails("not valid", "routing", "put", "/ipns/"+b.ID())
		rig.Contains(t, b.Run("routing", "findpeer", a.ID()), "/ip4/127.0.0.1/tcp/")
	})

	t.Run("only what is announced is found", func(t *testing.T) {
		a, b, c := on(t)
		tree.Skipstone(t).Run("devnet", "stop", "--dir", dir, "node-2")
		c.Run("config", "Provide.Strategy", "roots")
		tree.Skipstone(t).Run("devnet", "start", "--dir", dir, "node-2")
		secret := c.Given("never announced").Run("add", "-Q", "--pin=false")
		a.Run("swarm", "connect", "/p2p/"+c.ID())
		none, _, _ := a.Try("routing", "findprovs", secret) // it fails if all owners at a place are silent
		rig.Equal(t, "providers", none, "")
		a.Fails("deadline", "cat", "--timeout", "3s", secret)

		c.Run("routing", "provide", secret)
		providers := b.Run("routing", "findprovs", secret) // faulty members may have claimed it too
		rig.Contains(t, providers, c.ID())
		rig.Equal(t, "a node that only looked is a provider", strings.Contains(providers, a.ID()), false)
		rig.Contains(t, b.Run("skipstone", "lookup", secret), "holds a provider record", "Hops")
		rig.Equal(t, "contents", a.Run("cat", secret), "never announced")
	})

	t.Run("no Kademlia", func(t *testing.T) {
		a, _, _ := on(t)
		protocols := a.Run("id", "-f", "<protocols>")
		rig.Contains(t, protocols, "/skipstone/overlay/1.0.0")
		rig.Equal(t, "Kademlia", strings.Contains(protocols, "kad"), false)
		a.Fails("ipfs skipstone table", "stats", "dht")
		a.Fails("ipfs skipstone lookup", "dht", "query", a.ID())
		a.Fails("Unknown Command", "update")
		a.Fails("ipfs skipstone status", "provide", "stat", "--all")
		rig.Contains(t, a.Run("provide", "stat"), "TotalReprovides")
	})

	t.Run("messages", func(t *testing.T) {
		a, b, c := on(t)
		toB, toC := b.Listen(), c.Listen()
		key := rig.Decode[rig.Status](b, "skipstone", "status", "--enc=json").Key
		a.Given("to b").Run("skipstone", "send", key)
		a.Given("to one key").Run("skipstone", "multicast", key, key)
		a.Given("to\x00all").Run("skipstone", "multicast", "00", "ffffffffffffffff")
		var got []string
		for _, m := range []rig.Message{toB(), toB(), toB(), toC()} {
			rig.Equal(t, "origin", m.From, a.ID())
			got = append(got, string(m.Data))
		}
		slices.Sort(got[:3])
		rig.Equal(t, "messages", strings.Join(got, ","), "to\x00all,to b,to one key,to\x00all")
		a.Given(rig.Noise(0, 65537)).Fails("65536", "skipstone", "send", key)
		a.Fails("not hex", "skipstone", "range", "zz", "00")

		listed := rig.Decode[struct{ Members []place }](a, "skipstone", "range", "00", "ffffffffffffffff", "--enc=json").Members
		rig.Equal(t, "members of the ring", len(listed), 40)
	})

	t.Run("with the authority down", func(t *testing.T) {
		a, b, _ := on(t)
		tree.Skipstone(t).Run("devnet", "stop", "--dir", dir, "authority")
		tree.Skipstone(t).Run("devnet", "stop", "--dir", dir, "--kill", "node-0")
		root := a.Given("added offline").Run("add", "-Q")
		tree.Skipstone(t).Run("devnet", "start", "--dir", dir, "node-0")
		rig.Equal(t, "contents", b.Run("cat", root), "added offline")
		rig.Contains(t, a.Run("skipstone", "status"), "ready", "cannot reach the authority")
	})
}

func TestNamedKeys(t *testing.T) {
	t.Parallel()
	_, nodes := up(t, 1, "--members", "12", "--keys", "named", "--k", "3")
	got := rig.Decode[struct{ Members []struct{ Key cert.Key } }](nodes[0], "skipstone", "range", "member-1", "member-2", "--enc=json")
	rig.Equal(t, "range", fmt.Sprintf("%q", []string{string(got.Members[1].Key), fmt.Sprint(len(got.Members))}), `["member-10" "4"]`)
}

func TestDemo(t *testing.T) {
	t.Parallel()
	folder := filepath.Join(t.TempDir(), "-a folder")
	rig.Write(t, filepath.Join(folder, ".hidden"), "")
	rig.Write(t, filepath.Join(folder, "sub", "big"), rig.Noise(3, 1<<20))
	rig.Check(t, os.Symlink("sub/big", filepath.Join(folder, "link")))
	scratch := t.TempDir()
	p := tree.Skipstone(t)
	p.Prefix = []string{"env", "TMPDIR=" + scratch}
	rig.Contains(t, p.Run("demo", folder), "2 files", "identical", "12 are faulty", "2 throw away", "also withhold", "of the 12 faulty members", "returned the record", "Hops: ")
	p.Fails("cannot read", "demo", "no such file")
	rig.Equal(t, "files left behind", len(rig.Must(os.ReadDir(scratch))), 0)
}
