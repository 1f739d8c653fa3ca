package dht

import (
	"sync"
	"time"

	"golang.org/x/time/rate"

	"github.com/skipstone-net/skipstone/internal/base/clock"
	"github.com/skipstone-net/skipstone/internal/protocol/catalogue"
	"github.com/skipstone-net/skipstone/internal/protocol/core"
	"github.com/skipstone-net/skipstone/internal/protocol/roster"
)

// This file drives the node's own catalogue.

const (
	// rosterRest is how soon a publisher sees a new roster, which gives no signal.
	rosterRest = 15 * time.Second
	// upkeepRest keeps a stream of receipts from having each counted on its own.
	upkeepRest = 500 * time.Millisecond
)

// An outlook is what the publisher has last been shown, and the signal that something has happened to it.
type outlook struct {
	looking  sync.Mutex
	table    *core.Table
	roster   *roster.Roster
	wasAlone bool

	stirring sync.Mutex
	stirs    chan struct{}
}

// stirred returns a channel that is closed by the next stir.
func (o *outlook) stirred() <-chan struct{} {
	o.stirring.Lock()
	defer o.stirring.Unlock()
	return o.stirs
}

func (o *outlook) stir() {
	o.stirring.Lock()
	defer o.stirring.Unlock()
	close(o.stirs)
	o.stirs = make(chan struct{})
}

// lookAround shows the publisher the members if they have changed, and reports whether.
func (d *DHT) lookAround() bool {
	d.looking.Lock()
	defer d.looking.Unlock()
	table, _ := d.node.Table()
	listed, alone := d.node.Book().Trust().Roster(), d.alone()
	if table == d.table && listed == d.roster && alone == d.wasAlone {
		return false
	}
	d.table, d.roster, d.wasAlone = table, listed, alone
	d.publisher.See(catalogue.View{
		K: d.node.Charter().K, Table: table, Listed: listed.Around("", listed.Len()), Quiet: listed.Quiet, Alone: alone,
	})
	return true
}

// keepAnnouncing makes the visits and lookups that the publisher asks for.
func (d *DHT) keepAnnouncing() {
	for d.work.Err() == nil {
		stirred := d.stirred()
		if d.publisher.Empty() {
			clock.Await(d.work, stirred)
			continue
		}
		if d.node.Wait(d.work) != nil {
			clock.Sleep(d.work, minRetry)
			continue
		}
		_, changed := d.node.Table()
		if d.lookAround() {
			d.stir()
		}
		visits, lookups, wait := d.publisher.Next()
		for _, v := range visits {
			d.work.Go(func() { d.visit(v) })
		}
		for _, l := range lookups {
			d.work.Go(func() { d.locate(l) })
		}
		select {
		case <-stirred:
		case <-changed:
		case <-time.After(min(wait, rosterRest)):
		case <-d.work.Done():
		}
	}
}

func (d *DHT) visit(v *catalogue.Visit) {
	call, hangUp := d.callCatalogues(d.work, v.Owner, v.Timeout)
	defer hangUp()
	reply, err := call(v.Request)
	d.publisher.Done(v, reply, err)
	d.stir()
}

func (d *DHT) locate(l catalogue.Lookup) {
	// Unlike a lookup, an empty request for records waits for owners that are far away.
	found, err := d.node.Query(d.work, l.Key, service, nil, nil)
	if err != nil {
		log.Debugw("cannot find owners", "err", err)
	}
	d.publisher.Found(l, found.Owners)
	d.stir()
}

// keepCatalogue withdraws, merges and leases.
func (d *DHT) keepCatalogue() {
	complaints := rate.Sometimes{Interval: 10 * time.Minute}
	for d.work.Err() == nil {
		stirred := d.stirred()
		wait, err := d.publisher.Upkeep()
		if err != nil {
			complaints.Do(func() { log.Errorw("cannot keep the catalogue", "err", err) })
			clock.Sleep(d.work, rosterRest)
		} else if wait == 0 {
			d.stir()
		} else if clock.SleepOr(d.work, wait, stirred) {
			clock.Sleep(d.work, upkeepRest)
		}
	}
}
