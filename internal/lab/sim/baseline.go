package sim

import (
	"cmp"
	"maps"
	"math/bits"
	"math/rand/v2"
	"slices"
	"sort"

	"github.com/skipstone-net/skipstone/internal/lab/adversary"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
)

// The baselines get every benefit of the doubt: perfect tables that no attacker
// has polluted, no loss or churn, and all the time that they need.

// baseline measures count lookups, each of which route reports as sums.
func (s Scenario) baseline(count int, prepare func(*Network) (route func(origin, target *Member) LookupStats)) LookupStats {
	s.Settled = true
	n := s.Build()
	var sum LookupStats
	route, correct := prepare(n), n.Correct()
	for i := range count {
		if redraws(i, count) {
			n.CorruptShare(s.Faulty)
			route, correct = prepare(n), n.Correct()
		}
		one := route(pickPair(n, correct))
		sum.Success += one.Success
		sum.Hops += one.Hops * one.Success
		sum.Messages += one.Messages
		sum.Table += one.Table
		s.Progress.Report("looking up", i+1, count)
	}
	sum.Answered = sum.Success
	return sum.mean(count)
}

// SkipGraphLookups measures a plain skip graph, which has one neighbour on each
// side at each level and one greedy path. Any faulty member on it ends the lookup.
func (s Scenario) SkipGraphLookups(count int) LookupStats {
	return s.baseline(count, func(n *Network) func(origin, target *Member) LookupStats {
		neighbours := func(m *cert.Certificate) (all []*cert.Certificate) {
			for level := range cert.VectorSize {
				ring := n.fixed.Ring(m.Vector[:level])
				if len(ring) == 1 {
					break
				}
				at, _ := slices.BinarySearchFunc(ring, m, compareKeys)
				all = append(all, ring[(at+1)%len(ring)], ring[(at+len(ring)-1)%len(ring)])
			}
			slices.SortFunc(all, compareKeys)
			return slices.Compact(all)
		}
		return func(origin, target *Member) LookupStats {
			distance := func(m *cert.Certificate) uint64 {
				d := m.Key.Position() - target.Key.Position()
				return min(d, -d)
			}
			one := LookupStats{Table: float64(len(neighbours(origin.Certificate)))}
			for at := origin; !at.Faulty(); one.Hops++ {
				if at == target {
					one.Success = 1
					break
				}
				nearer := func(a, b *cert.Certificate) int { return cmp.Compare(distance(a), distance(b)) }
				at = n.byCert[slices.MinFunc(neighbours(at.Certificate), nearer)]
				one.Messages++
			}
			return one
		}
	})
}

// The settings of S/Kademlia's authors, Baumgart and Mies.
const (
	bucketSize    = 16
	disjointPaths = 8
	// copies is how many Kademlia keeps in IPFS.
	copies = 20
)

// SKademliaLookups measures S/Kademlia: iterative lookups along eight paths that
// share no member. A path passes over a silent member, and ends when it has
// nobody left to ask among the 16 nearest that it knows. Colluders name the 16
// accomplices nearest to the target, and liars name nobody.
func (s Scenario) SKademliaLookups(count int) LookupStats {
	return s.baseline(count, func(n *Network) func(origin, target *Member) LookupStats {
		return newKademlia(n, bucketSize).lookup
	})
}

// kademlia takes each member's random seed for its ID.
type kademlia struct {
	all, accomplices []*Member
	pathSize         int                   // how many candidates a path keeps
	tables           map[*Member][]*Member // by ID
}

func newKademlia(n *Network, pathSize int) kademlia {
	accomplices := slices.DeleteFunc(slices.Clone(n.Members), func(m *Member) bool { return !m.Faulty() })
	return kademlia{sortedByID(n.Members), sortedByID(accomplices), pathSize, map[*Member][]*Member{}}
}

func sortedByID(members []*Member) []*Member {
	return slices.SortedFunc(slices.Values(members), func(a, b *Member) int { return cmp.Compare(a.seed, b.seed) })
}

// subtree returns those whose IDs share a number of leading bits with id.
func subtree(sorted []*Member, id uint64, shared int) []*Member {
	free := ^uint64(0) >> shared
	from := sort.Search(len(sorted), func(i int) bool { return sorted[i].seed >= id&^free })
	return sorted[from:sort.Search(len(sorted), func(i int) bool { return sorted[i].seed > id|free })]
}

// table returns m's buckets, each a fixed random sample, and its 5 × 16 siblings.
func (k kademlia) table(m *Member) []*Member {
	const siblings = 5 * bucketSize
	if known := k.tables[m]; known != nil {
		return known
	}
	known, random := nearest(k.all, m.seed, siblings+1)[1:], rand.New(rand.NewPCG(m.seed, 1))
	for shared := 0; len(subtree(k.all, m.seed, shared)) > 1; shared++ {
		bucket, taken := subtree(k.all, m.seed^1<<(63-shared), shared+1), map[int]bool{}
		for len(taken) < min(bucketSize, len(bucket)) {
			if i := random.IntN(len(bucket)); !taken[i] {
				taken[i], known = true, append(known, bucket[i])
			}
		}
	}
	k.tables[m] = slices.Compact(sortedByID(known))
	return k.tables[m]
}

// nearest returns the n nearest to id among members sorted by ID.
func nearest(sorted []*Member, id uint64, n int) []*Member {
	shared := bits.Len(uint(len(sorted)))
	for shared > 0 && len(subtree(sorted, id, shared)) < n {
		shared--
	}
	return byDistance(slices.Clone(subtree(sorted, id, shared)), id, n)
}

func byDistance(members []*Member, id uint64, n int) []*Member {
	slices.SortFunc(members, func(a, b *Member) int { return cmp.Compare(a.seed^id, b.seed^id) })
	members = slices.Compact(members)
	return members[:min(n, len(members))]
}

func (k kademlia) reply(m *Member, target uint64) []*Member {
	switch {
	case !m.Faulty():
		return nearest(k.table(m), target, bucketSize)
	case m.adversary.Attack().Colludes():
		return nearest(k.accomplices, target, bucketSize)
	}
	return nil
}

// walk returns all whom a lookup asks, and in which round. Like ours, it looks for all
// who are near the key, and does not stop at the nearest.
func (k kademlia) walk(origin *Member, target uint64) (asked map[*Member]int) {
	paths := make([][]*Member, disjointPaths)
	for i, m := range k.reply(origin, target) {
		paths[i%disjointPaths] = append(paths[i%disjointPaths], m)
	}
	asked = map[*Member]int{origin: 0}
	fresh := func(m *Member) bool {
		_, ok := asked[m]
		return !ok
	}
	for round, active := 1, true; active; round++ {
		active = false
		for i, path := range paths {
			if next := slices.IndexFunc(path, fresh); next >= 0 {
				active, asked[path[next]] = true, round
				paths[i] = byDistance(append(path, k.reply(path[next], target)...), target, k.pathSize)
			}
		}
	}
	return asked
}

func (k kademlia) lookup(origin, target *Member) LookupStats {
	asked := k.walk(origin, target.seed)
	one := LookupStats{Table: float64(len(k.table(origin))), Messages: float64(len(asked) - 1)}
	if round, ok := asked[target]; ok {
		one.Success, one.Hops = 1, float64(round)
	}
	return one
}

// SKademlia measures the same over S/Kademlia, whose publishers store at the 20 nearest
// that answer. A record is found if the reader's lookup asks any correct holder: it
// is spared the attacks on names, on lists of providers and on clients.
func (r Records) SKademlia() RecordStats {
	r.Settled = true
	n, sum := r.Build(), RecordStats{Attack: r.Attack, Acknowledged: 1}
	k, correct := newKademlia(n, copies), n.Correct()
	for i := range r.Count {
		if redraws(i, r.Count) {
			n.CorruptShare(r.Faulty)
			k.accomplices, correct = newKademlia(n, copies).accomplices, n.Correct()
		}
		writer, reader := pickPair(n, correct)
		key := n.Rand.Uint64()
		answered := slices.DeleteFunc(slices.Collect(maps.Keys(k.walk(writer, key))), func(m *Member) bool {
			return m.Faulty() && !m.adversary.Attack().Colludes() && m.adversary.Attack() != adversary.Lie
		})
		holders, asked := slices.DeleteFunc(byDistance(answered, key, copies), (*Member).Faulty), k.walk(reader, key)
		if len(holders) == 0 {
			sum.Lost++
		} else if slices.ContainsFunc(holders, func(m *Member) bool { return m == reader || asked[m] > 0 }) {
			sum.Found++
		}
		r.Progress.Report("putting and reading against "+r.Attack.String(), i+1, r.Count)
	}
	sum.Found, sum.Lost = sum.Found/float64(r.Count), sum.Lost/float64(r.Count)
	return sum
}
