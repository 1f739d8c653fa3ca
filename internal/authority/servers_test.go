package authority_test

import (
	"context"
	"errors"
	"io"
	"math"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	ma "github.com/multiformats/go-multiaddr"
	"google.golang.org/protobuf/types/known/emptypb"

	"github.com/skipstone-net/skipstone/internal/authority"
	"github.com/skipstone-net/skipstone/internal/base/frame"
	"github.com/skipstone-net/skipstone/internal/lab/devnet"
	"github.com/skipstone-net/skipstone/internal/lab/etcdtest"
	"github.com/skipstone-net/skipstone/internal/lab/light"
	"github.com/skipstone-net/skipstone/internal/lab/rig"
	"github.com/skipstone-net/skipstone/internal/lab/testnet"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/member"
	"github.com/skipstone-net/skipstone/internal/protocol/ncert"
	"github.com/skipstone-net/skipstone/internal/protocol/roster"
	"github.com/skipstone-net/skipstone/internal/protocol/wire"
	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

// A replica is one server on etcd, in real time and on loopback.
type replica struct {
	*authority.Authority
	t    *testing.T
	dir  string
	addr ma.Multiaddr
	skew atomic.Int64
	stop func()

	mu      sync.Mutex
	serving bool
	why     error
}

func (r *replica) Now() time.Time { return time.Now().Add(time.Duration(r.skew.Load())) }

func replicas(t *testing.T, count int) (cluster *etcdtest.Cluster, all []*replica) {
	if *onEtcd {
		t.Skip("this is on etcd anyway")
	}
	t.Parallel()
	cluster = etcdtest.Start(t, 1)
	for i := range count {
		r := &replica{t: t, dir: filepath.Join(t.TempDir(), "server"), addr: ma.StringCast("/ip4/127.0.0.1/tcp/" + devnet.FreePort())}
		if settings := (authority.Settings{Listen: []ma.Multiaddr{r.addr}}); i == 0 {
			must(authority.Init(r.dir, cert.DefaultParams(), settings))
			rig.Check(t, authority.Replicate(r.dir, authority.Etcd{Endpoints: cluster.Clients}))
		} else {
			must(all[0].AddServer(r.dir, settings))
		}
		r.Authority = must(authority.Open(r.dir))
		authority.SetClock(r.Authority, r)
		t.Cleanup(func() { _ = r.Close() })
		all = append(all, r)
	}
	return cluster, all
}

func (r *replica) run() *replica {
	ctx, cancel := context.WithCancel(r.t.Context())
	var running sync.WaitGroup
	note := func(listening []ma.Multiaddr, why error) {
		r.mu.Lock()
		defer r.mu.Unlock()
		r.serving, r.why = listening != nil, why
	}
	running.Go(func() { note(nil, r.Run(ctx, note)) })
	r.stop = func() { cancel(); running.Wait() }
	r.t.Cleanup(r.stop)
	return r
}

// await waits until it serves or, given words, has stopped for that reason.
func (r *replica) await(words string) {
	r.t.Helper()
	rig.Eventually(r.t, "the server serves, or says: "+words, func() bool {
		r.mu.Lock()
		defer r.mu.Unlock()
		return words == "" && r.serving || words != "" && r.why != nil && strings.Contains(r.why.Error(), words)
	})
}

// dial leaves h connected to this server alone.
func (r *replica) dial(h host.Host) error {
	id := r.Charter().Authority()
	_ = h.Network().ClosePeer(id)
	h.Peerstore().ClearAddrs(id)
	return frame.Dial(r.t.Context(), h, peer.AddrInfo{ID: id, Addrs: []ma.Multiaddr{r.addr}})
}

func (r *replica) join() (host.Host, *member.Credential) {
	h := must(light.NewHost(light.Loopback))
	r.t.Cleanup(func() { _ = light.CloseHost(h) })
	rig.Check(r.t, r.dial(h))
	return h, must(member.Join(r.t.Context(), h, must(r.Invite(authority.Terms{}))))
}

func addresses(h host.Host) *cert.Addresses {
	return must(cert.SignAddresses(h.Peerstore().PrivKey(h.ID()), h.Addrs()))
}

func TestServersShareTheRosterAndTheRingAndNoKey(t *testing.T) {
	cluster, all := replicas(t, 2)
	leader, follower := all[0], all[1]
	leader.run().await("")
	follower.run().await("")
	var listed atomic.Int64
	enlist := func(at *replica) (host.Host, *member.Credential, *cert.Addresses) {
		h, c := at.join()
		h.SetStreamHandler(wire.NCertProtocol, func(s network.Stream) {
			defer s.Close()
			var signed pb.Signed
			if frame.Read(s, ncert.MaxSize, &signed) == nil {
				listed.Store(int64(len(must(must(ncert.NewVerifier(c.Charter)).NCert(&signed)).Neighbours())))
				_ = frame.Write(s, &emptypb.Empty{})
			}
		})
		self := cert.Contact{Certificate: c.Certificate, Addresses: addresses(h)}
		must(c.CheckIn(t.Context(), h, self.Addresses))
		request := &pb.NeighbourhoodRequest{Body: &pb.NeighbourhoodRequest_Enlist{Enlist: &pb.Enlist{Contact: self.Bytes(), Time: time.Now().UnixMilli(), FromEpoch: math.MaxUint64}}}
		rig.Check(t, frame.Call(t.Context(), must(h.NewStream(t.Context(), c.Charter.Network, wire.NeighbourhoodProtocol)), request, new(pb.NeighbourhoodReply), wire.MaxFrame))
		return h, c, self.Addresses
	}
	h, c, addrs := enlist(leader)
	pages := roster.NewCopy(c.Charter.Network)
	fetched := func(from *replica, members int) {
		rig.Check(t, from.dial(h))
		rig.Eventually(t, "the roster lists all", func() bool {
			s := must(h.NewStream(t.Context(), c.Charter.Network, wire.RosterProtocol))
			rig.Check(t, frame.Write(s, &pb.Hello{Contact: cert.Contact{Certificate: c.Certificate}.Bytes()}))
			pages = must(pages.Add(must(roster.Fetch(t.Context(), s, pages.Wanted())).Pages))
			return pages.Roster().Len() == members
		})
	}
	fetched(follower, 1)
	edition := pages.Roster().Mark().Edition
	enlist(follower)
	rig.Eventually(t, "a relay is sent the change that another server has made", func() bool { return listed.Load() == 1 })
	fetched(leader, 2)

	leader.stop()
	enlist(follower)
	rig.Eventually(t, "the next leader sends nCerts", func() bool { return listed.Load() == 2 })
	fetched(follower, 3)
	rig.Equal(t, "the edition", pages.Roster().Mark().Edition, edition)

	seen := func() time.Time {
		members := must(follower.Census()).Members
		return members[slices.IndexFunc(members, func(m authority.Member) bool { return m.Peer == h.ID() })].Seen
	}
	before := seen()
	must(c.CheckIn(t.Context(), h, addrs))
	rig.Equal(t, "a check-in without news is written", seen().After(before), false)
	must(c.CheckIn(t.Context(), h, addresses(h)))
	rig.Equal(t, "one with news is", seen().After(before), true)

	// A rotation leaves the other server without the key.
	stewards, first := testnet.NewStewards(t, 1, 1), follower.Identity()
	rig.Check(t, follower.Propose(authority.Proposal{Council: &stewards.Council}))
	c = must(c.CheckIn(t.Context(), h, addrs))
	leader.run().await("")
	stewards.Enact(follower.Authority, authority.Proposal{Rotate: true})
	leader.await("this folder lacks")
	wantError(t, leader.Backup(io.Discard), nil, "this folder lacks")
	rig.Eventually(t, "a member that nobody has told follows", func() bool {
		next, err := c.CheckIn(t.Context(), h, addrs)
		return err == nil && next.Certificate.Issuer() != c.Charter.Network
	})
	dump := cluster.Dump(t.Context())
	rig.Contains(t, dump, string(c.Charter.Bytes()))
	for _, raw := range [][]byte{must(first.Raw()), must(follower.Identity().Raw())} {
		rig.Equal(t, "etcd has a private key", strings.Contains(dump, string(raw[:32])), false)
	}
}

func TestAServerWithAnotherTimeGivesItToNobody(t *testing.T) {
	_, all := replicas(t, 2)
	first, second := all[0], all[1]
	first.run().await("")
	h, c := first.join()
	onTime := func() {
		t.Helper()
		c = must(c.CheckIn(t.Context(), h, nil))
		rig.Equal(t, "the member's time has jumped", c.ClockOffset.Abs() > 5*time.Second, false)
	}

	second.skew.Store(int64(time.Minute))
	second.run().await("disagrees with the leading server's by 1m0s")
	rig.Equal(t, "it listens", second.dial(h) == nil, false)
	rig.Equal(t, "the census has it", slices.ContainsFunc(must(first.Census()).Servers, func(s authority.Server) bool { return s.Skew > 50*time.Second }), true)
	onTime()
	second.skew.Store(0)
	second.await("")

	// A leader whose clock is set gives way, and does not take the others with it.
	first.skew.Store(int64(-time.Minute))
	first.await("by -1m0s")
	onTime()
	second.stop()
	_, err := c.CheckIn(t.Context(), h, nil)
	rig.Equal(t, "nobody answers", errors.Is(err, member.ErrUnreachable), true)
	first.stop()
	first.run().await("")
	rig.Equal(t, "restarted alone, it gives its time", must(c.CheckIn(t.Context(), h, nil)).ClockOffset < -50*time.Second, true)
}
