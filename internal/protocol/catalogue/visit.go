package catalogue

import (
	"cmp"
	"errors"
	"maps"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
	"google.golang.org/protobuf/proto"

	"github.com/skipstone-net/skipstone/internal/protocol/catalogue/internal/stored"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

// This file is the one way by which a publisher's runs and leases reach their owners. It
// keeps at each owner until that has them all, whatever the others have said.

const (
	// maxVisits is how many are under way at once. Owners that have failed get half of them.
	maxVisits = 128
	// An owner that fails is tried again after a pause that doubles up to maxPause.
	minPause = time.Second
	maxPause = time.Minute
	// relapseRest paces the sending again of what an owner has had or refused. A liar could ask for ever.
	relapseRest = 10 * time.Second
	// greetRest keeps addresses that flap from causing a visit to every owner each time.
	greetRest = 30 * time.Second
	// A visit has visitTimeout, and more for its size. An owner that has failed gets up to four times that.
	visitTimeout = 10 * time.Second
	slowestLink  = 16 << 10 // bytes a second
	// tinyRun is up to how many blocks it is cheaper to send a run than to ask first.
	tinyRun = 256

	// idle is a wait for which nothing is due.
	idle = 24 * time.Hour
)

// ErrTooOld is for a driver to say that an owner lacks the protocol.
var ErrTooOld = errors.New("its release takes no catalogues")

var errRefused = errors.New("it has refused a run or a lease")

// An owner is what the publisher knows of one member.
type owner struct {
	member *cert.Certificate
	// Its word counts for duty, and meant is all that it is to hold. Found are parts of the ring
	// that only lookups have shown it to own.
	duty, meant, found Ranges
	// claimed is its duty by its last receipt, if it has answered.
	claimed  Ranges
	answered bool
	epoch    uint64
	lease    uint64
	contact  cert.Contact // ours, as it has it
	debts    map[*run]*debt
	// checking says that it is yet to be asked what it lacks of the runs after checked.
	checking bool
	checked  uint64

	// visited is when its last visit began, and due is when the next may.
	busy         bool
	visited, due time.Time
	// failures counts those in a row. FailedVisit is the number of the last.
	failures    int
	failedVisit uint64
	// hurried says that a ticket has begun since its last visit did, and is owed a try of its own.
	hurried      bool
	slow, tooOld bool
	relapsedAt   time.Time
	// lost says that it has lost runs or gained ranges, and is to be checked when relapseRest allows.
	lost bool
}

// A debt is the part of a run that an owner lacks.
type debt struct {
	lacks Ranges
	// unsure says that it may have it by now, and full that it has had no room for it.
	unsure, full bool
}

func (o *owner) owe(r *run, lacks Ranges, unsure bool) *debt {
	if o.debts[r] == nil {
		o.debts[r] = &debt{unsure: unsure}
	}
	d := o.debts[r]
	d.lacks, r.current = d.lacks.Union(lacks), false
	return d
}

// check has the owner asked what it lacks of all runs.
func (o *owner) check() { o.checking, o.checked = true, 0 }

// sendable reports whether a debt is to be paid at the next visit.
func (o *owner) sendable(r *run, d *debt) bool {
	return d != nil && r.Phase != stored.Run_ENDED && !d.full && (!d.unsure || !o.checking || r.Statement.Count <= tinyRun)
}

// mayRelapse reports whether the owner may now cause runs to be sent again, and if so counts that.
func (o *owner) mayRelapse(now time.Time) bool {
	if now.Sub(o.relapsedAt).Abs() < relapseRest {
		return false
	}
	o.relapsedAt = now
	return true
}

// disclaimed returns what the owner says that it does not own, although it should.
func (o *owner) disclaimed() Ranges {
	if !o.answered || slices.Equal(o.duty, o.claimed) {
		return nil
	}
	return o.duty.Minus(o.claimed)
}

// lacksLease is false once there is nothing left that the lease could rule out.
func (p *Publisher) lacksLease(o *owner) bool {
	return o.lease < p.lease.number() && endOfMemory(p.lease.Statement) > p.notary.now()
}

// dueAt returns when an owner is next to be visited, if at all.
func (p *Publisher) dueAt(o *owner) (at time.Time, ever bool) {
	urgent, owed := o.checking || p.lacksLease(o) || o.contact != p.contact && len(p.runs) > 0, o.lost
	for r, d := range o.debts {
		if urgent {
			break
		}
		urgent, owed = o.sendable(r, d), owed || r.Phase != stored.Run_ENDED
	}
	switch {
	case urgent:
		return o.due, true
	case o.lost:
		return later(o.due, o.relapsedAt.Add(relapseRest)), true
	}
	// It may have room by then, or have come to own what we mean it to.
	return later(o.due, o.visited.Add(maxPause)), owed || len(p.runs) > 0 && len(o.disclaimed()) > 0
}

func later(a, b time.Time) time.Time {
	if a.After(b) {
		return a
	}
	return b
}

// A Visit is one request to an owner. [Publisher.Done] must follow.
type Visit struct {
	Owner   peer.ID
	Request *pb.CatalogueRequest
	Timeout time.Duration

	owner         *owner
	number        uint64
	sent, offered []*run
	meant         Ranges
	lease         uint64
	contact       cert.Contact
}

// Next returns what is to be started now, and how long it is until more may be due. It is
// also due whenever anything else has happened to the publisher.
func (p *Publisher) Next() (visits []*Visit, lookups []Lookup, wait time.Duration) {
	p.mu.Lock()
	defer p.mu.Unlock()
	now := p.notary.member.Now()
	wait, lookups = p.greet(now), p.nextLookups()
	if p.reopened || !p.believed && len(p.doubts) > 0 { // we would go to the wrong members
		return nil, lookups, wait
	}
	var due []*owner
	busy, failing := 0, 0
	for _, o := range p.owners {
		if o.busy {
			busy, failing = busy+1, failing+min(o.failures, 1)
			continue
		}
		at, ever := p.dueAt(o)
		if left := at.Sub(now); ever && left > 0 && left <= 2*maxPause { // or the clock has been set back
			wait = min(wait, left)
		} else if ever {
			due = append(due, o)
		}
	}
	slices.SortFunc(due, func(a, b *owner) int {
		return cmp.Or(a.visited.Compare(b.visited), cmp.Compare(a.member.Key, b.member.Key))
	})
	for _, o := range due {
		if busy < maxVisits && (o.failures == 0 || failing < maxVisits/2) {
			visits = append(visits, p.visit(o, now))
			busy, failing = busy+1, failing+min(o.failures, 1)
		}
	}
	return visits, lookups, wait
}

// greet has the owners told of a new certificate or new addresses, and returns how long that must wait.
func (p *Publisher) greet(now time.Time) time.Duration {
	self := p.notary.member.Self()
	if self == p.contact {
		return idle
	}
	if wait := greetRest - now.Sub(p.greetedAt).Abs(); wait > 0 {
		return wait
	}
	p.contact, p.greetedAt = self, now
	return idle
}

func (p *Publisher) visit(o *owner, now time.Time) *Visit {
	if o.lost && o.mayRelapse(now) {
		o.lost = false
		o.check()
	}
	o.busy, o.hurried, o.visited = true, false, now
	p.visits++
	parcel := &pb.Parcel{Publisher: p.notary.member.SealContact(p.notary.member.Self())}
	put := &pb.Put{Parcel: parcel, Ranges: o.meant.Flat()}
	v := &Visit{Owner: o.member.Peer, owner: o, number: p.visits, meant: o.meant, contact: p.contact}
	if p.lacksLease(o) {
		parcel.Lease, v.lease = p.lease.whole(), p.lease.Number
	}
	p.pack(v, parcel)
	var through uint64 // 0 is to the end
	for _, r := range p.runs {
		if !o.checking || r.mark.run <= o.checked || r.Phase == stored.Run_ENDED || slices.Contains(v.sent, r) {
			continue
		}
		if len(v.offered) == maxOffered {
			through = v.offered[maxOffered-1].mark.run
			break
		}
		v.offered, put.Offered = append(v.offered, r), append(put.Offered, r.id[:]...)
	}
	// A check that is asked for meanwhile starts anew.
	o.checking, o.checked = through > 0, through
	v.Request = &pb.CatalogueRequest{Body: &pb.CatalogueRequest_Put{Put: put}}
	v.Timeout = (visitTimeout + time.Duration(proto.Size(put)/slowestLink)*time.Second) << min(o.failures, 2)
	return v
}

// pack adds the runs that an owner is owed, while they fit: roots before the rest, and new before old.
func (p *Publisher) pack(v *Visit, parcel *pb.Parcel) {
	o, size := v.owner, 0
	runs := slices.SortedFunc(maps.Keys(o.debts), func(a, b *run) int {
		switch {
		case a.Statement.First == b.Statement.First:
			return cmp.Compare(b.mark.run, a.mark.run)
		case a.Statement.First:
			return -1
		}
		return 1
	})
	for _, r := range runs {
		d := o.debts[r]
		if !o.sendable(r, d) || size >= parcelBytes || len(v.sent) == parcelRuns {
			continue
		}
		if p.ahead(r.Statement) { // it would have the whole parcel refused, and upkeep replaces it
			delete(o.debts, r)
			continue
		}
		d.lacks = d.lacks.intersect(o.meant).coarse()
		e, err := p.db.excerpt(r.mark, r.Statement, d.lacks, allLeaves)
		if err != nil {
			log.Errorw("cannot read a run of our own", "err", err)
			d.full = true // which has it tried again at a slow pace
			continue
		}
		parcel.Runs, v.sent = append(parcel.Runs, e), append(v.sent, r)
		size += proto.Size(e)
	}
}

// Done takes the outcome of a visit.
func (p *Publisher) Done(v *Visit, reply *pb.CatalogueReply, err error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	o, now := v.owner, p.notary.member.Now()
	o.busy, o.slow, o.tooOld = false, now.Sub(o.visited) >= patience, errors.Is(err, ErrTooOld)
	if err == nil {
		err = p.book(v, reply.GetReceipt(), now)
	}
	if err == nil {
		o.failures = 0
		return
	}
	log.Debugw("cannot announce to an owner", "owner", v.Owner, "err", err)
	if !o.hurried {
		o.due = now.Add(min(minPause<<min(o.failures, 10), maxPause))
	}
	o.failures, o.failedVisit = o.failures+1, v.number
	for _, r := range v.sent {
		if d := o.debts[r]; d != nil {
			d.unsure = true
		}
	}
	if len(v.sent)+len(v.offered) > 0 {
		o.check() // its neighbours may serve it before we do
	}
	if !p.view.Quiet(v.Owner) { // or we know already who owns its blocks in its place
		p.doubtOwner(o, v.sent)
	}
	if p.found[v.Owner] != nil && o.failures > 2 {
		delete(p.found, v.Owner)
		p.redraw(false)
	}
}

// book takes an owner's word on what it holds.
func (p *Publisher) book(v *Visit, receipt *pb.Receipt, now time.Time) (refusal error) {
	o, runs := v.owner, slices.Concat(v.sent, v.offered)
	claimed, err := parseRanges(receipt.GetDuty())
	if receipt == nil || err != nil || len(receipt.Standings) != len(runs) {
		return errors.Join(errors.New("its receipt is malformed"), err)
	}
	if o.answered && (o.epoch != 0 && o.epoch != receipt.Epoch || len(claimed.Minus(o.claimed).intersect(o.meant)) > 0) {
		p.relapse(o, now)
	}
	before := o.disclaimed()
	o.answered, o.claimed, o.epoch = true, claimed, receipt.Epoch
	o.lease, o.contact = min(receipt.Lease, p.lease.number()), v.contact
	if !slices.Equal(before, o.disclaimed()) {
		p.recount()
	}
	if len(o.disclaimed()) > 0 {
		p.doubtOwner(o, v.sent)
	}
	if o.lease < v.lease || v.lease == 0 && p.lacksLease(o) && p.leasedAt.Before(o.visited) {
		refusal = errRefused
	}
	for i, r := range runs {
		lacks, err := parseRanges(receipt.Standings[i].GetLacks())
		if err != nil {
			return err
		}
		if p.settle(v, r, lacks.intersect(v.meant), receipt.Standings[i].GetFull(), i < len(v.sent)) {
			refusal = errRefused
		}
	}
	p.useRoom(o, receipt.Room, now)
	return refusal
}

// relapse has an owner checked that may lack what it has given receipts for. Until then those count for no ticket.
func (p *Publisher) relapse(o *owner, now time.Time) {
	o.lost = !o.mayRelapse(now)
	if o.lost {
		return
	}
	o.check()
	for _, r := range p.runs {
		if r.tickets > 0 && p.touches(r, o.meant) {
			o.owe(r, o.meant, true)
		}
	}
}

// settle books what an owner lacks of a run, and reports whether it has refused some that it has room for.
func (p *Publisher) settle(v *Visit, r *run, lacks Ranges, full, sent bool) (refused bool) {
	o := v.owner
	d := o.debts[r]
	refused = sent && !full && p.touches(r, lacks)
	if d != nil {
		// Its duty may have grown since we set out.
		lacks, full = lacks.Union(d.lacks.Minus(v.meant).intersect(o.meant)), full || d.full
	}
	if r.Phase == stored.Run_ENDED && r.tickets == 0 || !p.touches(r, lacks) {
		if d != nil {
			delete(o.debts, r)
			r.current = false
		}
		return false
	}
	r.current = r.current && d != nil && d.full == full && slices.Equal(d.lacks, lacks)
	o.debts[r] = &debt{lacks: lacks, full: full}
	return refused
}

// useRoom has those runs sent again that have found no room, as far as the owner now has it.
func (p *Publisher) useRoom(o *owner, room int64, now time.Time) {
	var fitting []*run
	for _, roots := range []bool{true, false} {
		for _, r := range p.runs {
			d := o.debts[r]
			if d == nil || !d.full || r.Statement.First != roots {
				continue
			}
			blocks := int64(d.lacks.intersect(o.claimed).share()*float64(r.Statement.Count)) + 1
			if cost := costOf(r.Statement, min(blocks, int64(r.Statement.Count))); cost <= room {
				fitting, room = append(fitting, r), room-cost
			}
		}
	}
	if len(fitting) > 0 && o.mayRelapse(now) {
		for _, r := range fitting {
			o.debts[r].full, r.current = false, false
		}
	}
}

// refusedForRoom reports whether some owner has had no room for a run.
func (p *Publisher) refusedForRoom(r *run) bool {
	for _, o := range p.owners {
		if d := o.debts[r]; d != nil && d.full {
			return true
		}
	}
	return false
}

// underWay reports whether a run is still being taken to an owner that answers.
func (p *Publisher) underWay(r *run) bool {
	for _, o := range p.owners {
		if d := o.debts[r]; d != nil && !d.full && o.failures == 0 {
			return true
		}
	}
	return len(p.doubts) > 0
}
