package bench

import (
	"fmt"
	"io"
	"math"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/ipfs/boxo/blockstore"
	blockformat "github.com/ipfs/go-block-format"
	"github.com/ipfs/go-cid"

	"github.com/skipstone-net/skipstone/internal/base/memstore"
	"github.com/skipstone-net/skipstone/internal/lab/adversary"
	"github.com/skipstone-net/skipstone/internal/lab/rig"
)

// This file times `ipfs get` among providers that lie.

// getCap is when a get counts as unfinished.
const getCap = 30 * time.Second

// An ambush is a fleet 50 ms apart, and members that are next to all of it but the giver.
type ambush struct {
	*fleet
	liars []*accomplice
}

// victims are the daemons that might fetch: the taker, and any relays.
func (a ambush) victims() []*daemon { return a.daemons[1:] }

func newAmbush(d *fleet, liars int) ambush {
	a := ambush{fleet: d}
	for range liars {
		a.liars = append(a.liars, d.newAccomplice(a.victims()))
	}
	return a
}

// forget restarts the victims, which then know nothing of who has delivered and who has lied.
func (a ambush) forget() {
	for _, p := range slices.Backward(a.victims()) { // the taker last, as its circuits need the others
		p.stop(os.Kill) // one that keeps saying goodbye is made to wait
		a.start(p)
		p.connect(a.giver)
		measure(len(a.liars), len(a.liars), func(i int) bool { return a.liars[i].approach(a.Context(), p) == nil }).all("connecting the liars")
	}
	if a.operator == nil {
		a.awaitTable(a.taker)
	} else if a.anonymous {
		rig.Eventually(a.T, "a circuit is ready", func() bool { return a.taker.Run("skipstone", "circuit", "ls") != "" })
	}
}

// addFolder gives the giver 100 small files and one of 5 MiB.
func (a ambush) addFolder() (root string, files map[string]string) {
	in := a.TempDir()
	files = map[string]string{"large": a.fresh(5 << 20)}
	for i := range 100 {
		files[strconv.Itoa(i)] = a.fresh(4 << 10)
	}
	for name, contents := range files {
		rig.Write(a.T, filepath.Join(in, name), contents)
	}
	return a.giver.Run("add", "-Qr", in), files
}

// steal copies the giver's blocks by its gateway, so that its Bitswap knows nothing of it.
func (a ambush) steal(root string) (stock blockstore.Blockstore, cids []cid.Cid) {
	stock = blockstore.NewBlockstore(new(memstore.Store))
	gateway := strings.TrimSpace(rig.Read(a.T, filepath.Join(a.giver.Repo, "gateway")))
	for _, name := range append(strings.Fields(a.giver.Run("refs", "-r", "-u", root)), root) {
		response := must(http.Get(gateway + "/ipfs/" + name + "?format=raw"))
		c, raw := must(cid.Decode(name)), must(io.ReadAll(response.Body))
		check(response.Body.Close())
		rig.Equal(a.T, "a stolen block", must(c.Prefix().Sum(raw)), c)
		check(stock.Put(a.Context(), must(blockformat.NewBlockWithCid(raw, c))))
		cids = append(cids, c)
	}
	return stock, cids
}

// claim has the liars announce blocks, and checks that routing names all of them for one.
func (a ambush) claim(cids []cid.Cid) {
	measure(len(a.liars), 4, func(i int) bool { return a.liars[i].announce(a.Context(), cids) == nil }).all("announcing the liars")
	providers := a.giver.Run("routing", "findprovs", "-n", strconv.Itoa(len(a.liars)+1), cids[0].String())
	for _, liar := range a.liars {
		rig.Contains(a.T, providers, liar.host.ID().String())
	}
}

// get returns the milliseconds of one, and how often the liars were asked for a block.
// With no ruse, they are members that announce nothing and have no Bitswap.
func (a ambush) get(ruse adversary.Ruse) (took float64, asked int64) {
	a.forget()
	root, files := a.addFolder()
	distant := 5 << 20
	if ruse != "" {
		distant = 0 // liars may send most of it
		stock, cids := a.steal(root)
		for _, liar := range a.liars {
			w := adversary.Withhold(liar.host, ruse, stock, nil)
			defer func() {
				w.Close()
				liar.dropBitswap()
				asked += w.Asked.Load()
			}()
		}
		a.claim(cids)
	}
	out := filepath.Join(a.TempDir(), "out")
	var err error
	took = a.timed(distant, func() {
		var complaint string
		if _, complaint, err = a.taker.Try("get", "--timeout", getCap.String(), "-o", out, root); err != nil {
			a.Logf("get with the ruse %q: %s", ruse, complaint)
		}
	})
	a.checkNoShortWay()
	if err != nil {
		return unfinished, asked
	}
	rig.Equal(a.T, "files", len(must(os.ReadDir(out))), len(files))
	for name, contents := range files {
		rig.Equal(a.T, "a file is right", rig.Read(a.T, filepath.Join(out, name)) == contents, true)
	}
	return took, asked
}

// A tally is the median time of some gets, and the blocks for which liars were asked in one.
type tally struct {
	took  float64
	asked int64
}

// An ordeal has a tally for each ruse, and under "" that without liars.
type ordeal map[adversary.Ruse]tally

// ordeal has the gets without liars come first, halfway and last, as the machine's speed drifts.
func (a ambush) ordeal(runs int) ordeal {
	times, asked := map[adversary.Ruse][]float64{}, map[adversary.Ruse]int64{}
	honest, half := []adversary.Ruse{""}, len(adversary.Ruses)/2
	for _, ruse := range slices.Repeat(slices.Concat(honest, adversary.Ruses[:half], honest, adversary.Ruses[half:], honest), runs) {
		took, blocks := a.get(ruse)
		times[ruse] = append(times[ruse], math.Round(took))
		asked[ruse] += blocks
	}
	a.Log("milliseconds:", times)
	o := ordeal{}
	for ruse := range times {
		o[ruse] = tally{sample{times: times[ruse]}.median(), asked[ruse] / int64(runs)}
	}
	return o
}

func (o ordeal) time(ruse adversary.Ruse) float64 {
	if o == nil {
		return notRun
	}
	return o[ruse].took
}

// tabulate adds the rows of an ordeal. Allowed turns the time without liars into the target.
func tabulate(t *testing.T, theirs, ours ordeal, allowed func(float64) float64) {
	alone := ours.time("")
	if alone == unfinished {
		t.Fatal("a get has failed without liars")
	}
	rows = append(rows, row{work: "Without liars", unit: "ms", theirs: theirs.time(""), ours: alone})
	for _, ruse := range adversary.Ruses {
		r := row{work: "Ruse: " + string(ruse), unit: "ms", theirs: theirs.time(ruse), ours: ours.time(ruse)}
		if ours != nil {
			r.work += fmt.Sprintf(" (we asked them for %d blocks)", ours[ruse].asked)
			r.bound = allowed(alone)
			noteAmongLiars(t, r.ours, alone)
		}
		rows = append(rows, r)
	}
}

func noteAmongLiars(t *testing.T, took, alone float64) {
	if took == unfinished {
		took = float64(getCap.Milliseconds())
		t.Error("a get has not finished, so AmongLiars is only a lower bound")
	}
	if ratio := math.Round(100*took/alone) / 100; lastLine.AmongLiars == nil || ratio > *lastLine.AmongLiars {
		lastLine.AmongLiars = &ratio
	}
}

func distantFleet(t *testing.T) *fleet {
	return &fleet{T: t, proxies: &distance{bandwidth: math.Inf(1)}}
}

// liarCounts are 6 and 24, or in a quick run only the latter.
func liarCounts() []int {
	if *quick {
		return []int{24}
	}
	return []int{6, 24}
}

func TestLiars(t *testing.T) {
	measuring(t, true)
	for _, count := range liarCounts() {
		t.Run(strconv.Itoa(count), func(t *testing.T) {
			var theirs, ours ordeal
			t.Run("Skipstone", func(t *testing.T) {
				d, runs := distantFleet(t), 3
				if *quick {
					runs = 1
				}
				d.startOurs(ourBuild(t), 2)
				ours = newAmbush(d, count).ordeal(runs)
			})
			t.Run("Stock", func(t *testing.T) {
				if *quick {
					t.Skip("it takes minutes")
				}
				d := distantFleet(t)
				d.prepare = func(_ int, p *daemon) { atItsBest(p) }
				d.startStock(stockBuild(t), 2)
				theirs = newAmbush(d, count).ordeal(1)
			})
			heading(fmt.Sprintf("get of 101 files, 50 ms, among %d false providers, against stock Kubo", count))
			tabulate(t, theirs, ours, func(alone float64) float64 { return 2*alone + 1000 })
		})
	}
}

func TestAnonymousGets(t *testing.T) {
	measuring(t, false)
	const relays = 4
	for _, count := range liarCounts() {
		t.Run(strconv.Itoa(count), func(t *testing.T) {
			d := distantFleet(t)
			d.anonymous = true
			d.startOurs(ourBuild(t), 2+relays)
			ours := newAmbush(d, count).ordeal(1)
			heading(fmt.Sprintf("get of 101 files through circuits, 50 ms a hop, among %d false providers", count))
			tabulate(t, nil, ours, func(alone float64) float64 { return 3 * alone })
		})
	}
}
