package e2e

import (
	"fmt"
	"io"
	"os"
	"os/exec"
	"strings"
	"testing"

	"github.com/skipstone-net/skipstone/internal/lab/rig"
)

// Three namespaces stand for the internet, a home router and a home. They have no
// route to anything else, so their public-looking addresses lead nowhere.
const natTopology = `
ip netns add $NET; ip netns add $ROUTER; ip netns add $HOUSE
for ns in $NET $ROUTER $HOUSE; do ip -n $ns link set lo up; done
ip -n $NET link add wan type veth peer name wan netns $ROUTER
ip -n $HOUSE link add lan type veth peer name lan netns $ROUTER
for i in 1 2 3 4 5; do ip -n $NET addr add 11.0.0.$i/24 dev wan; done
ip -n $ROUTER addr add 11.0.0.99/24 dev wan
ip -n $ROUTER addr add 192.168.7.1/24 dev lan
ip -n $HOUSE addr add 192.168.7.2/24 dev lan
ip -n $NET link set wan up; ip -n $ROUTER link set wan up; ip -n $ROUTER link set lan up; ip -n $HOUSE link set lan up
ip -n $HOUSE route add default via 192.168.7.1
ip netns exec $ROUTER sh -c 'echo 1 > /proc/sys/net/ipv4/ip_forward'
ip netns exec $ROUTER nft 'add table ip nat; add chain ip nat out { type nat hook postrouting priority 100; }; add rule ip nat out oifname wan masquerade'
`

func TestAClientBehindNATPublishesAndIsFetchedFrom(t *testing.T) {
	t.Parallel()
	name := func(place string) string { return fmt.Sprintf("skipstone-%d-%s", os.Getpid(), place) }
	shell := func(script string) ([]byte, error) {
		cmd := exec.Command("sh", "-ec", script)
		cmd.Env = append(os.Environ(), "NET="+name("net"), "ROUTER="+name("router"), "HOUSE="+name("house"))
		return cmd.CombinedOutput()
	}
	t.Cleanup(func() { _, _ = shell(`for ns in $NET $ROUTER $HOUSE; do ip netns del $ns || true; done`) })
	if out, err := shell(natTopology); err != nil {
		t.Skipf("this needs root, iproute2 and nftables: %s", out)
	}
	inside := func(place string, p rig.Program) rig.Program {
		p.Prefix = []string{"ip", "netns", "exec", name(place)}
		return p
	}

	o := rig.Operator{Program: inside("net", tree.Skipstone(t)), Dir: t.TempDir()}
	o.Admin("init", "--listen", "/ip4/11.0.0.1/tcp/4100")
	o.Background(io.Discard, "authority", "serve", "--dir", o.Dir)
	start := func(place, ip, reachability string, terms ...string) rig.Program {
		p, invitation := inside(place, tree.NewRepo(t)), o.Admin(append([]string{"invite"}, terms...)...)
		p.Run("config", "--json", "Addresses.Swarm", `["/ip4/`+ip+`/tcp/4001"]`)
		p.Run("config", "Internal.Libp2pForceReachability", reachability) // AutoNAT would take minutes
		rig.Eventually(t, "it has joined", func() bool { return p.Succeeds("skipstone", "join", invitation) })
		p.ReadyDaemon()
		return p
	}
	var reader rig.Program
	for i := 2; i <= 5; i++ {
		reader = start("net", fmt.Sprint("11.0.0.", i), "public")
	}
	client := start("house", "192.168.7.2", "private", "--client")
	rig.Eventually(t, "it has a relay", func() bool { return strings.Contains(client.Run("id", "-f", "<addrs>"), "p2p-circuit") })

	data := rig.Noise(8, 4<<20) // more than a relay carries
	root := client.Given(data).Run("add", "-Q", "--fast-provide-wait")
	client.Run("name", "publish", root)
	_, _, _ = reader.Try("swarm", "disconnect", "/p2p/"+client.ID()) // so that it has to find a way in
	rig.Equal(t, "contents", reader.Raw("cat", "/ipns/"+client.ID()) == data, true)
}
