package bench

import (
	"fmt"
	"net"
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

func sourceRoot(t *testing.T) string {
	return strings.TrimSpace(rig.Tool(t, ".", "go", "list", "-m", "-f", "{{.Dir}}"))
}

func ourBuild(t *testing.T) rig.Build {
	if *binaries != "" {
		return install(t, rig.Build{Dir: *binaries})
	}
	root := sourceRoot(t)
	return install(t, must(rig.Compile(root, filepath.Join(root, "bin"))))
}

func stockBuild(t *testing.T) rig.Build {
	return install(t, must(rig.Build{Dir: filepath.Join(sourceRoot(t), "bin")}.CompileStock()))
}

// A daemon is one of a fleet.
type daemon struct {
	rig.Program
	// own is the address at which it listens, and public that at which it is to be reached.
	own, public string
	stop        rig.Stop
}

// connect has it dial others at their public addresses.
func (p *daemon) connect(others ...*daemon) {
	for _, other := range others {
		p.Run("swarm", "connect", other.public+"/p2p/"+other.ID())
	}
}

// A fleet is connected daemons of one kind. The first gives and the second takes.
type fleet struct {
	*testing.T
	// proxies is nil on plain loopback.
	proxies *distance
	// prepare, if not nil, may change a daemon's defaults before its first start.
	prepare func(i int, p *daemon)
	// anonymous has our taker read through circuits. The giver is then a client, or a
	// circuit might end at it and fetch nothing.
	anonymous bool

	daemons      []*daemon
	giver, taker *daemon
	// operator is nil for stock Kubo.
	operator *rig.Operator
	made     int
}

func multiaddrOf(hostPort string) string {
	return must(manet.FromNetAddr(must(net.ResolveTCPAddr("tcp", hostPort)))).String()
}

// behind has others reach the daemon over a distance.
func (p *daemon) behind(d *distance) {
	p.announce(multiaddrOf(d.tcp(p.T, must(manet.ToNetAddr(ma.StringCast(p.own))).String())))
}

func (p *daemon) announce(addr string) {
	p.public = addr
	p.Configure("Addresses.Announce", fmt.Sprintf("[%q]", addr))
}

// enlist gives a new repo its addresses and settings.
func (d *fleet) enlist(repo rig.Program) *daemon {
	p := &daemon{Program: repo, own: repo.PinPorts()}
	p.public = p.own
	if d.proxies != nil {
		p.behind(d.proxies)
	}
	if d.prepare != nil {
		d.prepare(len(d.daemons), p)
	}
	d.daemons = append(d.daemons, p)
	return p
}

func (d *fleet) start(p *daemon) {
	if d.operator == nil {
		p.stop, _ = p.AnyDaemon()
	} else {
		p.stop = p.ReadyDaemon()
	}
}

// awaitTable waits until a stock daemon has the giver as a Kademlia peer.
func (d *fleet) awaitTable(p *daemon) {
	rig.Eventually(d.T, "it has its table", func() bool { return strings.Contains(p.Run("stats", "dht", "lan"), d.giver.ID()) })
}

func (d *fleet) startStock(build rig.Build, count int) {
	for i := range count {
		p := d.enlist(build.NewStockRepo(d.T))
		d.start(p)
		p.connect(d.daemons[:i]...)
	}
	d.giver, d.taker = d.daemons[0], d.daemons[1]
	rig.Eventually(d.T, "the giver has its table", func() bool { return strings.Contains(d.giver.Run("stats", "dht", "lan"), d.taker.ID()) })
}

func (d *fleet) startOurs(build rig.Build, count int) {
	d.operator = new(build.Found(d.T))
	d.operator.Serve()
	for i := range count {
		repo := build.NewRepo(d.T)
		repo.Configure(devnet.BroadcastKey, "null")
		if d.anonymous && i == 1 {
			repo.Configure(rig.ConfigPrefix+"Anonymous", "true")
		}
		d.enlist(repo).Run("skipstone", "join", d.operator.Admin("invite", fmt.Sprint("--client=", d.anonymous && i == 0)))
	}
	d.giver, d.taker = d.daemons[0], d.daemons[1]
	members := d.daemons
	if d.anonymous {
		members = members[1:]
		defer d.start(d.giver) // it needs members to ask
	}
	for _, p := range members {
		d.start(p)
	}
	d.taker.Await("it has its neighbours", func(s rig.Status) bool { return s.Neighbours >= min(len(members)-1, 6) })
}

// atItsBest has stock Kubo search at once, and serve with twice its windows.
func atItsBest(p *daemon) {
	p.Configure("Internal.Bitswap", `{"ProviderSearchDelay": "1ms", "TaskWorkerCount": 16, "MaxOutstandingBytesPerPeer": 2097152}`)
}

// settle waits until the daemons have nothing left to announce. Stock Kubo does not say.
func (d *fleet) settle() {
	time.Sleep(200 * time.Millisecond)
	for _, p := range d.daemons {
		if d.operator != nil && (!d.anonymous || p != d.taker) { // which announces nothing
			p.Announced()
		}
	}
}

// fresh returns contents of which no daemon has a block.
func (d *fleet) fresh(size int) string {
	d.made++
	label := strconv.Itoa(d.made) + strings.Repeat(" ", d.made/256) // shifts the noise of a seed that has come round
	return (label + rig.Noise(byte(d.made), size))[:size]
}

// timed returns the milliseconds of a fetch, and checks that its bytes have come by the proxies.
func (d *fleet) timed(bytes int, fetch func()) float64 {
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

// checkNoShortWay fails if a daemon has a connection to another that passes no proxy.
func (d *fleet) checkNoShortWay() {
	var peers string
	for _, p := range d.daemons {
		peers += p.Run("swarm", "peers")
	}
	for _, p := range d.daemons {
		rig.Equal(d.T, "a daemon is reached at "+p.own, p.public != p.own && strings.Contains(peers, p.own+"/"), false)
	}
}
