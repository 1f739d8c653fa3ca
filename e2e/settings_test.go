package e2e

import (
	"os"
	"strings"
	"testing"

	"github.com/skipstone-net/skipstone/internal/lab/devnet"
	"github.com/skipstone-net/skipstone/internal/lab/rig"
)

func TestAProfileOfVersion1GetsItsBroadcastBack(t *testing.T) {
	t.Parallel()
	o := tree.Found(t)
	o.Serve()
	giver, taker := newMember(o), newMember(o)
	giver.Configure("Provide.Enabled", "false")
	giver.start()
	const released = `{"Enable": true, "MaxPeers": 0}`
	taker.Configure(devnet.BroadcastKey, released)
	taker.Configure("Plugins.Plugins", `{"skipstone": {"Config": {}}, "telemetry": {"Disabled": true}}`)
	start := func(notice string) rig.Stop {
		stop, printed := taker.AnyDaemon()
		rig.Contains(t, printed, notice)
		taker.Await("it has its neighbour", func(s rig.Status) bool { return s.Neighbours > 0 })
		return stop
	}
	stop := start("is on again")
	rig.Equal(t, "what nobody announces", taker.Run("cat", giver.add("unannounced")), "unannounced")
	stop(os.Interrupt)

	taker.Configure(devnet.BroadcastKey, released) // by its operator, this time
	start("MaxPeers is 0")
	taker.Fails("deadline exceeded", "--timeout", "2s", "cat", giver.add("unannounced too"))
}

func TestKeysThatCannotWorkAreRefusedOrWarnedOf(t *testing.T) {
	t.Parallel()
	o := tree.Found(t)
	o.Serve()
	n := newMember(o)
	n.Configure("Internal.Bitswap.TaskWorkerCount", "0")
	n.Fails("crashes Bitswap", "daemon")
	n.Configure("Internal.Bitswap.TaskWorkerCount", "null")
	n.Configure(rig.ConfigPrefix+"Anonymous", "true")
	n.Configure(rig.ConfigPrefix+"PublicRouters", quoted("http://127.0.0.1:1"))
	n.Fails("both Anonymous and PublicRouters", "daemon")
	n.Configure(rig.ConfigPrefix+"PublicRouters", "[]")
	n.Configure("Ipns.UsePubsub", "true")
	n.Configure("Routing.AcceleratedDHTClient", "true")
	publish := []string{"--offline", "name", "publish", "--allow-offline", n.add("a leaflet")}
	n.Fails("nothing is published anonymously", publish...)
	_, printed := n.AnyDaemon()
	n.Fails("nothing is published anonymously", publish...)
	rig.Contains(t, printed, "Warning: Ipns.UsePubsub has no effect on an anonymous node", "Warning: Routing.AcceleratedDHTClient has no effect")
}

func TestANewStrategyWithholdsWhatStillWaited(t *testing.T) {
	t.Parallel()
	o := tree.Found(t)
	o.Serve()
	other := newMember(o)
	other.start()
	for _, strategy := range []string{"all", "pinned"} {
		n := newMember(o)
		draft, pinned := n.add("a draft under "+strategy, "--pin=false"), n.add("pinned under "+strategy) // offline, so they wait
		n.Configure("Provide.Strategy", `"`+strategy+`"`)
		n.start(other)
		rig.Eventually(t, "what is pinned is announced", func() bool { return n.provides(other, pinned) })
		n.Announced()
		rig.Equal(t, "the draft is announced under "+strategy, n.provides(other, draft), strategy == "all")
	}
}

func TestAnnouncedAddressesAreTheLastToBeCut(t *testing.T) {
	t.Parallel()
	o := tree.Found(t)
	o.Serve()
	other, n := newMember(o), newMember(o)
	listen, chosen := []string{n.swarm}, "/ip6/::1/udp/"+devnet.FreePort()+"/quic-v1"
	for range 12 { // each has two certificates' hashes
		listen = append(listen, "/ip4/127.0.0.1/udp/0/quic-v1/webtransport", "/ip4/127.0.0.1/udp/0/webrtc-direct")
	}
	n.Configure("Addresses.Swarm", quoted(listen...))
	n.Configure("Addresses.AppendAnnounce", quoted(chosen))
	other.Configure(rig.ConfigPrefix+"RoutingAPI", `"127.0.0.1:`+devnet.FreePort()+`"`)
	other.start()
	n.start(other)
	_, record := other.routingAPI("/providers/" + n.add("anything", "--fast-provide-wait"))
	rig.Contains(t, record, chosen, n.swarm)
	rig.Equal(t, "some are cut", strings.Count(record, "/ip4/") < len(strings.Fields(n.Run("swarm", "addrs", "local")))-1, true)
}
