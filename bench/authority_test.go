package bench

import (
	"fmt"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"
	ma "github.com/multiformats/go-multiaddr"

	"github.com/skipstone-net/skipstone/internal/authority"
	"github.com/skipstone-net/skipstone/internal/base/frame"
	"github.com/skipstone-net/skipstone/internal/lab/etcdtest"
	"github.com/skipstone-net/skipstone/internal/lab/light"
	"github.com/skipstone-net/skipstone/internal/lab/rig"
	"github.com/skipstone-net/skipstone/internal/lab/testnet"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/member"
	"github.com/skipstone-net/skipstone/internal/protocol/steward"
	_ "github.com/skipstone-net/skipstone/internal/protocol/store/etcd"
)

// A farm is three servers, as processes, on three members of etcd.
type farm struct {
	etcd      *etcdtest.Cluster
	operators []rig.Operator
	stops     []rig.Stop
	admin     *authority.Authority
}

func newFarm(t *testing.T) *farm {
	build := rig.Build{Dir: t.TempDir()}
	rig.Tool(t, ".", "go", "build", "-o", build.Dir, "github.com/skipstone-net/skipstone/cmd/skipstone")
	f, first := &farm{etcd: etcdtest.Start(t, 3)}, build.Found(t)
	first.Admin("replicate", "--etcd", strings.Join(f.etcd.Clients, ","))
	f.operators, f.admin = []rig.Operator{first, first.AddServer(), first.AddServer()}, must(authority.Open(first.Dir))
	t.Cleanup(func() { _ = f.admin.Close() })
	for _, o := range f.operators {
		f.stops = append(f.stops, o.Serve())
	}
	return f
}

// Each newcomer is connected to the server that dies, and joins at that very moment.
func TestFailover(t *testing.T) {
	measuring(t, false)
	f, worst := newFarm(t), map[bool]float64{}
	for try := range 18 {
		server, victim := try%3, -1
		rig.Eventually(t, "etcd has a leader", func() bool { victim = f.etcd.Leader(); return victim >= 0 })
		leader := try/3%2 == 0
		if !leader {
			victim = (victim + 1) % 3
		}
		h, invitation := must(light.NewHost(light.Loopback)), must(f.admin.Invite(authority.Terms{}))
		check(frame.Dial(t.Context(), h, peer.AddrInfo{ID: f.admin.Network(), Addrs: []ma.Multiaddr{ma.StringCast(f.operators[server].Addr())}}))
		began := time.Now()
		f.etcd.Kill(victim)
		killed := make(chan struct{})
		go func() {
			f.stops[server](os.Kill)
			close(killed)
		}()
		if try%2 == 0 {
			<-killed
		}
		must(member.Join(t.Context(), h, invitation))
		worst[leader] = max(worst[leader], since(began))
		<-killed
		check(light.CloseHost(h))
		f.etcd.Restart(victim)
		f.stops[server] = f.operators[server].Serve()
		rig.Eventually(t, "the member is back", func() bool {
			s, err := f.etcd.Client.Status(t.Context(), f.etcd.Clients[victim])
			return err == nil && s.Leader != 0
		})
	}
	note("With a server and etcd's leader killed, the slowest of 9 joins takes %.0f ms, and with a follower %.0f ms; the target is 5,000.", worst[true], worst[false])
}

func TestLockedCertificates(t *testing.T) {
	measuring(t, false)
	var figures []string
	for _, size := range [][2]int{{0, 0}, {2, 3}, {4, 5}} {
		a := must(authority.Init(t.TempDir(), cert.DefaultParams(), authority.Settings{Listen: testnet.AuthorityAddrs}))
		stewards, what := testnet.NewStewards(t, size[0], size[1]), "unlocked"
		if size[0] > 0 {
			what = fmt.Sprintf("with %d of %d", size[0], size[1])
			check(a.Propose(authority.Proposal{Council: &stewards.Council, Lock: true}))
		}
		_, public, err := crypto.GenerateEd25519Key(nil)
		check(err)
		charter := a.Charter()
		place := charter.PlaceAt(must(peer.IDFromPublicKey(public)), cert.SlotKey(1))
		like := cert.Certificate{PublicKey: public, Key: place.Key, Vector: place.Vector, Approval: stewards.Forge(&steward.Request{Charter: charter, Place: place}, size[0])}
		key, verifier, certs := a.Identity(), cert.NewVerifier(charter), make([][]byte, 2000)
		for i := range certs { // all different, as a verifier remembers
			like.Issued = time.UnixMilli(int64(i))
			certs[i] = must(cert.SignCertificate(key, like)).Bytes()
		}
		opening := measure(len(certs), 1, func(i int) bool { return must(verifier.Certificate(certs[i])).Peer == place.Peer }).all("verifying")
		figures = append(figures, fmt.Sprintf("%.0f µs and %d bytes %s", 1000*opening.median(), len(certs[1000]), what))
	}
	note("A certificate's first check takes %s.", strings.Join(figures, ", "))
}
