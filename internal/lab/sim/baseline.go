package sim

import (
	"cmp"
	"math/bits"
	"math/rand/v2"
	"slices"
	"sort"

	"github.com/skipstone-net/skipstone/authority/cert"
	"github.com/skipstone-net/skipstone/internal/lab/adversary"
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
				at = n.byCert[slices.MinFunc(neighbours(at.Certificate), func(a, b *cert.Certificate) int { return cmp.Compare(distance(a), distance(b)) })]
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
)

// SKademliaLookups measures S/Kademlia: iterative lookups along eight paths that
// share no member. A path passes over a silent member, and ends when it has
// nobody left to ask among the 16 nearest that it knows. Colluders name the 16
// accomplices nearest to the target, and liars name nobody.
func (s Scenario) SKademliaLookups(count int) LookupStats {
	return s.baseline(count, func(n *Network) func(origin, target *Member) LookupStats {
		k := kademlia{all: sortedByID(n.Members), accomplices: sortedByID(slices.DeleteFunc(slices.Clone(n.Members), func(m *Member) bool { return !m.Faulty() }))}
		return k.lookup
	})
}

// kademlia takes each member's random seed for its ID.
type kademlia struct{ all, accomplices []*Member }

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
	known, random := nearest(k.all, m.seed, siblings+1)[1:], rand.New(rand.NewPCG(m.seed, 1))
	for shared := 0; len(subtree(k.all, m.seed, shared)) > 1; shared++ {
		bucket, taken := subtree(k.all, m.seed^1<<(63-shared), shared+1), map[int]bool{}
		for len(taken) < min(bucketSize, len(bucket)) {
			if i := random.IntN(len(bucket)); !taken[i] {
				taken[i], known = true, append(known, bucket[i])
			}
		}
	}
	return byDistance(known, m.seed, len(known))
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

func (k kademlia) reply(m, target *Member) []*Member {
	switch {
	case !m.Faulty():
		return byDistance(k.table(m), target.seed, bucketSize)
	case m.adversary.Attack() == adversary.Collude:
		return nearest(k.accomplices, target.seed, bucketSize)
	}
	return nil
}

func (k kademlia) lookup(origin, target *Member) LookupStats {
	one := LookupStats{Table: float64(len(k.table(origin)))}
	paths := make([][]*Member, disjointPaths)
	for i, m := range k.reply(origin, target) {
		paths[i%disjointPaths] = append(paths[i%disjointPaths], m)
	}
	asked := map[*Member]bool{origin: true}
	// Like ours, it looks for all who are near the key, and does not stop at the target.
	for active := true; active; {
		if active = false; !asked[target] {
			one.Hops++
		}
		for i, path := range paths {
			if next := slices.IndexFunc(path, func(m *Member) bool { return !asked[m] }); next >= 0 {
				active, asked[path[next]] = true, true
				one.Messages++
				paths[i] = byDistance(append(path, k.reply(path[next], target)...), target.seed, bucketSize)
			}
		}
	}
	if asked[target] {
		one.Success = 1
	}
	return one
}
