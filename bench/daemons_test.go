package bench

import (
	"fmt"
	"io"
	"math"
	"net/http"
	"path/filepath"
	"strconv"
	"strings"
	"testing"

	"github.com/skipstone-net/skipstone/internal/lab/rig"
)

func (d *fleet) getFolder() float64 {
	const files, size = 300, 4 << 10
	in, out := d.TempDir(), filepath.Join(d.TempDir(), "out")
	for i := range files {
		rig.Write(d.T, filepath.Join(in, strconv.Itoa(i)), d.fresh(size))
	}
	root := d.giver.Run("add", "-Qr", in)
	took := d.timed(files*size, func() { d.taker.Run("get", "-o", out, root) })
	for i := range files {
		rig.Equal(d.T, "a file is right", rig.Read(d.T, filepath.Join(out, strconv.Itoa(i))) == rig.Read(d.T, filepath.Join(in, strconv.Itoa(i))), true)
	}
	return took
}

func getFile(size int) func(*fleet) float64 {
	return func(d *fleet) float64 {
		contents, out := d.fresh(size), filepath.Join(d.TempDir(), "out")
		root := d.giver.Given(contents).Run("add", "-Q")
		took := d.timed(size, func() { d.taker.Run("get", "-o", out, root) })
		rig.Equal(d.T, "the file is right", rig.Read(d.T, out) == contents, true)
		return took
	}
}

func (d *fleet) browse() float64 {
	contents := d.fresh(20 << 20)
	url := strings.TrimSpace(rig.Read(d.T, filepath.Join(d.taker.Repo, "gateway"))) + "/ipfs/" + d.giver.Given(contents).Run("add", "-Q")
	var body []byte
	took := d.timed(len(contents), func() {
		response := must((&http.Client{Timeout: rig.Patience, Transport: &http.Transport{DisableKeepAlives: true}}).Get(url))
		defer response.Body.Close()
		body = must(io.ReadAll(response.Body))
	})
	rig.Equal(d.T, "the file is right", string(body) == contents, true)
	return took
}

func (d *fleet) resolveAgain() float64 {
	root := d.giver.Given(d.fresh(100)).Run("add", "-Q")
	key := strconv.Itoa(d.made)
	name := d.giver.Run("key", "gen", key)
	d.giver.Run("name", "publish", "--key", key, root)
	resolve := func() { rig.Equal(d.T, "the name", d.taker.Run("name", "resolve", name), "/ipfs/"+root) }
	resolve()
	d.settle()
	return measure(9, 1, func(int) bool { resolve(); return true }).median()
}

// A chore is something that a user waits for.
type chore struct {
	work   string
	runs   int
	target float64
	do     func(*fleet) (milliseconds float64)
}

func TestDaemons(t *testing.T) {
	measuring(t, false)
	ours, stock := ourBuild(t), stockBuild(t)
	for _, link := range []struct {
		name    string
		proxies func() *distance
		chores  []chore
	}{
		{"50 ms", func() *distance { return &distance{bandwidth: math.Inf(1)} }, []chore{
			{"get of 300 files of 4 KiB", 3, 15, (*fleet).getFolder},
			{"get of 20 MiB", 5, 2, getFile(20 << 20)},
			{"20 MiB by the gateway", 3, 0, (*fleet).browse},
			{"get of 4 KiB", 21, 1, getFile(4 << 10)},
			{"name resolve, again", 7, 1, (*fleet).resolveAgain},
		}},
		{"loopback", func() *distance { return nil }, []chore{
			{"get of 300 files of 4 KiB", 3, 1, (*fleet).getFolder},
			{"get of 20 MiB", 5, 1, getFile(20 << 20)},
			{"get of 4 KiB", 21, 1, getFile(4 << 10)},
		}},
	} {
		t.Run(link.name, func(t *testing.T) {
			theirs, mine := &fleet{T: t, proxies: link.proxies()}, &fleet{T: t, proxies: link.proxies()}
			theirs.startStock(stock, 3)
			mine.startOurs(ours, 3)
			for _, c := range link.chores {
				var theirTimes, myTimes sample
				for range c.runs { // in turns, as the machine's speed drifts by more than some of them differ
					theirTimes.times, myTimes.times = append(theirTimes.times, c.do(theirs)), append(myTimes.times, c.do(mine))
				}
				theirs.checkNoShortWay()
				mine.checkNoShortWay()
				rows = append(rows, row{work: fmt.Sprintf("Daemons, %s: %s, against stock Kubo", link.name, c.work), unit: "ms", theirs: theirTimes.median(), ours: myTimes.median(), target: c.target})
			}
		})
	}
}
