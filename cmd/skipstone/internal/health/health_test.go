package health_test

import (
	"fmt"
	"math"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
	ma "github.com/multiformats/go-multiaddr"

	"github.com/skipstone-net/skipstone/cmd/skipstone/internal/health"
	"github.com/skipstone-net/skipstone/internal/authority"
	"github.com/skipstone-net/skipstone/internal/lab/definition"
	"github.com/skipstone-net/skipstone/internal/lab/rig"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/records"
)

const version = "v0.3.0"

func census(k, members int, orgOf func(i int) string) *authority.Census {
	now := time.Now()
	c := &authority.Census{Taken: now, BackedUp: now, Private: true, Charter: &cert.Charter{Params: cert.Params{K: k, Alphabet: 2}}}
	for i := range members {
		c.Members = append(c.Members, authority.Member{
			Certificate: &cert.Certificate{
				Key: cert.SlotKey(uint64(i)), Vector: cert.Vector(fmt.Sprintf("%032b", i)), Peer: peer.ID(fmt.Sprint(i)), Issued: now.Add(-time.Hour), Expires: now.Add(time.Hour),
			},
			Profile: authority.Profile{Label: fmt.Sprint("node-", i), Org: orgOf(i)}, Seen: now, Version: version, Informed: true,
		})
	}
	slices.SortFunc(c.Members, func(a, b authority.Member) int { return strings.Compare(string(a.Key), string(b.Key)) })
	return c
}

func TestEachTroubleIsOneProblem(t *testing.T) {
	for want, spoil := range map[string]func(*authority.Census, *authority.Member){
		"":                      func(*authority.Census, *authority.Member) {},
		"silent":                func(c *authority.Census, m *authority.Member) { m.Seen = c.Taken.Add(-31 * time.Minute) },
		"half an hour or more":  func(_ *authority.Census, m *authority.Member) { m.Seen = time.Time{} },
		"about to expire":       func(c *authority.Census, m *authority.Member) { m.Expires = c.Taken.Add(time.Minute) },
		"have expired":          func(c *authority.Census, m *authority.Member) { m.Expires = c.Taken },
		"older version":         func(_ *authority.Census, m *authority.Member) { m.Version = "v0.2.1-0.20260101000000-0123456789ab" },
		"too old":               func(_ *authority.Census, m *authority.Member) { m.TooOld, m.Seen = true, time.Time{} },
		"take announcements":    func(_ *authority.Census, m *authority.Member) { m.NoCatalogues = true },
		"two nodes":             func(_ *authority.Census, m *authority.Member) { m.Duplicates = make([]ma.Multiaddr, 2) },
		"enforce privacy":       func(_ *authority.Census, m *authority.Member) { m.Unfenced = true },
		"not yet confirmed":     func(_ *authority.Census, m *authority.Member) { m.Informed = false },
		"not been heard from":   func(c *authority.Census, m *authority.Member) { m.Seen, m.Issued = time.Time{}, c.Taken },
		"wait for the stewards": func(c *authority.Census, _ *authority.Member) { c.Pending = 1 },
		"has no members":        func(c *authority.Census, _ *authority.Member) { c.Members = nil },
		"no backup":             func(c *authority.Census, _ *authority.Member) { c.BackedUp = c.Taken.Add(-8 * 24 * time.Hour) },
		"55.6% of the slots":    func(_ *authority.Census, m *authority.Member) { m.Org = "B " },
	} {
		c := census(6, 9, func(i int) string { return []string{"a", "b", "c", "b"}[i%4] })
		spoil(c, &c.Members[0])
		r := health.Examine(c, version)
		if r.Well != (want == "") || len(r.Problems) > 1 || !strings.Contains(strings.Join(r.Problems, ""), want) {
			t.Errorf("want %q, got %q", want, r.Problems)
		}
	}
}

// Records are put by the definition of the graph, and counted.
func TestTheShareThatWouldBeLostIsThatOfRealRecords(t *testing.T) {
	for _, k := range []int{2, 3, 6} {
		c := census(k, 41, func(i int) string {
			if i == 3 || i == 10 {
				return []string{"small", ""}[i%2]
			}
			return "large"
		})
		c.Members[5].Seen = c.Taken.Add(-time.Hour)
		var running []*cert.Certificate
		holders := map[peer.ID]authority.Member{}
		for i, m := range c.Members {
			holders[m.Peer] = m
			if i != 5 {
				running = append(running, m.Certificate)
			}
		}
		const count = 20_000
		graph, lost := definition.New(c.Charter.Params, running), 0
		for i := range count {
			kept := false
			for p := range records.Places {
				for _, owner := range graph.Owners(p.Of(records.KeyOf(fmt.Append(nil, i)))) {
					m := holders[owner.Peer]
					kept = kept || m.Org != "large"
				}
			}
			if !kept {
				lost++
			}
		}
		largest := health.Examine(c, version).Orgs[0]
		rig.Equal(t, "the share of slots", largest.SlotShare, 39.0/41)
		if lost == 0 || math.Abs(largest.LostShare-float64(lost)/count) > 0.01 {
			t.Errorf("k=%d: it says %v, and %d of %d are lost", k, largest.LostShare, lost, count)
		}
	}
	alone := health.Examine(census(6, 1, func(int) string { return "all" }), version)
	rig.Equal(t, "what a lone member would lose", health.Percent(alone.Orgs[0].LostShare), "100%")
}

func TestTheStatusSaysWhatAnOrganisationCouldDoToFiles(t *testing.T) {
	for want, orgs := range map[string]int{"every file could still be found": 3, "it could keep 100% of the files from being found": 1} {
		r := health.Examine(census(6, 9, func(i int) string { return fmt.Sprint(i % orgs) }), version)
		rig.Contains(t, fmt.Sprint(r.Facts()), want)
		rig.Equal(t, "it speaks of records", strings.Contains(fmt.Sprint(r.Facts(), r.Problems), "records"), false)
	}
}
