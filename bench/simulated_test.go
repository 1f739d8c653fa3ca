package bench

import (
	"context"
	"runtime/debug"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/ipfs/boxo/ipns"
	"github.com/ipfs/boxo/path"
	"github.com/ipfs/go-cid"
	kad "github.com/libp2p/go-libp2p-kad-dht"
)

// This file puts either side through the same trials, on QUIC hosts in virtual time.

const (
	idleTime  = 10 * time.Minute // Kademlia's period of refresh
	crawlTime = time.Hour        // the accelerated client's
	// settling lets both sides measure their links, which are new. It is also as long as
	// a connection manager may take to trim.
	settling = 30 * time.Second
	// aftermath is for the messages that a client still sends when it has returned.
	aftermath = time.Second
	// kuboQuorum is how many answers Kubo waits for when it resolves a name.
	kuboQuorum = 16
)

// rounds returns how often each member of a team makes each attempt.
func rounds() int {
	if *quick {
		return 2
	}
	return 4
}

// results are those of one client.
type results struct {
	provide, findable, first, all, name, cold sample
	// Among stallers, and practised once readers have met them all.
	stalledFirst, stalledAll, practised sample
	amongLiars, among20, among45        sample

	copies, provideBytes, lookupBytes float64 // of one attempt
	idleBytes, connections            float64 // of one member
}

// A trial is a side under test.
type trial struct {
	side
	ctx     context.Context
	teams   []team
	results *[ours + 1]results
	traffic *meter
	// trimmed says that there are more members than a connection manager keeps.
	trimmed bool
}

// simulate fills in the results of one side's clients.
func simulate(t *testing.T, size int, managed bool, build builder, into *[ours + 1]results) {
	defer debug.FreeOSMemory()
	// Collecting takes much of the time, and none of the virtual time.
	defer debug.SetGCPercent(debug.SetGCPercent(300))
	defer debug.SetMemoryLimit(debug.SetMemoryLimit(7 << 30))
	synctest.Test(t, func(t *testing.T) {
		traffic := new(meter)
		s := build(t, size, simulatedHosts(t, managed, traffic))
		tr := trial{side: s, ctx: t.Context(), teams: s.teams(), results: into, traffic: traffic, trimmed: managed && size > highWater}
		for _, step := range []func(){tr.undisturbed, tr.idle, tr.amongStallers, tr.amongLiars, tr.cold, tr.amongSybils} {
			time.Sleep(settling)
			step()
		}
	})
}

// each gives the teams their turns.
func (tr trial) each(turn func(team, *results)) {
	for _, tm := range tr.teams {
		turn(tm, &tr.results[tm.client])
	}
}

// inRounds has each team take a turn in each round. Its attempts are numbered from first.
// The connections that a round opens have lost their grace by the next.
func (tr trial) inRounds(turn func(tm team, r *results, first int)) {
	for round := range rounds() {
		if tr.each(func(tm team, r *results) { turn(tm, r, round*teamSize) }); tr.trimmed {
			time.Sleep(settling)
		}
	}
}

// bytes returns what the whole network sends for each attempt of a turn, in kB.
func (tr trial) bytes(turn func()) float64 {
	before := tr.traffic.sent.Load()
	turn()
	time.Sleep(aftermath)
	return float64(tr.traffic.sent.Load()-before) / 1000 / teamSize
}

// A series is blocks that no other step or team uses, so that none is found in a cache.
type series int

const (
	sought series = iota
	awaited
	withheld
)

func (tm team) block(s series, i int) cid.Cid {
	return block((int(s)*int(ours+1)+int(tm.client))<<20 + i)
}

// provide has a member announce its i-th block.
func (tm team) provide(ctx context.Context, i int, c cid.Cid) bool {
	return tm.routers[i%teamSize].Provide(ctx, c, true) == nil
}

// find has a member look for another's i-th block. Each turn, from 1, has another reader.
func (tm team) find(ctx context.Context, i, turn int, c cid.Cid, count int) bool {
	return finds(ctx, tm.routers[(i+1+(turn-1)%(teamSize-1))%teamSize], c, count)
}

// provideUntilFound does not wait for the call, which some clients end before the record
// has arrived, and others long after. Readers start one after another until one has it.
func (tm team) provideUntilFound(ctx context.Context, i int, c cid.Cid, work *sync.WaitGroup) bool {
	const first, next, most = 5 * time.Millisecond, linkDelay, 40
	work.Go(func() { tm.provide(ctx, i, c) })
	searching, found := context.WithCancel(ctx)
	defer found()
	for turn, pause := 1, first; turn <= most; turn, pause = turn+1, next {
		select {
		case <-searching.Done():
			return true
		case <-time.After(pause):
		}
		work.Go(func() {
			if tm.find(searching, i, turn, c, 1) {
				found()
			}
		})
	}
	return false
}

func (tm team) name(i int) string {
	return string(ipns.NameFromPeer(tm.hosts[i%teamSize].ID()).RoutingKey())
}

func (tm team) publish(ctx context.Context, i int) bool {
	h := tm.hosts[i]
	record := must(ipns.NewRecord(h.Peerstore().PrivKey(h.ID()), path.FromCid(block(i)), 1, time.Now().Add(time.Hour), time.Minute))
	return tm.routers[i].PutValue(ctx, tm.name(i), must(ipns.MarshalRecord(record))) == nil
}

func (tr trial) undisturbed() {
	ctx := tr.ctx
	// Even now a search may fail: the accelerated client writes to half of the servers, and reads from half.
	together := func(attempt func(i int) bool) sample { return measure(teamSize, teamSize, attempt) }
	tr.inRounds(func(tm team, r *results, first int) {
		before := tr.stored()
		r.provideBytes += tr.bytes(func() {
			r.provide.add(together(func(i int) bool { return tm.provide(ctx, i, tm.block(sought, first+i)) }).all("provide"))
		}) / float64(rounds())
		r.copies += float64(tr.stored()-before) / float64(teamSize*rounds())
		r.provideBytes += tr.traffic.awaitEcho() / float64(teamSize*rounds())
	})
	tr.inRounds(func(tm team, r *results, first int) {
		r.first.add(together(func(i int) bool { return tm.find(ctx, i, 1, tm.block(sought, first+i), 1) }))
	})
	tr.inRounds(func(tm team, r *results, first int) {
		r.lookupBytes += tr.bytes(func() {
			r.all.add(together(func(i int) bool { return tm.find(ctx, i, 2, tm.block(sought, first+i), 0) }))
		}) / float64(rounds())
	})
	tr.inRounds(func(tm team, r *results, first int) {
		var work sync.WaitGroup
		r.findable.add(together(func(i int) bool { return tm.provideUntilFound(ctx, i, tm.block(awaited, first+i), &work) }))
		work.Wait()
	})
	tr.each(func(tm team, _ *results) { together(func(i int) bool { return tm.publish(ctx, i) }).all("publish") })
	time.Sleep(settling)
	tr.inRounds(func(tm team, r *results, first int) {
		r.name.add(together(func(i int) bool {
			_, err := tm.routers[i].GetValue(ctx, tm.name(i+1+first/teamSize), kad.Quorum(kuboQuorum))
			return err == nil
		}))
	})
	tr.each(func(tm team, r *results) {
		for _, h := range tm.hosts {
			r.connections += float64(len(h.Network().Peers())) / teamSize
		}
	})
}

// idle adds a crawl's bytes, spread over the time until the next, to those of a client that crawls.
func (tr trial) idle() {
	if *quick {
		return
	}
	before := tr.traffic.sent.Load()
	time.Sleep(idleTime)
	upkeep := float64(tr.traffic.sent.Load()-before) / idleTime.Seconds() / float64(len(tr.hosts))
	tr.each(func(tm team, r *results) {
		if r.idleBytes = upkeep; tm.crawl != nil {
			r.idleBytes += tr.bytes(tm.crawl) * 1000 / crawlTime.Seconds()
		}
	})
}

func (tr trial) amongStallers() {
	tr.behave(stalling)
	time.Sleep(settling)
	search := func(count int, into func(*results) *sample) {
		var mu sync.Mutex
		var readers sync.WaitGroup
		tr.each(func(tm team, r *results) {
			for member := range teamSize {
				readers.Go(func() {
					s := tm.searchOthers(tr.ctx, member, count)
					mu.Lock()
					defer mu.Unlock()
					into(r).add(s)
				})
			}
		})
		readers.Wait()
	}
	search(1, func(r *results) *sample { return &r.stalledFirst })
	search(0, func(r *results) *sample { return &r.stalledAll })
	search(0, func(r *results) *sample { return &r.practised })
}

// searchOthers has a member look for half of its team's blocks, or as many as it can begin to in a minute.
// It looks for one at a time, since Kademlia has one stream to each peer, on which a second would queue.
func (tm team) searchOthers(ctx context.Context, member, count int) (s sample) {
	began := time.Now()
	for i := 1 - member%2; i < rounds()*teamSize && time.Since(began) < time.Minute; i += 2 {
		s.add(measure(1, 1, func(int) bool { return finds(ctx, tm.routers[member], tm.block(sought, i), count) }))
	}
	return s
}

// provideAndFind counts the records that a second member finds.
func (tr trial) provideAndFind(next func(tm team, i int) cid.Cid, into func(*results) *sample) {
	tr.each(func(tm team, r *results) {
		blocks := make([]cid.Cid, rounds()*teamSize)
		if tm.client == ours && !*quick { // whose share is to be known to a thousandth
			blocks = make([]cid.Cid, 250)
		}
		for i := range blocks {
			blocks[i] = next(tm, i)
		}
		measure(len(blocks), teamSize, func(i int) bool { return tm.provide(tr.ctx, i, blocks[i]) })
		time.Sleep(aftermath)
		*into(r) = measure(len(blocks), teamSize, func(i int) bool { return tm.find(tr.ctx, i, 1+i/teamSize, blocks[i], 1) })
	})
}

func (tr trial) amongLiars() {
	tr.behave(lying)
	time.Sleep(settling)
	tr.provideAndFind(func(tm team, i int) cid.Cid { return tm.block(withheld, i) }, func(r *results) *sample { return &r.amongLiars })
	tr.behave(honest)
}

func (tr trial) cold() {
	tr.each(func(tm team, r *results) {
		r.cold = measure(2*teamSize, 1, func(i int) bool {
			for _, conn := range tm.hosts[i%teamSize].Network().Conns() {
				_ = conn.Close()
			}
			return finds(tr.ctx, tm.routers[i%teamSize], tm.block(awaited, (i+1)%(2*teamSize)), 1)
		})
	})
}

func (tr trial) amongSybils() {
	next := besieged()
	siege := func(more int, into func(*results) *sample) {
		tr.addSybils(more)
		time.Sleep(settling)
		tr.each(func(tm team, _ *results) {
			if tm.crawl != nil { // the attackers can wait for that
				tm.crawl()
			}
		})
		tr.provideAndFind(func(team, int) cid.Cid { return next() }, into)
	}
	siege(20, func(r *results) *sample { return &r.among20 })
	siege(25, func(r *results) *sample { return &r.among45 })
}
