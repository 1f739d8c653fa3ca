package reads

import (
	"container/list"
	"slices"

	blockformat "github.com/ipfs/go-block-format"
	"github.com/ipfs/go-cid"
	"golang.org/x/sync/semaphore"
)

const (
	// Plans, and the blocks that wait in them, have this much memory.
	memoryPerWalk = 32 << 20
	memoryInAll   = 256 << 20
	// linkCost is the memory of a planned block, with the longest CID that is allowed.
	linkCost = 384
	// maxTrail is how many parents are watched for a sign that their children are being read.
	maxTrail = 32
)

type state int

const (
	planned state = iota
	atHome        // it is in the blockstore
	ahead         // it is being fetched ahead, or has been
	left          // the reader fetches it
)

// A step is a block that the reader is expected to read.
type step struct {
	link
	place *list.Element
	state state
	// opened says that its links are in the plan.
	opened bool

	// Of a step that is fetched ahead. Once landed is closed, block is nil if that has failed.
	landed  chan struct{}
	block   blockformat.Block
	awaited bool
	cost    int64
}

// A parent is a block that the reader has read, with no sign yet that it will go through its links.
type parent struct {
	links []link
	// next is the index after that of the link that the reader has last followed, or 0.
	next int
}

// A plan is the blocks that a reader has yet to read, in the order in which it will.
type plan struct {
	scope Scope
	order list.List // of *step
	steps map[cid.Cid]*step
	trail []*parent
	begun bool
	// unread counts the steps that are ahead.
	unread int

	memory *semaphore.Weighted // of all plans
	spent  int64
}

func (p *plan) spend(bytes int64) bool {
	if p.spent+bytes > memoryPerWalk || !p.memory.TryAcquire(bytes) {
		return false
	}
	p.spent += bytes
	return true
}

func (p *plan) refund(bytes int64) {
	p.spent -= bytes
	p.memory.Release(bytes)
}

// all yields the steps in order. The one that has been yielded may be removed.
func (p *plan) all(yield func(*step) bool) {
	for e := p.order.Front(); e != nil; {
		s := e.Value.(*step)
		e = e.Next()
		if !yield(s) {
			return
		}
	}
}

// insert puts links after a place, or first if that is nil. It does nothing if there is no memory.
func (p *plan) insert(links []link, after *list.Element) bool {
	if !p.spend(linkCost * int64(len(links))) {
		return false
	}
	for _, l := range links {
		if p.steps[l.cid] != nil {
			p.refund(linkCost)
			continue
		}
		s := &step{link: l}
		if after == nil {
			s.place = p.order.PushFront(s)
		} else {
			s.place = p.order.InsertAfter(s, after)
		}
		p.steps[l.cid], after = s, s.place
	}
	return true
}

func (p *plan) remove(s *step) {
	if s.state == ahead {
		p.unread--
	}
	p.order.Remove(s.place)
	delete(p.steps, s.cid)
	p.refund(linkCost + s.cost)
}

// hold keeps a block that has been fetched ahead, if there is memory or the reader waits for it.
func (p *plan) hold(s *step, block blockformat.Block) bool {
	if size := int64(len(block.RawData())); p.spend(size) {
		s.cost = size
	} else if !s.awaited {
		return false
	}
	s.block, s.weight = block, weightOf(block)
	if p.scope != Listing {
		s.opened = p.insert(linksOf(block, p.scope), s.place)
	}
	return true
}

// reach notes that the reader asks for a block, and returns its step or nil.
func (p *plan) reach(c cid.Cid) *step {
	if p.steps[c] == nil {
		p.guess(c)
	}
	target := p.steps[c]
	if target == nil {
		return nil
	}
	// A reader may pass over what it has seen before, which would then fill the window for good.
	for s := range p.all {
		if s == target || s.state == planned || p.scope == Listing {
			break
		} else if s.state == atHome {
			p.remove(s)
		}
	}
	return target
}

// guess plans the rest of a parent's links once the reader follows two in a row. A path
// follows only one.
func (p *plan) guess(c cid.Cid) {
	for i, from := range slices.Backward(p.trail) {
		if rest := from.links[from.next:]; from.next > 0 && len(rest) > 0 && rest[0].cid == c {
			p.forget(i)
			p.insert(rest, nil)
			return
		}
		if at := slices.IndexFunc(from.links, func(l link) bool { return l.cid == c }); at >= 0 {
			from.next = at + 1
			return
		}
	}
}

func (p *plan) forget(i int) {
	p.refund(linkCost * int64(len(p.trail[i].links)))
	p.trail = slices.Delete(p.trail, i, i+1)
}

// read replaces a block that the reader has got with its links. It reports whether that
// was a planned block with nothing more to read below it.
func (p *plan) read(block blockformat.Block) (progress bool) {
	s, first := p.steps[block.Cid()], !p.begun
	p.begun = true
	var links []link
	if p.scope != Listing || first || s != nil && s.shard {
		links = linksOf(block, p.scope)
	}
	switch {
	case len(links) == 0, s != nil && s.opened:
	case p.scope == Listing: // shards are listed as they come
		p.insert(links, p.order.Back())
	case s != nil:
		p.insert(links, s.place)
	case p.scope == Whole:
		p.insert(links, nil)
	default:
		if len(p.trail) == maxTrail {
			p.forget(0)
		}
		if p.spend(linkCost * int64(len(links))) {
			p.trail = append(p.trail, &parent{links: links})
		}
	}
	if s != nil {
		p.remove(s)
	}
	return s != nil && len(links) == 0
}

// clear gives all memory back.
func (p *plan) clear() {
	p.refund(p.spent)
	p.order.Init()
	p.steps, p.trail = nil, nil
}
