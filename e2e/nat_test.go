package e2e

import (
	"fmt"
	"os"
	"os/exec"
	"strings"
	"testing"

	"github.com/skipstone-net/skipstone/internal/lab/devnet"
	"github.com/skipstone-net/skipstone/internal/lab/rig"
)

// Three namespaces stand for the internet, a home router and a home. They have no
// route to anything else, so their public-looking addresses lead nowhere.
const natTopology = `
ip netns add $NET; ip netns add $ROUTER; ip netns add $HOUSE
for ns in $NET $ROUTER $HOUSE; do ip -n $ns link set lo up; done
ip -n $NET link add wan type veth peer name wan netns $ROUTER
ip -n $HOUSE link add lan type veth peer name lan netns $ROUTER
for i in 1 2 3 4 5; do ip -n $NET addr add 11.0.0.$i/24 dev wan; ip -n $NET addr add 11.$i.0.1/32 dev wan; done
ip -n $ROUTER link set wan up; ip -n $ROUTER route add 11.0.0.0/8 dev wan
ip -n $ROUTER addr add 11.0.0.99/24 dev wan
ip -n $ROUTER addr add 192.168.7.1/24 dev lan
ip -n $HOUSE addr add 192.168.7.2/24 dev lan
ip -n $NET link set wan up; ip -n $ROUTER link set wan up; ip -n $ROUTER link set lan up; ip -n $HOUSE link set lan up
ip -n $HOUSE route add default via 192.168.7.1
ip netns exec $ROUTER sh -c 'echo 1 > /proc/sys/net/ipv4/ip_forward'
ip netns exec $ROUTER nft 'add table ip nat; add chain ip nat out { type nat hook postrouting priority 100; }; add rule ip nat out oifname wan masquerade'
`

// An internet is the three namespaces, with an authority that serves.
type internet struct{ rig.Operator }

func newInternet(t *testing.T) internet {
	n := internet{rig.Operator{Program: tree.Skipstone(t), Dir: t.TempDir()}}
	shell := func(script string) ([]byte, error) {
		cmd := exec.Command("sh", "-ec", script)
		cmd.Env = append(os.Environ(), "NET="+n.name("net"), "ROUTER="+n.name("router"), "HOUSE="+n.name("house"))
		return cmd.CombinedOutput()
	}
	t.Cleanup(func() { _, _ = shell(`for ns in $NET $ROUTER $HOUSE; do ip netns del $ns || true; done`) })
	if out, err := shell(natTopology); err != nil {
		t.Skipf("this needs root, iproute2 and nftables: %s", out)
	}
	n.Prefix = n.inside("net")
	n.Admin("init", "--listen", "/ip4/11.0.0.1/tcp/4100")
	n.Serve()
	return n
}

func (n internet) name(place string) string {
	return fmt.Sprintf("skipstone-%d-%s-%s", os.Getpid(), n.T.Name(), place)
}

func (n internet) inside(place string) []string {
	return []string{"ip", "netns", "exec", n.name(place)}
}

// join returns a repo that has joined from an address.
func (n internet) join(place, ip, reachability string, terms ...string) rig.Program {
	p := tree.NewRepo(n.T)
	p.Prefix = n.inside(place)
	p.Configure("Addresses.Swarm", quoted("/ip4/"+ip+"/tcp/4001"))
	p.Configure("Internal.Libp2pForceReachability", `"`+reachability+`"`) // AutoNAT would take minutes
	p.Run("skipstone", "join", n.Admin(append([]string{"invite"}, terms...)...))
	return p
}

func TestMembersAtPublicAddressesHearTheBroadcast(t *testing.T) {
	t.Parallel()
	n := newInternet(t)
	giver := n.join("net", "11.0.0.2", "public")
	giver.Configure("Provide.Enabled", "false")
	giver.ReadyDaemon()
	start := func(ip, control string) rig.Program {
		p := n.join("net", ip, "public")
		p.Configure(devnet.BroadcastKey, control)
		p.ReadyDaemon()
		return p
	}
	root := giver.Given("unannounced").Run("add", "-Q")
	byKubosRules := start("11.0.0.3", `{"Enable": true}`)
	byKubosRules.Fails("deadline exceeded", "--timeout", "2s", "cat", root)
	rig.Equal(t, "contents", start("11.0.0.4", "null").Run("cat", root), "unannounced")
}

func TestASiteBehindOneAddressHasRoom(t *testing.T) {
	t.Parallel()
	n := newInternet(t)
	// Each connection that is let in has libp2p's greeting returned.
	const knock = `trap '' PIPE; for i in $(seq 20); do
		exec {fd}<>/dev/tcp/$0/4001 && printf '\x13/multistream/1.0.0\n' >&$fd && read -r -t 60 -u $fd line && echo in
	done 2>/dev/null; true`
	for ip, c := range map[string]struct {
		setting string
		want    int
	}{"11.0.0.2": {"null", 20}, "11.0.0.3": {"8", 8}} {
		p := n.join("net", ip, "public")
		p.Configure(rig.ConfigPrefix+"ConnectionsPerAddress", c.setting)
		p.ReadyDaemon()
		line := append(n.inside("house"), "bash", "-c", knock, ip)
		rig.Equal(t, "connections with the setting "+c.setting, strings.Count(rig.Tool(t, "", line[0], line[1:]...), "in"), c.want)
	}
}

func TestAClientBehindNATPublishesAndIsFetchedFrom(t *testing.T) {
	t.Parallel()
	n := newInternet(t)
	var reader rig.Program
	for i := 2; i <= 5; i++ {
		reader = n.join("net", fmt.Sprint("11.0.0.", i), "public")
		reader.ReadyDaemon()
	}
	client := n.join("house", "192.168.7.2", "private", "--client")
	client.ReadyDaemon()
	rig.Eventually(t, "it has a relay", func() bool { return strings.Contains(client.Run("id", "-f", "<addrs>"), "p2p-circuit") })

	data := rig.Noise(8, 4<<20) // more than a relay carries
	root := client.Given(data).Run("add", "-Q", "--fast-provide-wait")
	client.Run("name", "publish", root)
	_, _, _ = reader.Try("swarm", "disconnect", "/p2p/"+client.ID()) // so that it has to find a way in
	rig.Equal(t, "contents", reader.Raw("cat", "/ipns/"+client.ID()) == data, true)
}

func TestAClientBehindNATReadsAndVisitsAnonymously(t *testing.T) {
	t.Parallel()
	n := newInternet(t)
	var member rig.Program
	for i := 1; i <= 5; i++ {
		member = n.join("net", fmt.Sprintf("11.%d.0.1", i), "public")
		member.ReadyDaemon()
	}
	client := n.join("house", "192.168.7.2", "private", "--client")
	client.Set("Anonymous", "true")
	client.ReadyDaemon()
	root := member.Given("a leaflet").Run("add", "-Q", "--fast-provide-wait")
	rig.Equal(t, "contents", client.Run("cat", root), "a leaflet")

	member.Run("skipstone", "service", "publish", "leaflets", root, "--reveal")
	client.Run("skipstone", "forward", "leaflets", "8000")
	line := append(n.inside("house"), "bash", "-c", `exec 3<>/dev/tcp/127.0.0.1/8000; printf 'GET / HTTP/1.0\r\n\r\n' >&3; cat <&3`)
	rig.Contains(t, rig.Tool(t, "", line[0], line[1:]...), "200 OK", "a leaflet")
}
