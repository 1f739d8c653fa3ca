package bench

import (
	"context"
	"fmt"
	"io"
	"maps"
	"net"
	"slices"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	ma "github.com/multiformats/go-multiaddr"
	"github.com/prometheus/client_golang/prometheus"

	"github.com/skipstone-net/skipstone/authority/cert"
	"github.com/skipstone-net/skipstone/internal/lab/light"
	"github.com/skipstone-net/skipstone/internal/lab/testnet"
)

const streamSize = 100 << 20

var loopbackAddrs = []ma.Multiaddr{ma.StringCast(light.Loopback)}

func pour(w io.WriteCloser) {
	defer w.Close()
	for chunk, left := make([]byte, 256<<10), streamSize; left > 0; left -= len(chunk) {
		if _, err := w.Write(chunk); err != nil {
			return
		}
	}
}

// rateOf returns the median of three downloads, in MB/s.
func rateOf(open func() io.ReadCloser) float64 {
	return streamSize / 1e3 / measure(3, 1, func(int) bool {
		r, buf := open(), make([]byte, 256<<10)
		defer r.Close()
		n, _ := io.CopyBuffer(struct{ io.Writer }{io.Discard}, io.LimitReader(r, streamSize), buf)
		return n == streamSize
	}).all("download").median()
}

const pacedBuilds = 60

// paced times builds with pauses between, or it would measure the relays' rate limits.
func paced(build func() bool) (s sample) {
	for range pacedBuilds {
		time.Sleep(100 * time.Millisecond)
		one := measure(1, 1, func(int) bool { return build() })
		s = sample{append(s.times, one.times...), s.succeeded + one.succeeded}
	}
	return s
}

// stepTimes returns the milliseconds spent so far in each step of building circuits.
func stepTimes() map[string]float64 {
	times := map[string]float64{}
	for _, family := range must(prometheus.DefaultGatherer.Gather()) {
		for _, m := range family.Metric {
			if family.GetName() == "skipstone_circuit_step_seconds" {
				times[m.Label[0].GetValue()] = m.Histogram.GetSampleSum() * 1000
			}
		}
	}
	return times
}

func relays(t *testing.T, p cert.Params) []*light.Member {
	members := testnet.Loopback(t, p, 32, light.Options{Relay: true})
	time.Sleep(5 * time.Second) // for the last nCerts and their deliveries
	// The authority shares our cores, and is signing tokens until the last member has its own.
	check(must(members[len(members)-1].Anon.Listen(t.Context(), "stocked")).Close())
	return members
}

func TestCircuits(t *testing.T) {
	measuring(t, false)
	var build, rate float64
	t.Run("Skipstone", func(t *testing.T) {
		ctx, members := t.Context(), relays(t, cert.DefaultParams())
		builds := func(hops int) sample {
			return paced(func() bool {
				c, err := members[0].Anon.BuildCircuit(ctx, hops)
				return err == nil && c.Close() == nil
			}).all("build")
		}
		builds(4) // opens the connections, as Tor's start-up does
		before, four := stepTimes(), builds(4)
		steps := stepTimes()
		note("A 4-relay circuit among 32 members: median %.1f ms, of which on average:", four.median())
		for _, step := range slices.Sorted(maps.Keys(steps)) {
			note("  %s: %.2f ms", step, (steps[step]-before[step])/pacedBuilds)
		}
		build = builds(3).median()

		for _, m := range members {
			m.Anon.Handle("pour", func(_ context.Context, conn net.Conn) { pour(conn) })
		}
		c := must(members[0].Anon.BuildCircuit(ctx, 3))
		rate = rateOf(func() io.ReadCloser { return must(c.Open(ctx, "pour")) })
		source := members[1].Host
		source.SetStreamHandler("/pour", func(s network.Stream) { pour(s) })
		check(members[0].Host.Connect(ctx, peer.AddrInfo{ID: source.ID(), Addrs: source.Addrs()}))
		direct := rateOf(func() io.ReadCloser { return must(members[0].Host.NewStream(ctx, source.ID(), "/pour")) })
		rows = append(rows, row{work: "3-hop stream, against a direct one", unit: "MB/s", theirs: direct, ours: rate, rate: true, target: 0.25})
	})
	if torBuild, torRate, ok := measureTor(t); ok {
		rows = append(rows, row{work: "3-hop circuit, median build, against Tor", unit: "ms", theirs: torBuild, ours: build, target: 1},
			row{work: "3-hop stream, against Tor", unit: "MB/s", theirs: torRate, ours: rate, rate: true, target: 1})
	} else {
		note("Tor was skipped: install tor to compare with it.")
	}
}

func TestIntroductions(t *testing.T) {
	measuring(t, false)
	p := cert.DefaultParams()
	p.IntroductionGroups = 1 // so that all services are at the same points
	ctx, members, offered := t.Context(), relays(t, p), 0
	for _, m := range members {
		must(m.Anon.Circuit(ctx))
	}
	for round, services := range []int{1, 5, 50} {
		for ; offered < services; offered++ {
			must(members[offered%8].Anon.Listen(ctx, fmt.Sprint("service-", offered)))
		}
		clients := slices.Collect(slices.Chunk(members[8:], 8))[round] // none has a session yet
		var times sample
		for _, client := range clients {
			time.Sleep(500 * time.Millisecond) // for the other services to finish with the last
			began := time.Now()
			check(must(client.Anon.DialContext(ctx, "tcp", "service-0.skip:80")).Close())
			times.times = append(times.times, since(began))
		}
		note("Reaching a hidden service, with %d at the point: median %.0f ms.", services, times.median())
	}
}
