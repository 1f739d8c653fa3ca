package bench

import (
	"fmt"
	"reflect"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p"
	"github.com/libp2p/go-libp2p/core/connmgr"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	trimming "github.com/libp2p/go-libp2p/p2p/net/connmgr"
	libp2pquic "github.com/libp2p/go-libp2p/p2p/transport/quic"
	"github.com/libp2p/go-libp2p/p2p/transport/quicreuse"
	"github.com/libp2p/go-libp2p/x/simlibp2p"
	"github.com/marcopolo/simnet"
	"github.com/quic-go/quic-go"
	"go.uber.org/fx"

	"github.com/skipstone-net/skipstone/internal/lab/light"
)

const (
	linkDelay = 50 * time.Millisecond
	// These are Kubo's defaults.
	lowWater, highWater, grace = 32, 96, 20 * time.Second
)

// simulatedHosts makes QUIC hosts that open no socket, for a test in virtual time.
func simulatedHosts(t *testing.T, managed bool, traffic *meter) hostMaker {
	links := &simnet.Simnet{LatencyFunc: simnet.StaticLatency(linkDelay)}
	speed := simnet.LinkSettings{BitsPerSecond: 1000 * simlibp2p.OneMbps}
	links.Start()
	t.Cleanup(func() {
		links.Close()
		time.Sleep(time.Hour) // lets timers run out
	})
	made := 0
	return func(opts ...libp2p.Option) host.Host {
		var manager connmgr.ConnManager = connmgr.NullConnMgr{}
		if made++; managed {
			manager = must(trimming.NewConnManager(lowWater, highWater, trimming.WithGracePeriod(grace)))
		}
		h := must(libp2p.New(append(opts, libp2p.ListenAddrStrings(fmt.Sprintf("/ip4/%s/udp/8000/quic-v1", simnet.IntToPublicIPv4(made))),
			libp2p.Transport(libp2pquic.NewTransport), simlibp2p.QUICSimnet(links, simnet.NodeBiDiLinkSettings{Uplink: speed, Downlink: speed}),
			libp2p.WithFxOption(fx.Invoke(withoutKeepAlives)), libp2p.DisableIdentifyAddressDiscovery(), libp2p.ResourceManager(&network.NullResourceManager{}),
			libp2p.ConnectionManager(manager), libp2p.DisableMetrics(), libp2p.DisableRelay(), libp2p.BandwidthReporter(traffic))...))
		t.Cleanup(func() { _ = light.CloseHost(h) })
		return h
	}
}

// withoutKeepAlives keeps idle connections up in silence. No figure counts QUIC's pings, and
// those of 20,000 connections would take most of a run's time. libp2p has no option for it.
func withoutKeepAlives(m *quicreuse.ConnManager) {
	server := (*quic.Config)(reflect.ValueOf(m).Elem().FieldByName("serverConfig").UnsafePointer())
	for _, c := range []*quic.Config{m.ClientConfig(), server} {
		c.KeepAlivePeriod, c.MaxIdleTimeout = 0, 24*time.Hour
	}
}
