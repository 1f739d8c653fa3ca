package sim

import (
	"fmt"
	"net/netip"
	"slices"
	"time"

	ma "github.com/multiformats/go-multiaddr"

	"github.com/skipstone-net/skipstone/internal/lab/adversary"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/core"
	"github.com/skipstone-net/skipstone/internal/protocol/ncert"
	"github.com/skipstone-net/skipstone/internal/protocol/pathing"
	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

const (
	// perSubnet is how many honest relays share a subnet. Each attacker has its own.
	perSubnet = 4
	// readInterval is the time between a client's reads. It retries a failed one at once.
	readInterval = 10 * time.Minute
)

// Circuits is clients using three-hop circuits among attackers.
//
// Paths are chosen, guards judged, subnets decided and slots looked up by the members' own
// code. That verification catches a false relay, and that silence is noticed, is taken as given.
type Circuits struct {
	Scenario
	// Each of Clients gets its data through PerClient circuits.
	Clients, PerClient int
}

// CircuitStats are shares of the circuits that carry a client's data, averaged over clients.
type CircuitStats struct {
	// BothEnds is the share whose first and last relays are both attackers, when those
	// refuse every other circuit that they are on.
	BothEnds float64
	// Unverified is the same when clients believe their tips.
	Unverified float64
	// Passive is the same when attackers never refuse, which is f².
	Passive float64
	// Patient is the same when an attacker's guard refuses only as much as it can
	// without being dropped.
	Patient float64
	// Stalling is the highest when attackers let circuits be built, and then fall silent.
	Stalling float64
	// Worst is the highest over refusing, stalling, claiming subnets, and their mixtures.
	Worst float64

	// LookedUp is the share of extensions for which the tip makes a lookup.
	LookedUp float64
	// Seen is the share in which an attacker sees that lookup.
	Seen float64
	// Guessed is the share in which it then picks the true slot from among the cover.
	Guessed float64
}

// Run measures each strategy, and then the lookups.
func (c Circuits) Run() (s CircuitStats) {
	c.Settled, c.Attack = true, adversary.Drop
	n := c.Build()
	type figure struct {
		strategy
		into []*float64 // each is the highest of its strategies
	}
	stalling, worst := []*float64{&s.Stalling, &s.Worst}, []*float64{&s.Worst}
	figures := []figure{
		{strategy{asGuard: refuse, elsewhere: refuse, misroutes: true}, []*float64{&s.Unverified}},
		{strategy{}, []*float64{&s.Passive, &s.Worst}},
		{strategy{asGuard: refuse, elsewhere: refuse}, []*float64{&s.BothEnds, &s.Worst}},
		{strategy{asGuard: refuse, elsewhere: refuse, patient: true}, []*float64{&s.Patient, &s.Worst}},
		{strategy{asGuard: stall, elsewhere: stall}, stalling},
		{strategy{asGuard: stall, elsewhere: stall, patient: true}, stalling},
		{strategy{asGuard: cut, elsewhere: cut, patient: true}, stalling},
		{strategy{asGuard: vanish, elsewhere: stall}, stalling},
		{strategy{claims: true}, worst},
		{strategy{asGuard: refuse, elsewhere: stall, patient: true, claims: true}, worst},
		{strategy{asGuard: anyHarm, elsewhere: anyHarm, patient: true, claims: true}, worst},
	}
	relays := place(n)
	for i, f := range figures {
		share := c.measure(n, relays, f.strategy, func(done int) {
			c.Progress.Report("building", i*c.Clients+done, len(figures)*c.Clients)
		})
		for _, into := range f.into {
			*into = max(*into, share)
		}
	}
	c.watch(n, &s)
	return s
}

// place gives each member an address, at which the authority sees it.
func place(n *Network) (relays []*relay) {
	address := func(subnet int) ma.Multiaddr {
		return ma.StringCast(fmt.Sprintf("/ip6/%x:%x::1/tcp/1", 0x2400+subnet>>16, subnet&0xffff))
	}
	var honest []ma.Multiaddr
	for i := range max(3, len(n.Correct())/perSubnet) {
		honest = append(honest, address(i))
	}
	for i, m := range n.Live() {
		own, claimed := honest[n.Rand.IntN(len(honest))], []ma.Multiaddr(nil)
		if m.Faulty() {
			own, claimed = address(len(honest)+i), honest
		}
		observed := &pb.Subnet{Address: ncert.SubnetOf(own).Addr().AsSlice()}
		subnets := map[bool]netip.Prefix{false: ncert.Subnet(observed, []ma.Multiaddr{own}), true: ncert.Subnet(observed, claimed)}
		relays = append(relays, &relay{m, subnets})
	}
	return relays
}

// measure returns the attackers' share under one strategy.
func (c Circuits) measure(n *Network, relays []*relay, s strategy, done func(clients int)) (share float64) {
	bySlot := map[cert.Key]*relay{}
	for _, r := range relays {
		bySlot[r.Key] = r
	}
	accomplices := slices.DeleteFunc(slices.Clone(relays), func(r *relay) bool { return !r.Faulty() })
	honest := slices.DeleteFunc(slices.Clone(relays), (*relay).Faulty)
	for i := range c.Clients {
		// Just the attackers' share of clients start with one of their guards. Left to
		// chance, that would be most of the figure's error.
		client, first := honest[i%len(honest)], honest[(i+1+n.Rand.IntN(max(1, len(honest)-1)))%len(honest)]
		if (i+1)*len(accomplices)/len(relays) > i*len(accomplices)/len(relays) {
			first = accomplices[n.Rand.IntN(len(accomplices))]
		}
		p := &modelPath{strategy: s, random: n.Rand, bySlot: bySlot, accomplices: accomplices}
		memory := pathing.Memory{Guards: []pathing.Guard{{Slot: first.Key}}}
		p.chooser = pathing.NewChooser(n.Rand, func() time.Time { return p.now }, memory)
		plan := pathing.Plan{Hops: 3, Slots: pathing.Slots{Group: pathing.NewestGroup(n.Table(client.Member).Neighbours())}, Self: client.Key}
		carried, captured := 0, 0
		for attempts := 0; carried < c.PerClient && attempts < 100*c.PerClient; attempts++ {
			if !p.use(plan) {
				continue
			}
			carried, p.now = carried+1, p.now.Add(readInterval)
			if p.captured() {
				captured++
			}
		}
		share += float64(captured) / float64(max(1, carried)*c.Clients)
		done(i + 1)
	}
	return share
}

// watch has correct tips, with nothing cached, each seek one slot.
func (c Circuits) watch(n *Network, s *CircuitStats) {
	seen, correct := map[cert.Key]bool{}, n.Correct()
	n.OnSend = func(_, to *Member, msg core.Message) {
		if f, ok := msg.(*core.Forward); ok && to.Faulty() {
			seen[f.Target] = true
		}
	}
	for range c.Clients {
		tip := pick(n, correct)
		table := n.Table(tip)
		group, known := pathing.NewestGroup(table.Neighbours()), func(k cert.Key) bool { return pathing.Known(table, k) != nil }
		slot := pathing.Draw(n.Rand, group)
		if known(slot) {
			continue
		}
		clear(seen)
		for _, key := range pathing.Cover(n.Rand, pathing.Slots{Group: group}, slot, known) {
			_, _ = n.Start(tip, core.Request{Kind: core.Query, Target: key}) // none is over a limit
		}
		n.Run(requestLimit)
		s.LookedUp++
		if seen[slot] {
			s.Seen++
			s.Guessed += 1 / float64(len(seen))
		}
	}
	all := float64(c.Clients)
	s.LookedUp, s.Seen, s.Guessed = s.LookedUp/all, s.Seen/all, s.Guessed/all
}
