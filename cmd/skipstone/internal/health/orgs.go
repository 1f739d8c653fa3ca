package health

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"math"
	"slices"

	"github.com/skipstone-net/skipstone/internal/authority"
	"github.com/skipstone-net/skipstone/internal/base/paste"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/records"
	"github.com/skipstone-net/skipstone/internal/protocol/roster"
)

// An Org is the members and clients whose organisations are spelt alike.
type Org struct {
	Name             string
	Members, Clients int
	// SlotShare is its share of the members, running or not.
	SlotShare float64
	// LostShare is the share of records that no running member outside it holds.
	LostShare float64
}

// A holder is a member on the ring.
type holder struct {
	key cert.Key
	org *Org // or nil
}

func orgs(c *authority.Census) (all []Org, noOrg int) {
	byName := map[string]*Org{}
	var everyone, up []holder
	for _, m := range c.Members {
		name := paste.Fold(m.Org)
		if name != "" && byName[name] == nil {
			byName[name] = &Org{Name: m.Org}
		}
		h := holder{m.Key, byName[name]}
		switch {
		case h.org != nil && m.Client:
			h.org.Clients++
		case h.org != nil:
			h.org.Members++
		case !m.Client:
			noOrg++
		}
		if m.Client {
			continue
		}
		everyone = append(everyone, h)
		if running(m, c.Taken) {
			up = append(up, h)
		}
	}
	if len(up) == 0 { // as it will be once they start
		up = everyone
	}
	addLosses(up, c.Charter.K)
	all = []Org{}
	for _, org := range byName {
		org.SlotShare = float64(org.Members) / float64(max(1, len(everyone)))
		all = append(all, *org)
	}
	slices.SortFunc(all, func(a, b Org) int {
		return cmp.Or(b.Members-a.Members, b.Clients-a.Clients, cmp.Compare(a.Name, b.Name))
	})
	return all, noOrg
}

// addLosses is exact. Records' keys are hashes, and so spread evenly, and their owners
// change only where one of their places passes a member.
func addLosses(ring []holder, k int) {
	var cuts []uint64
	for p := range records.Places {
		turn := p.Of(recordKey(0)).Position()
		for _, h := range ring {
			cuts = append(cuts, h.key.Position()-turn)
		}
	}
	slices.Sort(cuts)
	for i, from := range cuts {
		if org := soleHolder(ring, k, recordKey(from)); org != nil {
			org.LostShare = min(1, org.LostShare+math.Ldexp(float64(cuts[(i+1)%len(cuts)]-from), -64))
		}
	}
}

// recordKey lies just behind a member at the same position.
func recordKey(position uint64) cert.Key {
	return cert.Key(append(binary.BigEndian.AppendUint64(nil, position), bytes.Repeat([]byte{0xff}, 24)...))
}

// soleHolder returns the organisation that has every copy of a record, or nil.
func soleHolder(ring []holder, k int, key cert.Key) (sole *Org) {
	for p := range records.Places {
		for _, h := range roster.Window(ring, func(h holder) cert.Key { return h.key }, p.Of(key), k) {
			sole = cmp.Or(sole, h.org)
			if h.org == nil || h.org != sole {
				return nil
			}
		}
	}
	return sole
}
