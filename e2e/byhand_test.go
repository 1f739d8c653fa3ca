package e2e

import (
	"encoding/hex"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/skipstone-net/skipstone/internal/lab/rig"
)

func TestByHandFromOneMemberToK(t *testing.T) {
	t.Parallel()
	o := tree.Found(t)
	o.Serve()
	var nodes []rig.Program
	var roots []string
	for size := 1; size <= 6; size++ {
		newest, _ := o.NewNode()
		nodes = append(nodes, newest)
		first := nodes[0]
		roots = append(roots, newest.Given(fmt.Sprint("from ", size)).Run("add", "-Q"))
		newest.Run("routing", "provide", roots[size-1])
		rig.Equal(t, "provider", first.Run("routing", "findprovs", roots[size-1]), newest.ID())
		rig.Equal(t, "contents", first.Run("cat", roots[size-1]), fmt.Sprint("from ", size))
		rig.Equal(t, "what the first added when it was alone", newest.Run("cat", roots[0]), "from 1")
		newest.Run("name", "publish", roots[size-1])
		rig.Equal(t, "name", first.Run("name", "resolve", "--nocache", newest.ID()), "/ipfs/"+roots[size-1])
		if size > 1 { // Kubo refuses to look for itself
			rig.Contains(t, first.Run("routing", "findpeer", newest.ID()), "127.0.0.1")
		}
	}

	leaver := nodes[5]
	rig.Contains(t, leaver.Run("skipstone", "leave"), "Left")
	rig.Equal(t, "members", len(rig.Decode[[]struct{}](o.Program, "authority", "members", "--json", "--dir", o.Dir)), 5)
	nodes[0].Await("it has gone", func(s rig.Status) bool { return s.Neighbours == 4 })
	leaver.Fails("new invitation", "skipstone", "status")
}

func TestErrorsNameTheirRemedy(t *testing.T) {
	t.Parallel()
	o, p := tree.Found(t), tree.NewRepo(t)
	invitation, brief := o.Admin("invite"), o.Admin("invite", "--expires", "1ms")
	for _, args := range [][]string{{"daemon"}, {"skipstone", "status"}, {"skipstone", "table"}} {
		p.Fails("ipfs skipstone join", args...)
	}
	p.Fails("authority serve", "skipstone", "join", invitation)
	o.Serve()
	p.Fails("copy all of it again", "skipstone", "join", invitation[:len(invitation)-3])
	p.Fails("expired", "skipstone", "join", brief)
	p.Given("\ufeff\""+strings.ToUpper(invitation[:50])+"\r\n"+invitation[50:]+"\"\r\n").Run("skipstone", "join", "-")
	tree.NewRepo(t).Fails("used up", "skipstone", "join", invitation)
	p.Fails("another network", "skipstone", "join", tree.Found(t).Admin("invite"))
	p.Fails("ipfs daemon", "skipstone", "status")

	p.Fails("without --routing", "daemon", "--routing", "dht")
	p.Run("config", "Routing.Type", "dht")
	p.Fails("ipfs config Routing.Type none", "daemon")
	p.Run("config", "Routing.Type", "none")
	config := filepath.Join(p.Repo, "config")
	rig.Write(t, config, "\ufeff"+strings.ReplaceAll(rig.Read(t, config), "\n", " \r\n"))
	p.Run("config", "Plugins.Plugins.skipstone.Config.RecordLifetim", "1h")
	p.Fails(`"RecordLifetim"`, "daemon")

	stock := tree.IPFS(t, t.TempDir())
	stock.Fails("ipfs init --profile skipstone", "skipstone", "join", invitation)
	stock.Run("init", "--profile", "test")
	stock.Fails("profile apply skipstone", "skipstone", "join", invitation)
	o.Fails("authority init", "authority", "invite", "--dir", t.TempDir())
	o.Fails("between 2 and 32", "authority", "init", "--dir", t.TempDir(), "--k", "1")
}

func TestTheProfileCallsNoPublicService(t *testing.T) {
	t.Parallel()
	p := tree.IPFS(t, t.TempDir())
	p.Run("init", "--profile", "skipstone")
	config := p.Run("config", "show")
	rig.Equal(t, "an automatic endpoint", strings.Contains(config, `"auto"`), false)
	for _, key := range []string{"AutoConf.Enabled", "AutoTLS.Enabled", "HTTPRetrieval.Enabled", "Discovery.MDNS.Enabled"} {
		rig.Equal(t, key, p.Run("config", key), "false")
	}
	rig.Equal(t, "telemetry disabled", p.Run("config", "Plugins.Plugins.telemetry.Disabled"), "true")
}

func TestAProvideWhileIsolatedIsReportedAndRetried(t *testing.T) {
	t.Parallel()
	o := tree.Found(t)
	o.Serve()
	a, _ := o.NewNode()
	b, stopB := o.NewNode()
	// Until then the authority tells the founder of nobody, so that it is alone and not isolated.
	b.Await("it has checked in", func(s rig.Status) bool { return !s.CheckedIn.IsZero() })
	stopB(os.Kill)
	a.Await("it is isolated", func(s rig.Status) bool { return !s.Ready })
	a.Given("waiting").Fails("will be retried", "add", "--fast-provide-wait")
	root := a.Given("waiting").Run("add", "-Qn")
	rig.Contains(t, a.Run("skipstone", "status"), "not working", "no other member")
	rig.Equal(t, "a backlog", a.Status().Backlog > 0, true)

	b.Daemon()
	a.Announced()
	rig.Equal(t, "provider", b.Run("routing", "findprovs", root), a.ID())
}

func TestAPrivateNetworkWithAnRSAMember(t *testing.T) {
	t.Parallel()
	key := "/key/swarm/psk/1.0.0/\n/base16/\n" + hex.EncodeToString([]byte(rig.Noise(4, 32)))
	o := tree.Found(t)
	rig.Write(t, filepath.Join(o.Dir, "swarm.key"), key)
	o.Serve()
	tree.NewRepo(t).Fails("swarm.key", "skipstone", "join", o.Admin("invite"))
	nodes := []rig.Program{tree.NewRepo(t), tree.NewRepo(t, "--algorithm", "rsa")}
	for _, p := range nodes {
		rig.Write(t, filepath.Join(p.Repo, "swarm.key"), key)
		p.Run("skipstone", "join", o.Admin("invite"))
		p.ReadyDaemon()
	}
	nodes[1].Run("name", "publish", nodes[1].Given("private").Run("add", "-Q"))
	rig.Equal(t, "contents", nodes[0].Run("cat", "/ipns/"+nodes[1].ID()), "private")
}
