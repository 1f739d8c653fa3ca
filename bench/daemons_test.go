package bench

import (
	"fmt"
	"io"
	"math"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
	"time"

	ma "github.com/multiformats/go-multiaddr"
	manet "github.com/multiformats/go-multiaddr/net"

	"github.com/skipstone-net/skipstone/internal/lab/devnet"
	"github.com/skipstone-net/skipstone/internal/lab/rig"
)

// A trio is three connected daemons of one kind, with their defaults.
type trio struct {
	*testing.T
	giver, taker rig.Program
	// proxies is nil on plain loopback.
	proxies *distance
	// behind are the addresses that the proxies stand before.
	behind []string
	// settle waits until the daemons have nothing left to announce.
	settle func()
	made   int
}

// place returns the address at which the others are to reach a daemon.
func (d *trio) place(p rig.Program) string {
	addr := p.PinPorts()
	if d.proxies != nil {
		d.behind = append(d.behind, addr)
		proxy := d.proxies.tcp(d.T, must(manet.ToNetAddr(ma.StringCast(addr))).String())
		addr = must(manet.FromNetAddr(must(net.ResolveTCPAddr("tcp", proxy)))).String()
		p.Configure("Addresses.Announce", fmt.Sprintf("[%q]", addr))
	}
	return addr + "/p2p/" + p.ID()
}

func (d *trio) startStock(build rig.Build) {
	var daemons []rig.Program
	var addrs []string
	for range 3 {
		p := build.NewStockRepo(d.T)
		own := d.place(p)
		p.AnyDaemon()
		for _, addr := range addrs {
			p.Run("swarm", "connect", addr)
		}
		daemons, addrs = append(daemons, p), append(addrs, own)
	}
	d.giver, d.taker = daemons[0], daemons[1]
	rig.Eventually(d.T, "the giver has its table", func() bool { return strings.Contains(d.giver.Run("stats", "dht", "lan"), d.taker.ID()) })
	d.settle = func() { time.Sleep(200 * time.Millisecond) } // it does not say
}

func (d *trio) startOurs(build rig.Build) {
	o := build.Found(d.T)
	o.Serve()
	var daemons []rig.Program
	for range 3 {
		p := build.NewRepo(d.T)
		p.Configure(devnet.BroadcastKey, "null")
		d.place(p)
		p.Run("skipstone", "join", o.Admin("invite"))
		p.ReadyDaemon()
		daemons = append(daemons, p)
	}
	d.giver, d.taker = daemons[0], daemons[1]
	d.taker.Await("it has its neighbours", func(s rig.Status) bool { return s.Neighbours == 2 })
	d.settle = func() {
		time.Sleep(200 * time.Millisecond)
		d.giver.Announced()
		d.taker.Announced()
	}
}

// fresh returns contents of which no daemon has a block.
func (d *trio) fresh(size int) string {
	d.made++
	label := strconv.Itoa(d.made)
	return (label + rig.Noise(byte(d.made), size))[:size]
}

// timed returns the milliseconds of a fetch, and checks that its bytes have come by the proxies.
func (d *trio) timed(bytes int, fetch func()) float64 {
	d.settle()
	if d.proxies != nil {
		before := d.proxies.carried.Load()
		defer func() {
			rig.Equal(d.T, "the proxies have carried it", d.proxies.carried.Load()-before >= int64(bytes), true)
		}()
	}
	began := time.Now()
	fetch()
	return since(began)
}

// checkNoShortWay fails if the taker has a connection that passes no proxy.
func (d *trio) checkNoShortWay() {
	peers := d.taker.Run("swarm", "peers") + d.giver.Run("swarm", "peers")
	for _, addr := range d.behind {
		rig.Equal(d.T, "a daemon is reached at "+addr, strings.Contains(peers, addr+"/"), false)
	}
}

func (d *trio) getFolder() float64 {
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

func getFile(size int) func(*trio) float64 {
	return func(d *trio) float64 {
		contents, out := d.fresh(size), filepath.Join(d.TempDir(), "out")
		root := d.giver.Given(contents).Run("add", "-Q")
		took := d.timed(size, func() { d.taker.Run("get", "-o", out, root) })
		rig.Equal(d.T, "the file is right", rig.Read(d.T, out) == contents, true)
		return took
	}
}

func (d *trio) browse() float64 {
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

func (d *trio) resolveAgain() float64 {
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
	do     func(*trio) (milliseconds float64)
}

// install copies a build's programs. How a file was last written decides how the kernel has
// cached it, which can add a third to the start of a command.
func install(t *testing.T, from rig.Build) rig.Build {
	to := rig.Build{Dir: t.TempDir()}
	for _, entry := range must(os.ReadDir(from.Dir)) {
		if name := entry.Name(); name == "ipfs" || name == "skipstone" {
			check(os.WriteFile(filepath.Join(to.Dir, name), must(os.ReadFile(filepath.Join(from.Dir, name))), 0o700))
		}
	}
	return to
}

func TestDaemons(t *testing.T) {
	measuring(t, false)
	root := strings.TrimSpace(rig.Tool(t, ".", "go", "list", "-m", "-f", "{{.Dir}}"))
	built := must(rig.Compile(root, filepath.Join(root, "bin")))
	ours, stock := install(t, built), install(t, must(built.CompileStock()))
	for _, link := range []struct {
		name    string
		proxies func() *distance
		chores  []chore
	}{
		{"50 ms", func() *distance { return &distance{bandwidth: math.Inf(1)} }, []chore{
			{"get of 300 files of 4 KiB", 3, 15, (*trio).getFolder},
			{"get of 20 MiB", 5, 2, getFile(20 << 20)},
			{"20 MiB by the gateway", 3, 0, (*trio).browse},
			{"get of 4 KiB", 21, 1, getFile(4 << 10)},
			{"name resolve, again", 7, 1, (*trio).resolveAgain},
		}},
		{"loopback", func() *distance { return nil }, []chore{
			{"get of 300 files of 4 KiB", 3, 1, (*trio).getFolder},
			{"get of 20 MiB", 5, 1, getFile(20 << 20)},
			{"get of 4 KiB", 21, 1, getFile(4 << 10)},
		}},
	} {
		t.Run(link.name, func(t *testing.T) {
			theirs, mine := &trio{T: t, proxies: link.proxies()}, &trio{T: t, proxies: link.proxies()}
			theirs.startStock(stock)
			mine.startOurs(ours)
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
