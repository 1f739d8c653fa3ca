package bench

import (
	"fmt"
	"runtime"
	"testing"

	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"
	ma "github.com/multiformats/go-multiaddr"
	"google.golang.org/protobuf/proto"

	"github.com/skipstone-net/skipstone/internal/lab/sim"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/roster"
	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

// Real hosts do not fit in memory by the ten thousand, so this is the simulator.
func TestScale(t *testing.T) {
	measuring(t, false)
	for _, size := range []int{1000, 10_000} {
		lookups := func(shortcuts bool) sim.LookupStats {
			cfg := sim.Config{Params: cert.DefaultParams(), Seed: 1, Shortcuts: shortcuts}
			return must(sim.Scenario{Config: cfg, Nodes: size, Settled: true}.Lookups(2000))
		}
		short, routed := lookups(true), lookups(false)
		note("Among %d members a lookup takes %.0f ms, %.0f requests and %.1f dials. Without shortcuts it takes %.0f ms and %.0f requests.",
			size, short.Milliseconds, short.Messages, short.Dials, routed.Milliseconds, routed.Messages)
		note("Their roster takes %.1f MB of each member's memory.", rosterMegabytes(size))
	}
}

// rosterMegabytes is for members that listen by TCP and QUIC, on IPv4 and IPv6.
func rosterMegabytes(members int) float64 {
	key, _, err := crypto.GenerateEd25519Key(nil)
	check(err)
	var addrs [][]byte
	for _, ip := range []string{"/ip4/192.0.2.1", "/ip6/2001:db8::1"} {
		addrs = append(addrs, ma.StringCast(ip+"/tcp/4001").Bytes(), ma.StringCast(ip+"/udp/4001/quic-v1").Bytes())
	}
	listed := map[peer.ID]*pb.Neighbour{}
	for i := range members {
		id := fmt.Appendf(nil, "%038d", i) // as long as a real one
		listed[peer.ID(id)] = &pb.Neighbour{Key: []byte(cert.SlotKey(uint64(i))), Peer: id, Addrs: addrs}
	}
	pages := must(roster.Sign(key, 1, roster.Contents{Listed: listed})).Pages()
	before := liveMegabytes()
	var received []*pb.Signed
	for _, page := range pages {
		received = append(received, proto.CloneOf(page))
	}
	held := must(new(roster.Roster).With(must(peer.IDFromPrivateKey(key)), received))
	defer runtime.KeepAlive(held)
	defer runtime.KeepAlive(pages)
	return liveMegabytes() - before
}
