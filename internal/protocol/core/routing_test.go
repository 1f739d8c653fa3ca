package core_test

import (
	"slices"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/skipstone-net/skipstone/internal/lab/definition"
	"github.com/skipstone-net/skipstone/internal/lab/sim"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/core"
)

// An outcome is all that came of one request.
type outcome struct {
	delivered []*cert.Certificate // in key order, with repeats
	result    core.Result
	took      time.Duration
}

func try(t rapid.TB, n *sim.Network, origin *sim.Member, r core.Request) (o outcome) {
	t.Helper()
	began := n.Now()
	n.OnDelivery = func(at *sim.Member, _ core.Delivery) { o.delivered = append(o.delivered, at.Certificate) }
	n.OnResult = func(_ *sim.Member, r core.Result) { o.result, o.took = r, n.Now().Sub(began) }
	r.Service = "test"
	if _, err := n.Start(origin, r); err != nil {
		t.Fatal(err)
	}
	n.Run(10 * time.Second)
	o.delivered = sorted(o.delivered)
	return o
}

func sorted(members []*cert.Certificate) []*cert.Certificate {
	return definition.New(cert.Params{}, members).Ring("")
}

func same(t rapid.TB, what string, got, want []*cert.Certificate) {
	t.Helper()
	if !slices.Equal(got, want) {
		t.Fatalf("%s: got %v, want %v", what, definition.Keys(got), definition.Keys(want))
	}
}

func TestAQueryReachesExactlyTheOwners(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		n := drawNetwork(t, 600)
		n.NoDetours = true
		n.Fix()
		for range 5 {
			key := drawKey(t, n)
			o, owners := try(t, n, n.Members[0], core.Request{Kind: core.Query, Target: key}), n.Graph().Owners(key)
			same(t, "delivered", o.delivered, sorted(owners))
			same(t, "owners", o.result.Members, owners)
			if o.result.Ending != core.Complete || len(o.result.Answers) != len(owners) {
				t.Fatalf("ended %v with %d answers", o.result.Ending, len(o.result.Answers))
			}
		}
		if i := slices.IndexFunc(n.Members, func(m *sim.Member) bool { return m.Rejected > 0 }); i >= 0 {
			t.Fatal("a correct member's message was rejected")
		}
	})
}

func TestAUnicastReachesOnlyItsAddressee(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		n := drawNetwork(t, 600)
		n.Fix()
		key := drawKey(t, n)
		want := slices.DeleteFunc(slices.Clone(n.Graph().Ring("")), func(m *cert.Certificate) bool { return m.Key != key })
		same(t, "delivered", try(t, n, n.Members[0], core.Request{Kind: core.Unicast, Target: key}).delivered, want)
	})
}

func TestRangesReachEachMemberOnceAndNobodyElse(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		n := drawNetwork(t, 300)
		n.Fix()
		lo, hi, one := drawKey(t, n), drawKey(t, n), n.Members[n.Rand.IntN(len(n.Members))].Key
		for name, keys := range map[string]core.Range{
			"plain or wrapping":        {Lo: lo, Hi: hi},
			"wrapping or plain":        {Lo: hi, Hi: lo},
			"one key":                  {Lo: one, Hi: one},
			"empty":                    {Lo: one + "\x00", Hi: one + "\x00\x00"},
			"whole ring":               core.Prefix(""),
			"whole ring from a member": {Lo: one + "\x00", Hi: one},
			"prefix":                   core.Prefix("sensor/osaka/1"),
		} {
			want := slices.DeleteFunc(slices.Clone(n.Graph().Ring("")), func(m *cert.Certificate) bool {
				return !keys.Contains(m.Key)
			})
			same(t, name+" multicast", try(t, n, n.Members[0], core.Request{Kind: core.Multicast, Target: keys.Lo, End: keys.Hi}).delivered, want)
			survey := try(t, n, n.Members[0], core.Request{Kind: core.Survey, Target: keys.Lo, End: keys.Hi})
			same(t, name+" survey", sorted(survey.result.Members), want)
			if survey.result.Ending != core.Complete {
				t.Fatalf("%s survey ended %v", name, survey.result.Ending)
			}
		}
	})
}
