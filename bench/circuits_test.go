package bench

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"maps"
	"net"
	"slices"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	quic "github.com/libp2p/go-libp2p/p2p/transport/quic"
	ma "github.com/multiformats/go-multiaddr"
	manet "github.com/multiformats/go-multiaddr/net"
	"github.com/prometheus/client_golang/prometheus"

	"github.com/skipstone-net/skipstone/internal/authority"
	"github.com/skipstone-net/skipstone/internal/lab/devnet"
	"github.com/skipstone-net/skipstone/internal/lab/light"
	"github.com/skipstone-net/skipstone/internal/lab/testnet"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/member"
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

// A setting is where the relays of both systems are, and how much is measured there.
type setting struct {
	name string
	// reach returns the address at which others reach a relay's listener.
	reach                        func(t *testing.T, listener string) string
	builds, downloads, torTrials int
}

var (
	together = setting{"on loopback", func(_ *testing.T, listener string) string { return listener }, 60, 3, 4}
	apart    = setting{"50 ms apart", betweenRelays.tcp, 25, 1, 1}
)

// figures are a median build in ms, and a stream's rate in MB/s.
type figures struct{ build, rate float64 }

// rateOf returns the median of the downloads, in MB/s. Each is timed from its request.
func (s setting) rateOf(open func() (io.ReadCloser, error)) (rate float64, err error) {
	times := measure(s.downloads, 1, func(int) bool {
		err = cmp.Or(err, drain(open))
		return err == nil
	})
	if err != nil {
		return 0, err
	}
	return streamSize / 1e3 / times.median(), nil
}

func drain(open func() (io.ReadCloser, error)) error {
	r, err := open()
	if err != nil {
		return err
	}
	defer r.Close()
	for buf, left := make([]byte, 256<<10), streamSize; left > 0 && err == nil; left -= len(buf) {
		_, err = io.ReadFull(r, buf)
	}
	return err
}

// paced times builds with pauses between, or it would measure the relays' rate limits.
func (s setting) paced(build func() bool) (all sample) {
	for range s.builds {
		time.Sleep(50 * time.Millisecond)
		one := measure(1, 1, func(int) bool { return build() })
		all = sample{append(all.times, one.times...), all.succeeded + one.succeeded}
	}
	return all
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

// untilQuiet waits, for a minute at most, until this process uses less than a tenth of a core.
func untilQuiet() {
	used := func() float64 {
		for _, family := range must(prometheus.DefaultGatherer.Gather()) {
			if family.GetName() == "process_cpu_seconds_total" {
				return family.Metric[0].Counter.GetValue()
			}
		}
		return 0
	}
	for range 30 {
		before := used()
		if time.Sleep(2 * time.Second); used()-before < 0.2 {
			return
		}
	}
}

// host returns one that others reach only as the setting has it.
func (s setting) host(t *testing.T) host.Host {
	port := devnet.FreePort()
	public := must(manet.FromNetAddr(must(net.ResolveTCPAddr("tcp", s.reach(t, "127.0.0.1:"+port)))))
	return must(light.NewHost("/ip4/127.0.0.1/tcp/"+port, libp2p.AddrsFactory(func([]ma.Multiaddr) []ma.Multiaddr { return []ma.Multiaddr{public} })))
}

// distantQUIC returns a host that members reach by QUIC, which daemons try first.
func distantQUIC(t *testing.T) host.Host {
	listener := must(net.ListenPacket("udp", "127.0.0.1:0"))
	check(listener.Close())
	at := func(addr string) ma.Multiaddr {
		return must(manet.FromNetAddr(must(net.ResolveUDPAddr("udp", addr)))).Encapsulate(ma.StringCast("/quic-v1"))
	}
	public := at(betweenRelays.udp(t, listener.LocalAddr().String()))
	return must(light.NewHost(at(listener.LocalAddr().String()).String(), libp2p.Transport(quic.NewTransport),
		libp2p.AddrsFactory(func([]ma.Multiaddr) []ma.Multiaddr { return []ma.Multiaddr{public} })))
}

// relays returns members that are all connected, as Tor's relays are.
func relays(t *testing.T, p cert.Params, count int, newHost func(*testing.T) host.Host) []*light.Member {
	ctx, a, members := t.Context(), testnet.LoopbackAuthority(t, p, authority.Settings{}), make([]*light.Member, count)
	for i := range members {
		h := newHost(t)
		members[i] = must(light.Start(h, must(member.Join(ctx, h, must(a.Invite(authority.Terms{})))), light.Options{Relay: true}))
		t.Cleanup(func() { _ = members[i].Close() })
		_ = members[i].Wait(ctx) // the first finds nobody
	}
	measure(len(members), len(members), func(i int) bool {
		return !slices.ContainsFunc(members[:i], func(m *light.Member) bool { return members[i].Host.Connect(ctx, *host.InfoFromHost(m.Host)) != nil })
	}).all("connecting")
	time.Sleep(5 * time.Second) // for the last nCerts and their deliveries
	// The authority shares our cores, and is signing tokens until the last member has its own.
	check(must(members[len(members)-1].Anon.Listen(ctx, "stocked")).Close())
	untilQuiet()
	return members
}

func (s setting) buildTimes(t *testing.T, client *light.Member, hops int) sample {
	return s.paced(func() bool {
		c, err := client.Anon.BuildCircuit(t.Context(), hops)
		return err == nil && c.Close() == nil
	}).all("build")
}

// noteSteps is the papers' measurement.
func (s setting) noteSteps(t *testing.T, client *light.Member) {
	before, four := stepTimes(), s.buildTimes(t, client, 4)
	steps := stepTimes()
	note("A 4-relay circuit among 32 members: median %.1f ms, of which on average:", four.median())
	for _, step := range slices.Sorted(maps.Keys(steps)) {
		note("  %s: %.2f ms", step, (steps[step]-before[step])/float64(s.builds))
	}
}

// streams returns the rates of one through a new circuit, and of a direct one.
func (s setting) streams(t *testing.T, members []*light.Member) (relayed, direct float64) {
	ctx, client, source := t.Context(), members[0], members[1].Host
	for _, m := range members {
		m.Anon.Handle("pour", func(_ context.Context, conn net.Conn) { pour(conn) })
	}
	source.SetStreamHandler("/pour", func(s network.Stream) { pour(s) })
	c := must(client.Anon.BuildCircuit(ctx, 3))
	return must(s.rateOf(func() (io.ReadCloser, error) { return c.Open(ctx, "pour") })),
		must(s.rateOf(func() (io.ReadCloser, error) { return client.Host.NewStream(ctx, source.ID(), "/pour") }))
}

// besideTor runs the systems one after the other. Ours has 32 members, who talk TCP as Tor does.
func (s setting) besideTor(t *testing.T, more func(members []*light.Member, rate, direct float64)) {
	var ours figures
	t.Run("Skipstone", func(t *testing.T) {
		members := relays(t, cert.DefaultParams(), 32, s.host)
		check(must(members[0].Anon.BuildCircuit(t.Context(), 3)).Close()) // draws the guard
		ours.build = s.buildTimes(t, members[0], 3).median()
		var direct float64
		ours.rate, direct = s.streams(t, members)
		more(members, ours.rate, direct)
	})
	t.Run("Tor", func(t *testing.T) {
		tor := s.measureTor(t)
		rows = append(rows, row{work: "3-hop circuit " + s.name + ", median build, against Tor", unit: "ms", theirs: tor.build, ours: ours.build, target: 1},
			row{work: "3-hop stream " + s.name + ", against Tor", unit: "MB/s", theirs: tor.rate, ours: ours.rate, rate: true, target: 1})
	})
}

// againstTheLink takes nine tenths for a full link, since framing and the start take their share.
func againstTheLink(transport string, rate, direct float64) {
	rows = append(rows, row{work: "3-hop stream " + apart.name + ", by " + transport + ", against the link", unit: "MB/s", theirs: hopBandwidth / 1e6, ours: rate, rate: true, target: 0.9})
	note("A direct stream over that link, by %s: %.1f MB/s.", transport, direct)
}

func TestCircuits(t *testing.T) {
	measuring(t, false)
	t.Run("Together", func(t *testing.T) {
		together.besideTor(t, func(members []*light.Member, rate, direct float64) {
			rows = append(rows, row{work: "3-hop stream " + together.name + ", against a direct one", unit: "MB/s", theirs: direct, ours: rate, rate: true, target: 0.25})
			together.noteSteps(t, members[0])
		})
	})
	t.Run("Apart", func(t *testing.T) {
		apart.besideTor(t, func(_ []*light.Member, rate, direct float64) { againstTheLink("TCP", rate, direct) })
	})
	t.Run("QUIC", func(t *testing.T) {
		rate, direct := apart.streams(t, relays(t, cert.DefaultParams(), 4, distantQUIC))
		againstTheLink("QUIC", rate, direct)
	})
}

func TestIntroductions(t *testing.T) {
	measuring(t, false)
	p := cert.DefaultParams()
	p.IntroductionGroups = 1 // so that all services are at the same points
	ctx, members, offered := t.Context(), relays(t, p, 32, together.host), 0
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
