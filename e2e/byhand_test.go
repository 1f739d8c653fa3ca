package e2e

import (
	"encoding/hex"
	"fmt"
	"io"
	"net"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/skipstone-net/skipstone/internal/lab/devnet"
)

// An operator runs a network by hand.
type operator struct {
	program
	dir, port string
}

func found(t *testing.T, flags ...string) operator {
	o := operator{skipstone(t), t.TempDir(), devnet.FreePort()}
	o.admin(append([]string{"init", "--listen", "/ip4/127.0.0.1/tcp/" + o.port}, flags...)...)
	return o
}

func (o operator) admin(args ...string) string {
	o.t.Helper()
	return o.run(append([]string{"authority", "--dir", o.dir}, args...)...)
}

func (o operator) serve() (stop func(os.Signal)) {
	stop = o.background(io.Discard, "authority", "serve", "--dir", o.dir)
	eventually(o.t, "the authority listens", func() bool {
		conn, err := net.Dial("tcp", "127.0.0.1:"+o.port)
		return err == nil && conn.Close() == nil
	})
	return stop
}

// newRepo adds Kubo's test profile, which keeps a daemon on loopback.
func newRepo(t *testing.T, flags ...string) program {
	p := ipfs(t, t.TempDir())
	p.run(append([]string{"init", "--profile", "skipstone,test"}, flags...)...)
	return p
}

func (o operator) newNode() (program, func(os.Signal)) {
	p := newRepo(o.t)
	p.run("skipstone", "join", o.admin("invite"))
	return p, p.daemon()
}

func TestByHandFromOneMemberToK(t *testing.T) {
	o := found(t)
	o.serve()
	var nodes []program
	var roots []string
	for size := 1; size <= 6; size++ {
		newest, _ := o.newNode()
		nodes = append(nodes, newest)
		first := nodes[0]
		roots = append(roots, newest.given(fmt.Sprint("from ", size)).run("add", "-Q"))
		newest.run("routing", "provide", roots[size-1])
		equal(t, "provider", first.run("routing", "findprovs", roots[size-1]), newest.id())
		equal(t, "contents", first.run("cat", roots[size-1]), fmt.Sprint("from ", size))
		equal(t, "what the first added when it was alone", newest.run("cat", roots[0]), "from 1")
		newest.run("name", "publish", roots[size-1])
		equal(t, "name", first.run("name", "resolve", "--nocache", newest.id()), "/ipfs/"+roots[size-1])
		if size > 1 { // Kubo refuses to look for itself
			contains(t, first.run("routing", "findpeer", newest.id()), "127.0.0.1")
		}
	}

	leaver := nodes[5]
	contains(t, leaver.run("skipstone", "leave"), "Left")
	equal(t, "members", len(decode[[]struct{}](o.program, "authority", "members", "--json", "--dir", o.dir)), 5)
	nodes[0].await("it has gone", func(s status) bool { return s.Neighbours == 4 })
	leaver.fails("new invitation", "skipstone", "status")
}

func TestErrorsNameTheirRemedy(t *testing.T) {
	o, p := found(t), newRepo(t)
	invitation, brief := o.admin("invite"), o.admin("invite", "--expires", "1ms")
	for _, args := range [][]string{{"daemon"}, {"skipstone", "status"}, {"skipstone", "table"}} {
		p.fails("ipfs skipstone join", args...)
	}
	p.fails("authority serve", "skipstone", "join", invitation)
	o.serve()
	p.fails("copy all of it again", "skipstone", "join", invitation[:len(invitation)-3])
	p.fails("expired", "skipstone", "join", brief)
	p.given("\ufeff\""+strings.ToUpper(invitation[:50])+"\r\n"+invitation[50:]+"\"\r\n").run("skipstone", "join", "-")
	newRepo(t).fails("used up", "skipstone", "join", invitation)
	p.fails("another network", "skipstone", "join", found(t).admin("invite"))
	p.fails("ipfs daemon", "skipstone", "status")

	p.fails("without --routing", "daemon", "--routing", "dht")
	p.run("config", "Routing.Type", "dht")
	p.fails("ipfs config Routing.Type none", "daemon")
	p.run("config", "Routing.Type", "none")
	config := filepath.Join(p.repo, "config")
	write(t, config, "\ufeff"+strings.ReplaceAll(string(must(os.ReadFile(config))), "\n", " \r\n"))
	p.run("config", "Plugins.Plugins.skipstone.Config.RecordLifetim", "1h")
	p.fails(`"RecordLifetim"`, "daemon")

	stock := ipfs(t, t.TempDir())
	stock.fails("ipfs init --profile skipstone", "skipstone", "join", invitation)
	stock.run("init", "--profile", "test")
	stock.fails("profile apply skipstone", "skipstone", "join", invitation)
	o.fails("authority init", "authority", "invite", "--dir", t.TempDir())
	o.fails("between 2 and 32", "authority", "init", "--dir", t.TempDir(), "--k", "1")
}

func TestTheProfileCallsNoPublicService(t *testing.T) {
	p := ipfs(t, t.TempDir())
	p.run("init", "--profile", "skipstone")
	config := p.run("config", "show")
	equal(t, "an automatic endpoint", strings.Contains(config, `"auto"`), false)
	for _, key := range []string{"AutoConf.Enabled", "AutoTLS.Enabled", "HTTPRetrieval.Enabled", "Discovery.MDNS.Enabled"} {
		equal(t, key, p.run("config", key), "false")
	}
	equal(t, "telemetry disabled", p.run("config", "Plugins.Plugins.telemetry.Disabled"), "true")
}

func TestAProvideWhileIsolatedIsReportedAndRetried(t *testing.T) {
	o := found(t)
	o.serve()
	a, _ := o.newNode()
	b, stopB := o.newNode()
	stopB(os.Kill)
	a.await("it is isolated", func(s status) bool { return !s.Ready })
	a.given("waiting").fails("will be retried", "add", "--fast-provide-wait")
	root := a.given("waiting").run("add", "-Qn")
	contains(t, a.run("skipstone", "status"), "not working", "no other member")
	equal(t, "a backlog", a.await("", func(status) bool { return true }).Backlog > 0, true)

	b.daemon()
	a.announced()
	equal(t, "provider", b.run("routing", "findprovs", root), a.id())
}

func TestAPrivateNetworkWithAnRSAMember(t *testing.T) {
	key := "/key/swarm/psk/1.0.0/\n/base16/\n" + hex.EncodeToString([]byte(noise(4, 32)))
	o := found(t)
	write(t, filepath.Join(o.dir, "swarm.key"), key)
	o.serve()
	newRepo(t).fails("swarm.key", "skipstone", "join", o.admin("invite"))
	nodes := []program{newRepo(t), newRepo(t, "--algorithm", "rsa")}
	for _, p := range nodes {
		write(t, filepath.Join(p.repo, "swarm.key"), key)
		p.run("skipstone", "join", o.admin("invite"))
		p.daemon()
	}
	nodes[1].run("name", "publish", nodes[1].given("private").run("add", "-Q"))
	equal(t, "contents", nodes[0].run("cat", "/ipns/"+nodes[1].id()), "private")
}
