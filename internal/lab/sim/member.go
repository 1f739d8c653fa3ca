package sim

import (
	"math/rand/v2"
	"slices"
	"strconv"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipstone-net/skipstone/internal/lab/adversary"
	"github.com/skipstone-net/skipstone/internal/lab/definition"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/core"
	"github.com/skipstone-net/skipstone/internal/protocol/member"
	"github.com/skipstone-net/skipstone/internal/protocol/roster"
)

// A Member is one simulated peer.
type Member struct {
	*cert.Certificate
	// Side partitions the network: messages pass only within a side.
	Side int
	// Rejected counts the messages that the member's core has refused.
	Rejected int

	core      *core.Node
	adversary *adversary.Adversary
	x, y      float64
	seed      uint64
	wake      time.Duration
	checkedIn time.Duration
	gone      bool
	spares    []connection // beyond its table, the oldest first
}

// Faulty reports whether the member is Byzantine.
func (m *Member) Faulty() bool { return m.adversary != nil }

// Certify plays the authority: it returns a new member, which has yet to join.
// An empty key asks for the next assigned slot.
func (n *Network) Certify(key cert.Key) *Member {
	if key == "" {
		key = cert.SlotKey(n.nextSlot())
	}
	vector := make([]byte, cert.VectorSize)
	for i := range vector {
		vector[i] = '0' + byte(n.Rand.IntN(n.Params.Alphabet))
	}
	m := &Member{
		Certificate: &cert.Certificate{
			Peer:    peer.ID(strconv.Itoa(len(n.Members))),
			Key:     key,
			Vector:  cert.Vector(vector),
			Expires: epoch.AddDate(1, 0, 0),
		},
		x: n.Rand.Float64(), y: n.Rand.Float64(), seed: n.Rand.Uint64(),
	}
	n.Members = append(n.Members, m)
	n.byCert[m.Certificate] = m
	return m
}

func (n *Network) member(id peer.ID) *Member {
	i, _ := strconv.Atoi(string(id)) // which Certify has written
	return n.Members[i]
}

func (n *Network) nextSlot() uint64 {
	if len(n.slots) == 0 {
		for _, i := range n.Rand.Perm(max(1, int(n.assigned))) {
			n.slots = append(n.slots, n.assigned+uint64(i))
		}
	}
	slot := n.slots[0]
	n.slots, n.assigned = n.slots[1:], n.assigned+1
	return slot
}

// Corrupt makes m Byzantine.
func (n *Network) Corrupt(m *Member) {
	m.adversary = n.coalition.Recruit(n.Attack.Of(n.faulty), m.Certificate, checksums{m.Certificate})
	n.faulty++
}

// CorruptShare makes a fresh random draw of the faulty members.
func (n *Network) CorruptShare(share float64) {
	n.coalition, n.faulty = newCoalition(n.Params), 0
	for _, m := range n.Members {
		m.adversary = nil
	}
	for _, i := range n.draw(share) {
		n.Corrupt(n.Members[i])
	}
}

// draw returns the places in Members of a random share of them.
func (n *Network) draw(share float64) []int {
	members := slices.DeleteFunc(n.Rand.Perm(len(n.Members)), func(i int) bool { return n.Members[i].Client })
	return members[:int(share*float64(len(members))+0.5)]
}

func (n *Network) config(m *Member) core.Config {
	cfg := core.Config{
		Params:    n.Params,
		Self:      m.Certificate,
		Signer:    checksums{m.Certificate},
		Rand:      rand.New(rand.NewPCG(m.seed, 0)),
		RoundTrip: 2 * n.Latency,
		NoDetours: n.NoDetours,
	}
	if n.Roster {
		cfg.List = func() core.List { return list{n} }
		if n.Shortcuts {
			cfg.Linked = func(id peer.ID) bool { return n.linked(m, id) }
		}
	}
	return cfg
}

// list puts a member on the roster.
func (n *Network) list(m *Member) {
	if i, listed := slices.BinarySearchFunc(n.listed, m.Certificate, compareKeys); n.Roster && !listed && !m.Client {
		n.listed = slices.Insert(n.listed, i, m.Certificate)
	}
}

// Unlist takes a member off the roster, as if that were from before its join.
func (n *Network) Unlist(m *Member) {
	n.listed = slices.DeleteFunc(slices.Clone(n.listed), func(c *cert.Certificate) bool { return c == m.Certificate })
}

func (n *Network) around(key cert.Key, count int) []*cert.Certificate {
	return roster.Window(n.listed, func(m *cert.Certificate) cert.Key { return m.Key }, key, count)
}

// AddClients has clients join. The faulty probe each, if that is their attack.
func (n *Network) AddClients(count int) (clients []*Member) {
	for range count {
		c := n.Certify("client")
		c.Key, c.Client = "", true
		clients = append(clients, c)
		if n.fixed != nil {
			c.core = core.NewFixed(n.Now(), n.config(c), core.NewTable(n.Params, c.Certificate, n.introducers()))
			continue
		}
		n.Join(c)
		for _, m := range n.Members {
			if m.Faulty() && m.adversary.Attack() == adversary.Probe {
				n.Inject(m, c, &core.Ask{Nonce: 1, Digest: 1})
			}
		}
	}
	n.Run(requestLimit)
	return clients
}

// Join starts m's join, from 3k members drawn as the authority would draw them.
func (n *Network) Join(m *Member) { n.JoinFrom(m, n.introducers()) }

func (n *Network) introducers() (introducers []*cert.Certificate) {
	live := n.Live()
	for i := range min(len(live), 3*n.Params.K) {
		j := i + n.Rand.IntN(len(live)-i)
		live[i], live[j] = live[j], live[i]
		introducers = append(introducers, live[i].Certificate)
	}
	return introducers
}

// JoinFrom starts m's join from the given introducers.
func (n *Network) JoinFrom(m *Member, introducers []*cert.Certificate) {
	m.core, m.gone, m.wake = core.New(n.Now(), n.config(m)), false, 0
	m.checkedIn = n.elapsed
	n.list(m)
	n.Introduce(m, introducers...)
}

// checkIn gives m one more introducer, if it is time for the authority to.
func (n *Network) checkIn(m *Member) {
	if n.fixed == nil && n.elapsed-m.checkedIn >= member.CheckInInterval {
		m.checkedIn = n.elapsed
		m.core.Introduce(n.Now(), []*cert.Certificate{pick(n, n.Live()).Certificate})
	}
}

// Introduce gives a running member more introducers.
func (n *Network) Introduce(m *Member, introducers ...*cert.Certificate) {
	m.core.Introduce(n.Now(), introducers)
	n.flush(m)
}

// Forget wipes the memory of a member whose table is fixed.
func (n *Network) Forget(m *Member) { m.core, m.seed = nil, n.Rand.Uint64() }

// Fix gives every certified member its settled table for good, in place of
// joins and upkeep.
func (n *Network) Fix() {
	n.fixed = definition.New(n.Params, certificates(n.Members))
	n.listed = n.fixed.Ring("")
}

// Core returns m's core. With fixed tables it is made on first use.
func (n *Network) Core(m *Member) *core.Node {
	if m.core == nil {
		m.core = core.NewFixed(epoch, n.config(m), n.fixed.Table(m.Certificate))
	}
	return m.core
}

// Table returns m's current table.
func (n *Network) Table(m *Member) *core.Table { return n.Core(m).Table() }

// Crash stops m without a word.
func (n *Network) Crash(m *Member) { m.gone = true }

// Leave has m say goodbye and stop.
func (n *Network) Leave(m *Member) {
	m.core.Leave()
	n.flush(m)
	m.gone = true
}

// Live returns the members that have joined and are still there.
func (n *Network) Live() []*Member {
	return slices.DeleteFunc(slices.Clone(n.Members), func(m *Member) bool { return !n.live(m) || m.Client })
}

func (n *Network) live(m *Member) bool { return !m.gone && (m.core != nil || n.fixed != nil) }

// Correct returns the live members that are not faulty.
func (n *Network) Correct() []*Member { return slices.DeleteFunc(n.Live(), (*Member).Faulty) }

// Graph returns the definition's view of the live members.
func (n *Network) Graph() *definition.Graph { return definition.New(n.Params, certificates(n.Live())) }

// Settle runs until every correct member's table equals the definition, or
// limit has passed. It returns the time taken, and whether they do.
func (n *Network) Settle(limit time.Duration) (time.Duration, bool) {
	graph, correct := n.Graph(), n.Correct()
	return n.RunUntil(time.Second, limit, func() bool {
		return !slices.ContainsFunc(correct, func(m *Member) bool { return !graph.Matches(n.Table(m)) })
	})
}

func certificates(members []*Member) []*cert.Certificate {
	certs := make([]*cert.Certificate, len(members))
	for i, m := range members {
		certs[i] = m.Certificate
	}
	return certs
}
