package e2e

import (
	"fmt"
	"net/http"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/skipstone-net/skipstone/internal/lab/adversary"
	"github.com/skipstone-net/skipstone/internal/lab/light"
	"github.com/skipstone-net/skipstone/internal/lab/rig"
)

// liar gives a daemon a Peering partner that lies, and so hears all its wants.
func (n *node) liar(ruse adversary.Ruse) (id string) {
	n.T.Helper()
	h := rig.Must(light.NewHost(light.Loopback))
	n.T.Cleanup(func() { _ = h.Close() })
	n.T.Cleanup(adversary.Withhold(h, ruse, nil, nil).Close)
	connect(n.Program, h, true)
	return h.ID().String()
}

type source struct {
	Peer                string
	Delivered, Withheld int
}

func (n *node) sourceOf(id string) source {
	sources := rig.Decode[struct{ Sources []source }](n.Program, "skipstone", "sources", "--enc=json").Sources
	if i := slices.IndexFunc(sources, func(s source) bool { return s.Peer == id }); i >= 0 {
		return sources[i]
	}
	return source{}
}

// addFolder adds a file of several blocks, and an empty one, which stock Bitswap never sends.
func (n *node) addFolder(label string) (root, contents string) {
	n.T.Helper()
	dir := n.T.TempDir()
	contents = label + rig.Noise(label[0], 20_000) + "."
	rig.Write(n.T, filepath.Join(dir, "file"), contents)
	rig.Write(n.T, filepath.Join(dir, "empty"), "")
	return n.Run("add", "-Qr", "--cid-version=1", "--chunker=size-2048", dir), contents
}

func TestEveryWayOfReadingGetsTheFileAmongLiars(t *testing.T) {
	t.Parallel()
	o := tree.Found(t, public)
	o.Serve()
	giver, taker := pair(o)
	overheard := eavesdrop(t, false, taker.Program)
	liar := taker.liar(adversary.Boast)
	for _, ruse := range []adversary.Ruse{adversary.Boast, adversary.Garble, adversary.Recant, adversary.Mute, adversary.Return} {
		taker.liar(ruse)
	}

	// Nobody has this yet, so the read waits on the liars.
	late := giver.add(rig.Noise(1, 5000), "--only-hash")
	output := new(rig.Transcript)
	taker.Background(output, "cat", late)
	taker.awaitProblem("block " + late + ", which is withheld")
	rig.Equal(t, "it is on the wantlist", taker.wants(late), true)
	rig.Contains(t, taker.Run("bitswap", "stat"), "wantlist [1 keys]", late)
	rig.Equal(t, "a liar is named", taker.sourceOf(liar), source{liar, 0, 1})
	rig.Equal(t, "a stranger has heard the want", overheard(late), false)
	giver.add(rig.Noise(1, 5000))
	rig.Eventually(t, "the read goes on", func() bool { return output.String() == rig.Noise(1, 5000) })

	for way, read := range map[string]func(root string) string{
		"cat": func(root string) string { return taker.Raw("cat", root+"/file", root+"/empty") },
		"get": func(root string) string {
			out := filepath.Join(t.TempDir(), "out")
			taker.Run("get", "-o", out, root)
			return rig.Read(t, filepath.Join(out, "file")) + rig.Read(t, filepath.Join(out, "empty"))
		},
		"ls, and pin add": func(root string) string {
			rig.Contains(t, taker.Run("ls", root), "empty", "file")
			taker.Run("pin", "add", root)
			return taker.Raw("--offline", "cat", root+"/file", root+"/empty")
		},
		"dag export": func(root string) string {
			rig.Equal(t, "the archive", taker.Raw("dag", "export", root) == giver.Raw("dag", "export", root), true)
			return taker.Raw("--offline", "cat", root+"/file")
		},
		"files": func(root string) string {
			taker.Run("files", "cp", "/ipfs/"+root, "/folder")
			return taker.Raw("files", "read", "/folder/file") + taker.Raw("files", "read", "/folder/empty")
		},
		"the gateway": func(root string) string {
			_, body := taker.gateway("/ipfs/" + root + "/file")
			return body
		},
	} {
		root, contents := giver.addFolder(way)
		rig.Equal(t, "by "+way+" it is whole", read(root) == contents, true)
	}
	rig.Eventually(t, "no want is left", func() bool { return taker.Run("bitswap", "wantlist") == "" })
	rig.Equal(t, "problems", len(taker.Status().Problems), 0)
	rig.Contains(t, taker.Run("skipstone", "sources"), "WITHHELD", liar, giver.ID())
	rig.Equal(t, "the giver has delivered", taker.sourceOf(giver.ID()).Delivered > 60, true)
	rig.Equal(t, "the metric is zero", strings.Contains(metricsOf(taker.Program), "\nskipstone_blocks_withheld_total 0\n"), false)
	rig.Contains(t, metricsOf(taker.Program), "\nskipstone_blocks_withheld_total ")
}

// Together they want more blocks than a Bitswap server queues.
func TestACrowdAtTheGatewayGetsEveryFile(t *testing.T) {
	t.Parallel()
	o := tree.Found(t, public)
	o.Serve()
	giver, taker := newMember(o), newMember(o)
	for _, n := range []*node{giver, taker} {
		n.Configure("Provide.Enabled", "false") // to spare the time
	}
	giver.start()
	taker.start(giver)
	const readers, size = 160, 8 * 1100
	dir, noise := t.TempDir(), rig.Noise(2, readers*size)
	for i := range readers {
		rig.Write(t, filepath.Join(dir, fmt.Sprint(i)), noise[i*size:][:size])
	}
	root := giver.Run("add", "-Qr", "--chunker=size-1100", dir)
	var crowd sync.WaitGroup
	for i := range readers {
		crowd.Go(func() {
			if status, body := taker.gateway(fmt.Sprintf("/ipfs/%s/%d", root, i)); status != http.StatusOK || body != noise[i*size:][:size] {
				t.Errorf("reader %d gets %d, and %d bytes", i, status, len(body))
			}
		})
	}
	crowd.Wait()
}

func TestStockKuboServesItsPartnerAndIsServed(t *testing.T) {
	t.Parallel()
	o := tree.Found(t, public)
	o.Serve()
	ours, stock := newMember(o), newStockNode(t)
	ours.start()
	stock.start()
	ours.Run("swarm", "peering", "add", stock.addr())
	ours.Run("swarm", "connect", stock.addr())
	for from, to := range map[*node]*node{ours: stock, stock: ours} {
		root, contents := from.addFolder(from.ID())
		to.Run("pin", "add", root)
		rig.Equal(t, "it is whole", to.Raw("--offline", "cat", root+"/file", root+"/empty") == contents, true)
	}
}
