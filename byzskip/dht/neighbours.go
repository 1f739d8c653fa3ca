package dht

import (
	"context"
	"errors"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
	"golang.org/x/time/rate"

	"github.com/skipstone-net/skipstone/authority/cert"
	"github.com/skipstone-net/skipstone/internal/base/clock"
	"github.com/skipstone-net/skipstone/internal/base/task"
	"github.com/skipstone-net/skipstone/internal/protocol/catalogue"
	"github.com/skipstone-net/skipstone/internal/protocol/core"
	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

// This file drives the node's index of others' catalogues. It reads a neighbour's news when they meet,
// when its own duty grows, and when that one says that it has some. While nothing changes, nothing is sent.

const (
	// newsDelay gives a publisher time to reach all owners itself, and lets news bunch.
	newsDelay = 20 * time.Second
	// readRest is the least time between two readings of one neighbour's news.
	readRest = 2 * time.Second
	// turnWait is how much longer each further neighbour waits for the nearer ones to finish. They
	// mostly have the same, and it should come once.
	turnWait = 2 * time.Second
	// callTimeout is for one request of up to a megabyte.
	callTimeout = time.Minute
	// trimRest is how long the node keeps, at least, what it no longer owns. The new owners fetch it meanwhile.
	trimRest = 10 * time.Minute
)

// A neighbourhood is the node's duty, and the neighbours with whom it shares that.
type neighbourhood struct {
	// grown is nudged when the index may have news, and turn is held while a neighbour's is read.
	grown, turn chan struct{}

	nearby    sync.Mutex
	dutyTable *core.Table
	duty      catalogue.Ranges
	// lately is all duties since the last trim.
	lately     catalogue.Ranges
	neighbours map[peer.ID]*neighbour
}

// A neighbour has a goroutine of its own, so that no other waits for it.
type neighbour struct {
	peer peer.ID
	stop context.CancelFunc
	wake chan struct{}
	// fruitless paces the requests that follow one that has brought nothing. A liar's news has no end.
	fruitless *rate.Limiter
	// rank counts the nearer ones.
	rank atomic.Int64
	// behind says that we are to read its news, and ahead that it is to be told of ours.
	behind, ahead, tooOld atomic.Bool
}

func (n *neighbour) ask(flag *atomic.Bool) {
	flag.Store(true)
	clock.Nudge(n.wake)
}

// ownDuty returns the positions of the blocks that the node owns by its table.
func (d *DHT) ownDuty() catalogue.Ranges {
	d.nearby.Lock()
	defer d.nearby.Unlock()
	if table, _ := d.node.Table(); table != d.dutyTable {
		d.dutyTable, d.duty = table, catalogue.Duty(d.node.Charter().K, table.Self(), catalogue.Nearest(table))
		d.lately = d.lately.Union(d.duty)
	}
	return d.duty
}

func (d *DHT) serveCatalogue(from peer.ID, request *pb.CatalogueRequest) (*pb.CatalogueReply, error) {
	if request.GetNudge() {
		d.nearby.Lock()
		defer d.nearby.Unlock()
		if n := d.neighbours[from]; n != nil {
			n.ask(&n.behind)
		}
		return new(pb.CatalogueReply), nil
	}
	defer clock.Nudge(d.grown)
	table, _ := d.node.Table()
	return d.index.Serve(d.ownDuty(), request, has(table.Neighbours(), from))
}

// keepIndex follows the table, and tells the neighbours of news.
func (d *DHT) keepIndex() {
	d.work.Go(d.keepIndexTidy)
	var before catalogue.Ranges
	for d.work.Err() == nil {
		_ = d.node.Wait(d.work)
		table, changed := d.node.Table()
		duty := d.ownDuty()
		d.meet(catalogue.Nearest(table), len(duty.Minus(before)) > 0)
		before = duty
		if clock.Await(d.work, changed) {
			// A duty that has grown and shrunk meanwhile needs nothing.
			clock.Sleep(d.work, settleDelay)
		}
	}
}

// meet has just the given members followed, and all of them read again if our duty has grown.
func (d *DHT) meet(nearest []*cert.Certificate, grown bool) {
	d.nearby.Lock()
	defer d.nearby.Unlock()
	before := d.neighbours
	d.neighbours = map[peer.ID]*neighbour{}
	for rank, m := range nearest {
		n := before[m.Peer]
		delete(before, m.Peer)
		if n == nil {
			ctx, stop := context.WithCancel(d.work)
			n = &neighbour{peer: m.Peer, stop: stop, wake: make(chan struct{}, 1), fruitless: rate.NewLimiter(2, 16)}
			n.rank.Store(int64(rank))
			n.ahead.Store(d.index.LastChange() > 0) // we may have stopped before we had told it
			n.ask(&n.behind)
			d.work.Go(func() { d.follow(ctx, n) })
		} else if grown {
			n.ask(&n.behind)
		}
		n.rank.Store(int64(rank))
		d.neighbours[m.Peer] = n
	}
	for _, gone := range before {
		gone.stop()
	}
}

func (d *DHT) follow(ctx context.Context, n *neighbour) {
	pauses := task.Backoff(minRetry, time.Minute)
	for clock.Await(ctx, n.wake) {
		err := d.talkTo(ctx, n)
		n.tooOld.Store(errors.Is(err, catalogue.ErrTooOld))
		if err == nil {
			pauses.Reset()
			clock.Sleep(ctx, readRest)
			continue
		}
		log.Debugw("cannot compare announcements with a neighbour", "peer", n.peer, "err", err)
		clock.Sleep(ctx, pauses.NextBackOff())
		clock.Nudge(n.wake)
	}
}

func (d *DHT) talkTo(ctx context.Context, n *neighbour) error {
	ctx, cancel := context.WithTimeout(ctx, streamTimeout)
	defer cancel()
	call, hangUp := d.callCatalogues(ctx, n.peer, callTimeout)
	defer hangUp()
	if n.ahead.Swap(false) {
		if _, err := call(&pb.CatalogueRequest{Body: &pb.CatalogueRequest_Nudge{Nudge: true}}); err != nil {
			n.ahead.Store(true)
			return err
		}
	}
	if !n.behind.Load() {
		return nil
	}
	select {
	case d.turn <- struct{}{}:
		defer func() { <-d.turn }()
	case <-time.After(time.Duration(1+n.rank.Load()) * turnWait):
	case <-ctx.Done():
	}
	n.behind.Store(false)
	defer clock.Nudge(d.grown)
	stored := d.index.LastChange()
	err := d.index.CatchUp(n.peer, d.ownDuty(), func(request *pb.CatalogueRequest) (*pb.CatalogueReply, error) {
		before := stored
		stored = d.index.LastChange()
		if stored == before {
			if err := n.fruitless.Wait(ctx); err != nil {
				return nil, err
			}
		}
		return call(request)
	})
	if err != nil {
		n.behind.Store(true)
	}
	return err
}

// withOldNeighbours adds to some members the neighbours that lack the protocol.
func (d *DHT) withOldNeighbours(tooOld []peer.ID) []peer.ID {
	d.nearby.Lock()
	defer d.nearby.Unlock()
	for id, n := range d.neighbours {
		if n.tooOld.Load() {
			tooOld = append(tooOld, id)
		}
	}
	slices.Sort(tooOld)
	return slices.Compact(tooOld)
}

// keepIndexTidy passes news on, and deletes what has ended or belongs to others now.
func (d *DHT) keepIndexTidy() {
	told, rewinds, trimmed := d.index.Reshapings(), d.index.Rewinds(), time.Now()
	mayHold := catalogue.Everywhere()
	for clock.SleepOr(d.work, sweepRest, d.grown) && clock.Sleep(d.work, newsDelay) {
		// A lease that only renews waits for other news. Telling of it would cost ten times as much as it has, and
		// an owner that has missed it gets it from the publisher, or when it next meets its neighbours.
		if now := d.index.Reshapings(); now != told {
			told = now
			d.tellNeighbours()
		}
		if now := d.index.Rewinds(); now != rewinds {
			rewinds = now
			d.readAgain()
		}
		var err error
		for more := true; more && d.work.Err() == nil; {
			more, err = d.index.Tidy()
		}
		if err == nil && time.Since(trimmed) >= trimRest && d.Ready() {
			mayHold, err = d.trim(mayHold)
			trimmed = time.Now()
		}
		if err != nil && d.work.Err() == nil {
			log.Errorw("cannot delete the announcements that have ended", "err", err)
			clock.Sleep(d.work, sweepRest)
		}
	}
}

// trim deletes what the node has not owned since the last trim. It is given, and returns, what the index may hold.
func (d *DHT) trim(mayHold catalogue.Ranges) (catalogue.Ranges, error) {
	keep := d.recentDuty()
	if len(mayHold.Minus(keep)) == 0 {
		return keep, nil
	}
	goOn := func() bool { return d.work.Err() == nil && len(d.ownDuty().Minus(keep)) == 0 }
	if err := d.index.Trim(keep, goOn); err != nil || !goOn() {
		return mayHold.Union(keep), err
	}
	return keep, nil
}

// recentDuty returns all that the node has owned since the last call.
func (d *DHT) recentDuty() catalogue.Ranges {
	duty := d.ownDuty()
	d.nearby.Lock()
	defer d.nearby.Unlock()
	recent := d.lately
	d.lately = duty.Union(d.duty)
	return recent
}

func (d *DHT) readAgain() {
	d.nearby.Lock()
	defer d.nearby.Unlock()
	for _, n := range d.neighbours {
		n.ask(&n.behind)
	}
}

// tellNeighbours tells those who own some of the same blocks that we have news.
func (d *DHT) tellNeighbours() {
	d.nearby.Lock()
	defer d.nearby.Unlock()
	for _, n := range d.neighbours {
		if n.rank.Load() < int64(2*(d.node.Charter().K-1)) {
			n.ask(&n.ahead)
		}
	}
}

// bequeath hands the index to those who own it once the node has left, and returns how many blocks reached none.
func (d *DHT) bequeath(ctx context.Context) (stranded int, err error) {
	table, _ := d.node.Table()
	k, heirs := d.node.Charter().K, catalogue.Nearest(table)
	if len(heirs) == 0 {
		stranded, _ = d.index.Size()
		return stranded, nil
	}
	var sending sync.WaitGroup
	var left catalogue.Ranges
	taken := make([]catalogue.Ranges, min(len(heirs), 2*k))
	for i, heir := range heirs[:len(taken)] {
		gained := catalogue.Duty(k, heir, heirs).Minus(catalogue.Duty(k, heir, append(slices.Clone(heirs), table.Self())))
		left = left.Union(gained)
		sending.Go(func() {
			call, hangUp := d.callCatalogues(ctx, heir.Peer, callTimeout)
			defer hangUp()
			if d.index.Bequeath(gained, call) == nil {
				taken[i] = gained
			}
		})
	}
	sending.Wait()
	for _, ranges := range taken {
		left = left.Minus(ranges)
	}
	return d.index.Count(left)
}
