package catalogue

import (
	"maps"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipstone-net/skipstone/internal/protocol/catalogue/internal/stored"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/core"
)

// This file is who owns a publisher's blocks, and what each of them is owed. The roster says who
// they are. Routing is asked where the roster is in doubt: if it lacks our own neighbours, or an
// owner does not answer, or does not own what the roster says.

const (
	maxLookups = 16 // at once
	// surveyRest is how long a lookup's word on a gap stands, unless the members change.
	surveyRest = 10 * time.Minute
	// maxFound is how many members are remembered that only lookups have shown.
	maxFound = 1 << 14
)

// A View is what a member knows of the others by itself.
type View struct {
	K     int
	Table *core.Table
	// Listed are all members on the roster, and Quiet reports whether one of them may have stopped.
	Listed []*cert.Certificate
	Quiet  func(peer.ID) bool
	// Alone says that it is the network's only member. Otherwise its own receipt does not count, as it may be cut off.
	Alone bool
}

// delivery is what a publisher knows of its owners. It is kept in memory: after a restart, the owners are asked.
type delivery struct {
	view View
	// believed says that the view has all members, as far as we can tell.
	believed bool
	found    map[peer.ID]*cert.Certificate
	// heard has those whose word counts, and all has the quiet too.
	heard, all ring
	// owners has only those who own, or have owned, some block. It is nil before the first view.
	owners map[peer.ID]*owner
	// visits and counts number all that have been made.
	visits, counts uint64
	// contact is ours as the owners are to have it, since greetedAt.
	contact   cert.Contact
	greetedAt time.Time

	// These are parts of the ring. Lookups are wanted for doubts, have been made for surveyed since
	// surveyedAt, are under way for asking, and have failed for blind while the view is not believed.
	doubts, surveyed, asking, blind Ranges
	surveyedAt                      time.Time
	lookups                         int
}

// See tells the publisher of the members, at first and whenever they change.
func (p *Publisher) See(v View) {
	p.mu.Lock()
	defer p.mu.Unlock()
	first := p.owners == nil
	if first {
		p.owners, p.found = map[peer.ID]*owner{}, map[peer.ID]*cert.Certificate{}
	}
	listed := make(map[peer.ID]bool, len(v.Listed))
	for _, m := range v.Listed {
		listed[m.Peer] = true
	}
	neighbours := v.Table.Neighbours()
	unlisted := len(slices.DeleteFunc(slices.Clone(neighbours), func(m *cert.Certificate) bool { return listed[m.Peer] }))
	whole := !v.Table.Self().Client && len(v.Table.Levels()) == 1
	p.view, p.believed, p.surveyed = v, whole || len(listed) > 0 && 8*unlisted <= len(neighbours), nil
	maps.DeleteFunc(p.found, func(id peer.ID, m *cert.Certificate) bool {
		return listed[id] && !v.Quiet(id) || p.notary.member.Check(m, p.notary.member.Now()).Ended()
	})
	if p.believed {
		p.blind = nil
	}
	p.redraw(first)
	for _, r := range p.runs {
		if !p.believed && r.Phase == stored.Run_LIVE && (first || r.census.Missing > 0) {
			p.doubt(r.extent.onRing())
		}
	}
	if !p.believed && first {
		p.doubt(p.ended().onRing())
	}
}

// redraw works out each owner's duty anew. At first, owners are taken to hold what some did before the restart.
func (p *Publisher) redraw(first bool) {
	v, before := p.view, p.all
	running, found := append([]*cert.Certificate{v.Table.Self()}, v.Table.Neighbours()...), slices.Collect(maps.Values(p.found))
	heard := slices.DeleteFunc(slices.Clone(v.Listed), func(m *cert.Certificate) bool { return v.Quiet(m.Peer) })
	p.heard, p.all = newRing(v.K, slices.Concat(running, heard, found)), newRing(v.K, slices.Concat(running, v.Listed, found))
	for id, o := range p.owners {
		if len(p.all.stretch(o.member)) == 0 {
			delete(p.owners, id)
		}
	}
	if p.empty() {
		clear(p.owners)
		return
	}
	for _, m := range p.all.members {
		o := p.owners[m.Peer]
		// With no quiet member near, a duty follows from the stretch among all.
		if o != nil || len(heard) < len(v.Listed) || !slices.Equal(before.stretch(m), p.all.stretch(m)) {
			p.assign(m, first)
		}
	}
	p.recount()
}

// stretchOf returns the part of the ring that a member owns, if it runs.
func (p *Publisher) stretchOf(m *cert.Certificate) Ranges {
	return p.heard.stretch(m).Union(p.all.stretch(m))
}

func (p *Publisher) ownerAt(m *cert.Certificate) *owner {
	if p.owners[m.Peer] == nil {
		p.owners[m.Peer] = &owner{
			member: m, duty: p.heard.stretch(m).offRing(), meant: p.stretchOf(m).offRing(), debts: map[*run]*debt{},
		}
	}
	return p.owners[m.Peer]
}

// assign gives a member its duty, and owes it what it has gained by that.
func (p *Publisher) assign(m *cert.Certificate, first bool) {
	o := p.owners[m.Peer]
	meant := p.stretchOf(m).offRing()
	gained := meant
	if o != nil {
		meant = meant.Union(o.found.offRing()).coarse()
		gained, o.meant, o.duty = meant.Minus(o.meant), meant, p.heard.stretch(m).offRing()
	}
	if len(gained.intersect(p.ended())) > 0 {
		p.ownerAt(m)
	}
	for _, r := range p.runs {
		if len(gained) == 0 || !p.touches(r, gained) {
			continue
		}
		o = p.ownerAt(m)
		o.check()
		if r.Phase != stored.Run_ENDED && (!first || r.Missing > 0) {
			o.owe(r, gained, true).full = first && r.NoRoom > 0
		}
	}
}

// touches reports whether a run may have a block in some ranges. A large one is taken to.
func (p *Publisher) touches(r *run, ranges Ranges) bool {
	const sure = 8 // blocks that are to be expected there
	ranges = ranges.intersect(r.extent)
	return len(ranges) > 0 && (r.Statement.Count <= leafSize || ranges.share()*float64(r.Statement.Count) > sure || p.db.touches(r.mark, ranges))
}

// owe has a new run taken to its owners.
func (p *Publisher) owe(s sealed) {
	for _, m := range p.all.members {
		meant := p.stretchOf(m).offRing()
		if o := p.owners[m.Peer]; o != nil {
			meant = o.meant
		}
		if s.blocks.count(meant) > 0 {
			p.ownerAt(m).owe(s.run, meant, false)
		}
	}
	if !p.believed {
		p.doubt(s.extent.onRing())
	}
}

// forgive owes nobody a run that has ended. Tickets keep their word on it.
func (p *Publisher) forgive(r *run) {
	for _, o := range p.owners {
		if r.tickets == 0 {
			delete(o.debts, r)
		}
	}
}

// doubt asks for lookups in some parts of the ring.
func (p *Publisher) doubt(parts Ranges) {
	if now := p.notary.member.Now(); now.Sub(p.surveyedAt).Abs() > surveyRest {
		p.surveyed, p.surveyedAt = nil, now
	}
	p.doubts = p.doubts.Union(parts).Minus(p.surveyed)
}

// doubtOwner asks for lookups where an owner is owed something.
func (p *Publisher) doubtOwner(o *owner, runs []*run) {
	var extent Ranges
	for _, r := range runs {
		extent = append(extent, r.extent...)
	}
	p.doubt(joined(extent).onRing().intersect(p.stretchOf(o.member)))
}

// A Lookup is for the owners of Key, as routing finds them.
type Lookup struct {
	Key cert.Key
	gap Ranges
}

func (p *Publisher) nextLookups() (lookups []Lookup) {
	for len(p.all.members) > 0 && p.lookups < maxLookups {
		open := p.doubts.Minus(p.asking)
		if len(open) == 0 {
			break
		}
		l := Lookup{KeyAt(open[0].First), p.all.gap(p.all.gapAt(open[0].First))}
		lookups, p.asking = append(lookups, l), p.asking.Union(l.gap)
		p.lookups++
	}
	return lookups
}

// Found takes the owners that a lookup has found, which are none if it has failed.
func (p *Publisher) Found(l Lookup, owners []*cert.Certificate) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.lookups--
	p.asking = p.asking.Minus(l.gap)
	news := false
	for _, m := range owners {
		if len(p.heard.stretch(m)) == 0 && len(p.found) < maxFound {
			p.found[m.Peer], news = m, true
		}
	}
	if news {
		p.redraw(false)
	}
	gap, blind := p.all.gap(p.all.gapAt(l.Key.Position())), p.blind
	p.doubts = p.doubts.Minus(gap)
	switch {
	case len(owners) > 0:
		p.surveyed, p.blind = p.surveyed.Union(gap), p.blind.Minus(gap)
	case !p.believed:
		p.blind = p.blind.Union(gap)
	}
	// They own it in the place of listed members that have stopped.
	for _, m := range owners {
		if len(p.all.stretch(m)) > 0 && !p.stretchOf(m).includes(gap) {
			o := p.ownerAt(m)
			o.found = o.found.Union(gap)
			p.assign(m, false)
		}
	}
	if !slices.Equal(blind, p.blind) {
		p.recount()
	}
}
