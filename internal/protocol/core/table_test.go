package core_test

import (
	"fmt"
	"slices"
	"testing"

	"pgregory.net/rapid"

	"github.com/skipstone-net/skipstone/internal/lab/adversary"
	"github.com/skipstone-net/skipstone/internal/lab/definition"
	"github.com/skipstone-net/skipstone/internal/lab/sim"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/core"
)

// drawNetwork returns certified members that have not joined. Named keys are
// skewed: most share a long prefix.
func drawNetwork(t *rapid.T, maxSize int) *sim.Network {
	n := sim.New(sim.Config{
		Params: cert.Params{
			K:         rapid.IntRange(2, 7).Draw(t, "k"),
			Alphabet:  rapid.SampledFrom([]int{2, 3, 4, 10}).Draw(t, "alphabet"),
			NamedKeys: rapid.Bool().Draw(t, "named"),
		},
		Seed:   rapid.Uint64().Draw(t, "seed"),
		Attack: adversary.Collude,
	})
	// The generator favours small numbers, so the size is drawn from the seed.
	for i := range 1 + n.Rand.IntN(maxSize) {
		var key cert.Key
		if n.Params.NamedKeys {
			key = cert.Key(fmt.Sprintf("%s/%d", []string{"a", "sensor/osaka", "sensor/osaka", "sensor/osaka", "zz"}[n.Rand.IntN(5)], i))
		}
		n.Certify(key)
	}
	return n
}

// drawKey returns a member's key, one just beside it, or one from nowhere.
func drawKey(t *rapid.T, n *sim.Network) cert.Key {
	key := n.Members[n.Rand.IntN(len(n.Members))].Key
	return rapid.SampledFrom([]cert.Key{key, key + "\x00", key[:len(key)-1], "", "\xff\xff", cert.SlotKey(n.Rand.Uint64())}).Draw(t, "key")
}

func TestTableEqualsTheDefinition(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		n := drawNetwork(t, 300)
		n.Fix()
		graph := n.Graph()
		all, self := graph.Ring(""), n.Members[0].Certificate
		table := core.NewTable(n.Params, self, all)
		if !graph.Matches(table) || !graph.Matches(core.NewTable(n.Params, self, table.Neighbours())) {
			t.Fatal("the table differs from the definition")
		}
		for _, m := range table.Neighbours() {
			if !slices.Contains(core.NewTable(n.Params, m, all).Neighbours(), self) {
				t.Fatal("the neighbour relation is not symmetric")
			}
		}
		for range 20 {
			key := drawKey(t, n)
			want := graph.Owners(key)
			if got := core.Window(n.Params.K, all, key); !slices.Equal(got, want) {
				t.Fatalf("window %v, want %v", definition.Keys(got), definition.Keys(want))
			}
			if got := table.Owners(key); got != nil && !slices.Equal(got, want) || table.Owns(key) != slices.Contains(want, self) {
				t.Fatalf("owners %v, want %v", definition.Keys(got), definition.Keys(want))
			}
		}
	})
}

func TestRanges(t *testing.T) {
	for _, c := range []struct {
		keys    core.Range
		in, out []cert.Key
	}{
		{core.Range{Lo: "b", Hi: "d"}, []cert.Key{"b", "c", "d"}, []cert.Key{"", "a", "d\x00"}},
		{core.Range{Lo: "d", Hi: "b"}, []cert.Key{"d", "z", "", "b"}, []cert.Key{"b\x00", "c"}},
		{core.Range{Lo: "b", Hi: "b"}, []cert.Key{"b"}, []cert.Key{"a", "bb"}},
		{core.Prefix("s/"), []cert.Key{"s/", "s/1", "s/\xff\xff"}, []cert.Key{"s", "s0"}},
		{core.Prefix(""), []cert.Key{"", "a", "\xff\xff"}, nil},
	} {
		for _, key := range slices.Concat(c.in, c.out) {
			if want := slices.Contains(c.in, key); c.keys.Contains(key) != want {
				t.Errorf("%q contains %q: want %v", c.keys, key, want)
			}
		}
	}
}
