package bench

import (
	"slices"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p"

	"github.com/skipstone-net/skipstone/internal/authority"
	"github.com/skipstone-net/skipstone/internal/lab/adversary"
	"github.com/skipstone-net/skipstone/internal/lab/definition"
	"github.com/skipstone-net/skipstone/internal/lab/light"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/member"
)

var attacks = map[conduct]adversary.Attack{stalling: adversary.Stall, lying: adversary.Collude}

// skipstone builds a network that was founded with no flags.
func skipstone(t *testing.T, size int, newHost hostMaker) side {
	return skipstoneWith(t, size, newHost, light.Options{})
}

func skipstoneWith(t *testing.T, size int, newHost hostMaker, options light.Options) (s side) {
	ctx, params := t.Context(), cert.DefaultParams()
	a := must(authority.Init(t.TempDir(), params, authority.Settings{Listen: loopbackAddrs}))
	server := newHost(libp2p.Identity(a.Identity()))
	check(a.Configure(authority.Settings{Listen: server.Addrs()}))
	served := must(a.Serve(server))
	t.Cleanup(func() { _ = served.Close() })

	members, credentials := make([]*light.Member, size), make([]*member.Credential, size)
	for range size {
		s.hosts = append(s.hosts, newHost())
	}
	t.Cleanup(func() { measure(size, size, func(i int) bool { return members[i].Stop() == nil }) })
	invitation := must(a.Invite(authority.Terms{Uses: size}))
	join := func(i int) bool {
		credential, err := member.Join(ctx, s.hosts[i], invitation)
		for tries := 1; err != nil && tries < 4; tries++ { // on a busy machine a handshake can time out
			time.Sleep(10 * time.Second) // which libp2p remembers for a while
			credential, err = member.Join(ctx, s.hosts[i], invitation)
		}
		credentials[i] = must(credential, err)
		members[i] = must(light.Start(s.hosts[i], credentials[i], options))
		return members[i].Wait(ctx) == nil
	}
	// Attackers that are not yet in the tables would do no harm.
	settle := func() {
		graph := definition.New(params, must(a.Members()))
		for slices.ContainsFunc(members, func(m *light.Member) bool { return m.Faulty == nil && !graph.Matches(m.Table()) }) {
			time.Sleep(time.Second)
		}
	}
	join(0)
	measure(size-1, 4, func(i int) bool { return join(i + 1) })
	settle()
	for _, m := range members {
		s.routers = append(s.routers, m.DHT)
	}

	faulty, teams := roles(size)
	s.teams = func() []team { return []team{s.team(ours, teams[0])} }
	s.behave = func(c conduct) {
		coalition := adversary.NewCoalition(params)
		for _, i := range faulty {
			if check(members[i].Stop()); c == honest {
				members[i] = must(light.Start(s.hosts[i], credentials[i], options))
				check(members[i].Wait(ctx))
			} else {
				members[i] = must(light.StartFaulty(ctx, s.hosts[i], credentials[i], coalition, attacks[c], false))
			}
		}
		settle()
	}
	sybils := adversary.NewCoalition(params)
	s.addSybils = func(count int) {
		invitation := must(a.Invite(authority.Terms{Uses: count}))
		for range count {
			h := newHost()
			m := must(light.StartFaulty(ctx, h, must(member.Join(ctx, h, invitation)), sybils, attacks[lying], false))
			t.Cleanup(func() { _ = m.Stop() })
		}
		settle()
	}
	s.stored = func() (records int) {
		for _, m := range members {
			held, _ := m.DHT.Held()
			records += held
		}
		return records
	}
	return s
}
