package dht

import (
	"sync"
	"time"

	"github.com/skipstone-net/skipstone/authority/cert"
	"github.com/skipstone-net/skipstone/internal/base/clock"
	"github.com/skipstone-net/skipstone/internal/protocol/catalogue"
	"github.com/skipstone-net/skipstone/internal/protocol/records"
	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

// This file keeps offering our own records to the owners that have not taken them. Those
// who have may all be liars, who pass nothing on.

const (
	// The pause before a record's next try is as long as it has waited so far, within these.
	soonestTry = 5 * time.Second
	latestTry  = 10 * time.Minute

	// Half of maxOwed is kept for records that are scarce.
	maxOwed = 1 << 11
)

// A Shortfall tells of the node's own records and announced blocks that some of their owners have
// not taken. Those owners are tried again until the record or the announcement ends.
type Shortfall struct {
	// Records counts them, and Scarce those that fewer than half of their owners hold.
	Records, Scarce int
	// More says that there were too many to count. The rest wait until they are put again.
	More bool
	// Least is of the one that the fewest hold.
	Least Receipts
}

// Shortfall returns the zero value if every owner has given its receipt for every record.
func (d *DHT) Shortfall() Shortfall {
	s := d.arrears.shortfall()
	blocks, _ := d.publisher.Census()
	s.add(blocks.Short, blocks.Scarce, blocks.Least)
	return s
}

func (s *Shortfall) add(records, scarce int, least catalogue.Receipts) {
	s.Records += records
	s.Scarce += scarce
	if records > 0 && least.Rarer(catalogue.Receipts(s.Least)) {
		s.Least = Receipts(least)
	}
}

// arrears are the records that are still owed to some owner. They are safe for concurrent use.
type arrears struct {
	added chan struct{}

	mu   sync.Mutex
	owed map[recordID]*debt
	more bool // some have found no room here since it was last empty
}

type recordID struct {
	kind pb.RecordKind
	key  cert.Key
}

func idOf(r records.Record) recordID { return recordID{r.Kind, cert.Key(r.Key)} }

// A debt is immutable.
type debt struct {
	record     records.Record
	tally      records.Tally
	since, due time.Time
}

func newArrears() *arrears {
	return &arrears{added: make(chan struct{}, 1), owed: map[recordID]*debt{}}
}

// note takes the outcome of a record's first put, which ends what was owed of an earlier one.
func (a *arrears) note(r records.Record, t records.Tally) {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.remove(idOf(r))
	if t.Whole() {
		return
	}
	if len(a.owed) >= maxOwed || len(a.owed) >= maxOwed/2 && !receiptsOf(t).Scarce() {
		a.more = true
		return
	}
	now := time.Now()
	a.owed[idOf(r)] = &debt{record: r, tally: t, since: now, due: now.Add(soonestTry)}
	clock.Nudge(a.added)
}

// remove needs a.mu held.
func (a *arrears) remove(id recordID) {
	delete(a.owed, id)
	a.more = a.more && len(a.owed) > 0
}

// due drops what has expired by the authority's time. It returns the debts to try now,
// and how long it is until the next.
func (a *arrears) due(authorityNow time.Time) (due []*debt, wait time.Duration) {
	a.mu.Lock()
	defer a.mu.Unlock()
	wait = latestTry
	for id, owed := range a.owed {
		switch left := time.Until(owed.due); {
		case owed.record.Expires <= authorityNow.UnixMilli():
			a.remove(id)
		case left <= 0:
			due = append(due, owed)
		default:
			wait = min(wait, left)
		}
	}
	return due, wait
}

// tried takes the outcome of a further try, unless the record has been put anew meanwhile.
func (a *arrears) tried(old *debt, t records.Tally) {
	a.mu.Lock()
	defer a.mu.Unlock()
	id := idOf(old.record)
	if a.owed[id] != old {
		return
	}
	if t.Whole() {
		a.remove(id)
		return
	}
	pause := min(time.Since(old.since), latestTry)
	a.owed[id] = &debt{record: old.record, tally: t, since: old.since, due: time.Now().Add(pause)}
}

func (a *arrears) shortfall() Shortfall {
	a.mu.Lock()
	defer a.mu.Unlock()
	s := Shortfall{More: a.more}
	for _, owed := range a.owed {
		r := receiptsOf(owed.tally)
		s.add(1, 0, r)
		if r.Scarce() {
			s.Scarce++
		}
	}
	return s
}

// keepPaying puts each record again, since its owners change.
func (d *DHT) keepPaying() {
	for {
		due, wait := d.arrears.due(d.node.Now())
		if len(due) > 0 {
			d.pay(due)
			wait = 0
		}
		// The first sleep lets debts bunch.
		if !clock.Sleep(d.work, soonestTry) || !clock.SleepOr(d.work, wait-soonestTry, d.arrears.added) {
			return
		}
	}
}

func (d *DHT) pay(due []*debt) {
	batch := make([]records.Record, len(due))
	for i, owed := range due {
		batch[i] = owed.record
	}
	for i, o := range d.putAll(d.work, batch) {
		if len(o.Holders) == 0 { // we are cut off, and have learnt nothing
			o.Tally = due[i].tally
		}
		d.arrears.tried(due[i], o.Tally)
	}
}
