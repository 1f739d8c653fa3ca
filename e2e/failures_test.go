package e2e

import (
	"context"
	"crypto/ed25519"
	"crypto/sha256"
	"errors"
	"flag"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/peer"
	ma "github.com/multiformats/go-multiaddr"

	"github.com/skipstone-net/skipstone/internal/authority"
	"github.com/skipstone-net/skipstone/internal/base/clock"
	"github.com/skipstone-net/skipstone/internal/base/frame"
	"github.com/skipstone-net/skipstone/internal/lab/etcdtest"
	"github.com/skipstone-net/skipstone/internal/lab/light"
	"github.com/skipstone-net/skipstone/internal/lab/rig"
	"github.com/skipstone-net/skipstone/internal/protocol/member"
	"github.com/skipstone-net/skipstone/internal/protocol/sealed"
	_ "github.com/skipstone-net/skipstone/internal/protocol/store/etcd"
	"github.com/skipstone-net/skipstone/internal/protocol/token"
	"github.com/skipstone-net/skipstone/internal/protocol/wire"
	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

var failureSeed = flag.Uint64("failures.seed", 1, "the seed of the order of failures, and of the calls made meanwhile")

// A farm is three servers on three members of etcd, and calls to them.
type farm struct {
	history
	t         *testing.T
	etcd      *etcdtest.Cluster
	operators []rig.Operator
	servers   []rig.Server
	// links are each server's ways to etcd. Admin has direct ones.
	links [][]*etcdtest.Link
	admin *authority.Authority
	// finished counts rounds.
	finished atomic.Int64
}

func newFarm(t *testing.T) *farm {
	f := &farm{history: history{began: time.Now(), outcomes: map[outcome]int{}}, t: t, etcd: etcdtest.Start(t, 3)}
	first, admin := tree.Found(t, "--lifetime", "10s"), t.TempDir()
	first.Admin("replicate", "--etcd", strings.Join(f.etcd.Clients, ","))
	rig.Write(t, filepath.Join(admin, "authority.db"), rig.Read(t, filepath.Join(first.Dir, "authority.db")))
	f.admin, f.operators = rig.Must(authority.Open(admin)), []rig.Operator{first, first.AddServer(), first.AddServer()}
	t.Cleanup(func() { _ = f.admin.Close() })
	for _, o := range f.operators {
		var links []*etcdtest.Link
		var urls []string
		for _, url := range f.etcd.Clients {
			link := etcdtest.NewLink(url)
			t.Cleanup(link.Close)
			links, urls = append(links, link), append(urls, link.URL)
		}
		o.Admin("replicate", "--etcd", strings.Join(urls, ","))
		f.links, f.servers = append(f.links, links), append(f.servers, o.Server())
	}
	return f
}

// call leaves h connected to one server, if that is up, and gives a call a short time.
func (f *farm) call(h host.Host, server int, do func(context.Context) outcome) outcome {
	ctx, cancel := context.WithTimeout(context.Background(), 1500*time.Millisecond)
	defer cancel()
	id := f.admin.Network()
	_ = h.Network().ClosePeer(id)
	h.Peerstore().ClearAddrs(id)
	_ = frame.Dial(ctx, h, peer.AddrInfo{ID: id, Addrs: []ma.Multiaddr{ma.StringCast(f.operators[server].Addr())}})
	return do(ctx)
}

func outcomeOf(c *member.Credential, err error) outcome {
	switch {
	case err == nil && c == nil:
		return done
	case err == nil:
		return slot(c.Certificate.Key, c.Certificate.Generation)
	case errors.Is(err, member.ErrInvitation) && strings.Contains(err.Error(), "used up"):
		return usedUp
	case errors.Is(err, member.ErrNotMember) && strings.Contains(err.Error(), "revoked"):
		return revoked
	case errors.Is(err, member.ErrNotMember), errors.Is(err, member.ErrInvitation):
		return stranger
	}
	return unknown
}

// A caller is one peer of a round. It also contends for the round's name, through a relay of its own.
type caller struct {
	*farm
	round       int
	invitation  member.Invitation
	host, relay host.Host
	credential  *member.Credential
}

func (c *caller) do(v verb, server int) outcome {
	if v == renews && c.credential == nil {
		v = joins
	}
	return c.record(request{c.round, v, c.host.ID()}, func() outcome {
		switch v {
		case revokes:
			return outcomeOf(nil, c.admin.Revoke(c.host.ID()))
		case registers:
			return c.call(c.relay, server, c.register)
		}
		return c.call(c.host, server, func(ctx context.Context) outcome {
			next, err := c.credential, error(nil)
			if v == joins {
				next, err = member.Join(ctx, c.host, c.invitation)
			} else {
				next, err = next.CheckIn(ctx, c.host, nil)
			}
			if err == nil {
				c.credential = next
			}
			return outcomeOf(next, err)
		})
	})
}

func (c *caller) register(ctx context.Context) outcome {
	ask := func(request *pb.NeighbourhoodRequest) *pb.NeighbourhoodReply {
		reply := new(pb.NeighbourhoodReply)
		if s, err := frame.Open(ctx, c.relay, peer.AddrInfo{ID: c.admin.Network()}, wire.NeighbourhoodProtocol); err == nil {
			_ = frame.Call(ctx, s, request, reply, wire.MaxFrame)
		}
		return reply
	}
	seed, name := sha256.Sum256([]byte(c.host.ID())), fmt.Sprint("name-", c.round)
	owner, keys := ed25519.NewKeyFromSeed(seed[:]), ask(&pb.NeighbourhoodRequest{Body: &pb.NeighbourhoodRequest_Enlist{Enlist: new(pb.Enlist)}})
	i := slices.IndexFunc(keys.TokenKeys, func(k *pb.TokenKey) bool { return token.Kind(k.Kind) == token.Name })
	if i < 0 {
		return unknown
	}
	order := rig.Must(token.NewOrder(token.KeyOf(keys.TokenKeys[i]), seed[:]))
	tokens, err := order.Finish(ask(&pb.NeighbourhoodRequest{Body: &pb.NeighbourhoodRequest_Tokens{Tokens: order.Request}}).Tokens)
	if err != nil {
		return unknown
	}
	box, secrets, err := sealed.Seal(keys.SealingKey, func(c sealed.Context) *pb.SealedRequest {
		r := &pb.Registration{Name: name, OwnerKey: owner[ed25519.SeedSize:], Signature: ed25519.Sign(owner, slices.Concat(c.Binding, []byte(name)))}
		r.Token = tokens[0].Show(c.Binding)
		return &pb.SealedRequest{Body: &pb.SealedRequest_Register{Register: r}}
	})
	if err != nil {
		return unknown
	}
	switch reply, _ := secrets.OpenReply(ask(&pb.NeighbourhoodRequest{Body: &pb.NeighbourhoodRequest_Sealed{Sealed: box}}).Sealed); {
	case reply.GetTaken():
		return taken
	case len(reply.GetKeys()) > 0:
		return done
	}
	return unknown
}

// play has five peers contend for three uses and one name. It returns them, or nil without an invitation.
func (f *farm) play(round int) (callers []*caller) {
	invitation, err := f.admin.Invite(authority.Terms{Uses: uses})
	relays, relaysErr := f.admin.Invite(authority.Terms{Uses: uses + 2, Client: true})
	if err != nil || relaysErr != nil {
		return nil
	}
	var calling sync.WaitGroup
	for i := range uses + 2 {
		c := &caller{farm: f, round: round, invitation: invitation, host: rig.Must(light.NewHost(light.Loopback)), relay: rig.Must(light.NewHost(light.Loopback))}
		callers = append(callers, c)
		calling.Go(func() {
			defer func() {
				_, _ = c.host.Network().ClosePeer(f.admin.Network()), c.relay.Network().ClosePeer(f.admin.Network())
			}()
			random := rand.New(rand.NewPCG(*failureSeed, uint64(round<<8|i)))
			f.call(c.relay, random.IntN(3), func(ctx context.Context) outcome { return outcomeOf(member.Join(ctx, c.relay, relays)) })
			for _, v := range []verb{joins, registers, []verb{renews, revokes}[random.IntN(2)], renews} {
				c.do(v, random.IntN(3))
			}
		})
	}
	calling.Wait()
	f.finished.Add(1)
	return callers
}

// endure waits until calls have been answered, with a failure in force.
func (f *farm) endure() {
	rounds, answers := f.finished.Load(), f.count(usedUp)
	rig.Eventually(f.t, "calls are answered", func() bool { return f.finished.Load() > rounds && f.count(usedUp) > answers })
}

// withdraws waits until a server has said, since the call, that it does not serve, and returns the same for its coming back.
func (f *farm) withdraws(i int) (returns func()) {
	output := f.servers[i].Output
	last := func(words string) bool {
		lines := strings.Split(output.String(), "\n")
		lines = slices.DeleteFunc(lines, func(l string) bool {
			return !strings.HasPrefix(l, "Not serving") && !strings.Contains(l, "is listening")
		})
		return strings.Contains(lines[len(lines)-1], words)
	}
	rig.Eventually(f.t, "the server says that it has lost etcd", func() bool { return last("etcd") })
	return func() { rig.Eventually(f.t, "the server is back", func() bool { return last("is listening") }) }
}

func (f *farm) etcdLeader() (i int) {
	rig.Eventually(f.t, "etcd has a leader", func() bool { i = f.etcd.Leader(); return i >= 0 })
	return i
}

func TestServersActAsOneThroughFailures(t *testing.T) {
	t.Parallel()
	f, random := newFarm(t), rand.New(rand.NewPCG(*failureSeed, 0))
	ctx, stop := context.WithCancel(t.Context())
	var callers []*caller
	var playing sync.WaitGroup
	playing.Go(func() {
		for round := 0; clock.Sleep(ctx, 200*time.Millisecond); round++ { // within what one address may ask
			callers = append(callers, f.play(round)...)
		}
	})
	defer func() {
		stop()
		playing.Wait()
		for _, c := range callers {
			_, _ = light.CloseHost(c.host), light.CloseHost(c.relay)
		}
	}()

	// Each returns what ends it.
	failures := []func(i int) func(){
		func(i int) func() {
			member := f.etcdLeader()
			f.servers[i].Stop(os.Kill)
			f.etcd.Kill(member)
			return func() {
				f.etcd.Restart(member)
				f.servers[i] = f.operators[i].Server()
			}
		},
		func(i int) func() { return etcdtest.Pause(f.servers[i].Output.Process) },
		func(int) func() { return f.etcd.Pause(f.etcdLeader()) },
		func(int) func() { return f.etcd.Cut(f.etcdLeader()) },
		func(i int) func() {
			for _, link := range f.links[i] {
				link.Deafen("/log/") // so that commits are made, and not answered
			}
			returns := f.withdraws(i)
			_, err := f.etcd.Compact(t.Context())
			rig.Check(t, err)
			return func() {
				for _, link := range f.links[i] {
					link.Sever()
				}
				returns()
			}
		},
	}
	f.endure()
	for _, i := range random.Perm(len(failures)) {
		end := failures[i](random.IntN(3))
		f.endure()
		end()
	}
	stop()
	playing.Wait()

	// Whatever has been acknowledged is still there.
	var reading sync.WaitGroup
	for i := range 6 {
		reading.Go(func() {
			for j := i; j < len(callers); j += 6 {
				c := callers[j]
				for _, v := range []verb{renews, registers} {
					for try := 0; try < 3 && (v != renews || c.credential != nil) && c.do(v, (i+try)%3) == unknown; try++ {
					}
				}
				_, _ = c.host.Network().ClosePeer(f.admin.Network()), c.relay.Network().ClosePeer(f.admin.Network())
			}
		})
	}
	reading.Wait()
	for _, m := range rig.Must(f.admin.Members()) {
		if i := slices.IndexFunc(callers, func(c *caller) bool { return c.host.ID() == m.Peer }); i >= 0 {
			f.record(request{callers[i].round, renews, m.Peer}, func() outcome { return slot(m.Key, m.Generation) })
		}
	}
	t.Logf("%d calls in %d rounds, of which %d have no known outcome; replay with -failures.seed %d", len(f.ops), f.finished.Load(), f.count(unknown), *failureSeed)
	if found := flaw(f.ops); found != "" {
		t.Error(found)
	}
	for _, o := range []outcome{unknown, done, usedUp, revoked, taken} {
		rig.Equal(t, "some calls ended with "+string(o), f.count(o) > 0, true)
	}
}
