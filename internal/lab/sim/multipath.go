package sim

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"slices"

	"github.com/skipstone-net/skipstone/internal/lab/definition"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/oneway"
)

// Multipath is key agreement over many paths, on a static overlay. Paths are
// chosen by the members' own code.
type Multipath struct {
	Seed uint64
	// Overlay is "symphony", "chord" or "byzskip".
	Overlay string
	Nodes   int
	// Links is the number of Symphony's long links.
	Links  int
	Params cert.Params
	// Shares are sent, and Threshold of them give the secret. Zero means all.
	Shares, Threshold int
	// Faulty is the share of relays that keep the shares that they are given.
	Faulty float64
	Trials int
}

// MultipathStats are shares of trials between two random correct members.
type MultipathStats struct {
	// NeighbourLink is the share of clockwise paths that come in by the target's
	// link to its ring neighbour, which an attacker can take: the paper's table 1.
	NeighbourLink float64
	// AllPaths is the share of trials in which every share does: its table 2.
	AllPaths float64
	// Success is the share of single attempts in which enough shares arrive both ways.
	Success float64
	// Intercepted is the share in which faulty relays get enough shares of one side
	// to pose as the other.
	Intercepted float64
	// Captured is the share of a victim's links that the link-pollution attack
	// takes with Sybils of them, which is twice the logarithm of the size.
	Captured float64
	Sybils   int
}

// A staticRing is an overlay whose nodes are numbered in ring order.
type staticRing struct {
	links func(node int) []int
	// capture returns the share of a victim's links that so many Sybils take.
	capture func(victim, sybils int) float64
}

// Validate reports what is wrong, in its flags' words.
func (m Multipath) Validate() error {
	switch {
	case m.Nodes < 4 || m.Nodes > 1<<22 || m.Links < 1 || m.Links > 1000 || m.Trials < 1:
		return fmt.Errorf("--nodes must be between 4 and %d, --links between 1 and 1000, and --trials at least 1", 1<<22)
	case m.Shares < 2 || m.Shares > 64 || m.Threshold < 0 || m.Threshold > m.Shares:
		return errors.New("--shares must be between 2 and 64, and --threshold no more than it")
	case !(m.Faulty >= 0 && m.Faulty <= 0.9):
		return errors.New("--faulty is a share, between 0 and 0.9")
	}
	return m.Params.Validate()
}

// Run measures the trials.
func (m Multipath) Run(p Progress) (s MultipathStats) {
	random := rand.New(rand.NewPCG(m.Seed, 3))
	ring := map[string]func(*rand.Rand) staticRing{"symphony": m.symphony, "chord": m.chord, "byzskip": m.byzskip}[m.Overlay](random)
	toward := func(from, to int, anticlockwise bool) []int {
		return oneway.Toward(ring.links(from), func(node int) int { return node }, from, to, anticlockwise)
	}
	// paths returns the relays of some paths one way round, and whether each comes
	// in by the link between ring neighbours.
	//
	// The paper addresses a random ID, whose owner is the nearest node. From one side
	// or the other, a path then goes to the node just short of the ID first.
	paths := func(from, to, count int, anticlockwise, short bool) (relays [][]int, byNeighbour []bool) {
		before := (to + m.Nodes - 1) % m.Nodes
		if anticlockwise {
			before = (to + 1) % m.Nodes
		}
		end := to
		if short && m.Overlay != "byzskip" && from != before {
			end = before
		}
		for _, next := range oneway.First(random, toward(from, end, anticlockwise), count) {
			path := []int{from}
			for ; next != end; next, _ = oneway.Draw(random, toward(next, end, anticlockwise)) {
				path = append(path, next)
			}
			if end != to {
				path = append(path, end)
			}
			relays, byNeighbour = append(relays, path[1:]), append(byNeighbour, path[len(path)-1] == before)
		}
		return relays, byNeighbour
	}
	threshold := cmp.Or(m.Threshold, m.Shares)

	for trial := range m.Trials {
		a := random.IntN(m.Nodes)
		b := (a + 1 + random.IntN(m.Nodes-1)) % m.Nodes
		if _, byNeighbour := paths(a, b, 1, false, random.IntN(2) == 0); byNeighbour[0] {
			s.NeighbourLink++
		}

		faulty := map[int]bool{}
		isFaulty := func(node int) bool {
			if _, drawn := faulty[node]; !drawn {
				faulty[node] = random.Float64() < m.Faulty
			}
			return faulty[node]
		}
		send := func(from, to int) (kept int, allByNeighbour bool) {
			shortWay := random.IntN(2)
			allByNeighbour = true
			for way, shares := range []int{m.Shares - m.Shares/2, m.Shares / 2} {
				relays, byNeighbour := paths(from, to, shares, way == 1, way == shortWay)
				allByNeighbour = allByNeighbour && !slices.Contains(byNeighbour, false)
				kept += shares - len(slices.DeleteFunc(relays, func(path []int) bool { return slices.ContainsFunc(path, isFaulty) }))
			}
			return kept, allByNeighbour
		}
		there, all := send(a, b)
		back, _ := send(b, a)
		taken := max(there, back)
		outcomes := map[*float64]bool{&s.AllPaths: all, &s.Success: m.Shares-taken >= threshold, &s.Intercepted: taken >= threshold}
		for sum, counts := range outcomes {
			if counts {
				*sum++
			}
		}
		p.Report("agreeing", trial+1, m.Trials)
	}
	for _, sum := range []*float64{&s.NeighbourLink, &s.AllPaths, &s.Success, &s.Intercepted} {
		*sum /= float64(m.Trials)
	}

	const victims = 100
	s.Sybils = 2 * int(math.Ceil(math.Log2(float64(m.Nodes))))
	for range victims {
		s.Captured += ring.capture(random.IntN(m.Nodes), s.Sybils)
	}
	s.Captured /= victims
	return s
}

// bothWays returns the links of a ring in which every link, and that to the
// successor, serves both of its ends.
func (m Multipath) bothWays(outgoing func(node int) []int) func(int) []int {
	links := make([][]int, m.Nodes)
	for node := range links {
		for _, other := range append(outgoing(node), (node+1)%m.Nodes) {
			links[node], links[other] = append(links[node], other), append(links[other], node)
		}
	}
	return func(node int) []int { return links[node] }
}

// symphony draws the length of each long link from the harmonic distribution. A
// newcomer can become only a ring neighbour, as it changes no long link.
func (m Multipath) symphony(random *rand.Rand) staticRing {
	n := float64(m.Nodes)
	return staticRing{
		links: m.bothWays(func(node int) (long []int) {
			for range m.Links {
				long = append(long, (node+int(math.Ceil(n*math.Pow(n, random.Float64()-1))))%m.Nodes)
			}
			return long
		}),
		capture: func(_, sybils int) float64 { return float64(min(2, sybils)) / float64(2+m.Links) },
	}
}

// chord has a finger to the successor of each id+2^i. An attacker chooses its IDs,
// and puts a Sybil on each of those points.
func (m Multipath) chord(random *rand.Rand) staticRing {
	ids := make([]uint64, m.Nodes)
	for i := range ids {
		ids[i] = random.Uint64()
	}
	slices.Sort(ids)
	fingers := func(ring []uint64, id uint64) (places []int) {
		for i := range 64 {
			at, _ := slices.BinarySearch(ring, id+1<<i)
			places = append(places, at%len(ring))
		}
		return slices.Compact(places)
	}
	return staticRing{
		links: m.bothWays(func(node int) []int { return fingers(ids, ids[node]) }),
		capture: func(victim, budget int) float64 {
			var sybils []uint64
			for i := range min(budget, 64) {
				sybils = append(sybils, ids[victim]+1<<(63-i))
			}
			ring := slices.Sorted(slices.Values(slices.Concat(ids, sybils)))
			all := fingers(ring, ids[victim])
			return share(all, func(at int) bool { return slices.Contains(sybils, ring[at]) })
		},
	}
}

// byzskip gives a Sybil the slot and the vector that the authority draws.
func (m Multipath) byzskip(*rand.Rand) staticRing {
	n := Scenario{Config: Config{Params: m.Params, Seed: m.Seed}, Nodes: m.Nodes, Settled: true}.Build()
	ring, polluted := n.fixed.Ring(""), (*definition.Graph)(nil)
	return staticRing{
		links: func(node int) (links []int) {
			for _, c := range n.Table(n.byCert[ring[node]]).Neighbours() {
				at, _ := slices.BinarySearchFunc(ring, c, compareKeys)
				links = append(links, at)
			}
			return links
		},
		capture: func(victim, sybils int) float64 {
			if polluted == nil {
				for range sybils {
					n.Corrupt(n.Certify(""))
				}
				polluted = n.Graph()
			}
			return share(polluted.Table(ring[victim]).Neighbours(), func(c *cert.Certificate) bool { return n.byCert[c].Faulty() })
		},
	}
}

func share[T any](all []T, is func(T) bool) float64 {
	return 1 - float64(len(slices.DeleteFunc(slices.Clone(all), is)))/float64(len(all))
}
