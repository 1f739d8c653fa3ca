package sim

import (
	"slices"
	"time"

	"github.com/skipstone-net/skipstone/internal/protocol/catalogue"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/core"
	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

// This file drives a member's index of others' catalogues, as package dht does on a node. Reading
// a neighbour's news takes one round trip, however many requests that is.

const (
	// newsDelay is how long an owner keeps its news from its neighbours.
	newsDelay = 20 * time.Second
	// meetRest is how soon an owner acts on a new table.
	meetRest = 2 * time.Second
	// maxCalls stands for the time that a reading of news may take. A faulty neighbour can go on for ever.
	maxCalls = 16
)

// An indexer is a member as an owner of blocks.
type indexer struct {
	index *catalogue.Index
	// duty is that by dutyTable.
	duty      catalogue.Ranges
	dutyTable *core.Table
	// met are the neighbours whose news it has read for metDuty, which was by metTable.
	met      []*cert.Certificate
	metDuty  catalogue.Ranges
	metTable *core.Table
	// The neighbours know of the index's reshapings up to told, and telling says that they soon will of more.
	told    uint64
	telling bool
}

// openIndex is also a restart: it keeps only the database.
func (k *keeper) openIndex() {
	k.indexer = indexer{}
	k.index, _ = catalogue.OpenIndex(k.db, k.notary, room) // memory does not fail
}

func (k *keeper) ownDuty() catalogue.Ranges {
	if table := k.n.Table(k.m); table != k.dutyTable {
		k.dutyTable, k.duty = table, catalogue.Duty(k.n.Params.K, k.m.Certificate, catalogue.Nearest(table))
	}
	return k.duty
}

func (k *keeper) serve(from *Member, request *pb.CatalogueRequest) (*pb.CatalogueReply, error) {
	defer k.spreadNews()
	return k.index.Serve(k.ownDuty(), request, request.GetPut() == nil && k.n.isNeighbour(k.m, from.Peer))
}

// spreadNews has the neighbours read what is new, after newsDelay.
func (k *keeper) spreadNews() {
	if k.telling || k.index.Reshapings() == k.told {
		return
	}
	k.telling = true
	k.b.later(newsDelay, func() {
		k.telling, k.told = false, k.index.Reshapings()
		nearest := catalogue.Nearest(k.n.Table(k.m))
		for _, c := range nearest[:min(len(nearest), 2*(k.n.Params.K-1))] {
			if m := k.n.byCert[c]; m.Faulty() {
				k.catchUp(m) // it says that it has news too
			} else {
				k.b.keeper(m).catchUp(k.m)
			}
		}
	})
}

// meet reads the news of new neighbours, and of all if the duty has grown.
func (k *keeper) meet() {
	table := k.n.Table(k.m)
	if table == k.metTable {
		return
	}
	nearest, grown := catalogue.Nearest(table), len(k.ownDuty().Minus(k.metDuty)) > 0
	for _, c := range nearest {
		if grown || !slices.Contains(k.met, c) {
			k.catchUp(k.n.byCert[c])
		}
	}
	k.met, k.metDuty, k.metTable = nearest, k.ownDuty(), table
}

// keepMeeting has all correct members follow their tables until the batch ends.
func (b *batch) keepMeeting() {
	for _, m := range b.n.Correct() {
		b.keeper(m).meet()
	}
	b.later(meetRest, b.keepMeeting)
}

// catchUp tries a correct neighbour again until it has all its news. It gives a faulty one a single try.
func (k *keeper) catchUp(neighbour *Member) {
	k.b.later(2*k.n.delay(k.m, neighbour), func() {
		if !k.n.live(k.m) {
			return
		}
		calls := 0
		err := k.index.CatchUp(neighbour.Peer, k.ownDuty(), func(request *pb.CatalogueRequest) (*pb.CatalogueReply, error) {
			calls++
			if calls > maxCalls {
				return nil, errTimedOut
			}
			return k.b.exchange(k.m, neighbour, request)
		})
		k.spreadNews()
		if err != nil && !neighbour.Faulty() && k.n.isNeighbour(k.m, neighbour.Peer) {
			k.b.later(meetRest, func() { k.catchUp(neighbour) })
		}
	})
}

func (k *keeper) owns(block catalogue.Fingerprint) bool {
	at := block.Position()
	return slices.ContainsFunc(k.ownDuty(), func(r catalogue.Range) bool { return r.First <= at && at <= r.Last })
}

// shows reports whether the member, as an owner of a block, proves to a reader that a publisher has it.
func (k *keeper) shows(publisher *Member, block catalogue.Fingerprint) bool {
	if !k.owns(block) {
		return false
	}
	search := k.notary.NewSearch(block, 0, nil)
	query := search.Next()[0]
	reply, _ := k.index.Answer(query.Key, query.Payload)
	search.Take(query.Place, k.m.Certificate, reply)
	search.Next()
	return names(search, publisher)
}

func names(s search, publisher *Member) bool {
	return slices.ContainsFunc(s.Drain(), func(c cert.Contact) bool { return c.Peer == publisher.Peer })
}
