package catalogue

import (
	"errors"
	"slices"
	"testing"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/skipstone-net/skipstone/internal/base/ordered"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

// unfound counts the blocks that no owner shows.
func (c *citizen) unfound(blocks []Fingerprint) (n int) {
	for _, b := range blocks {
		if !slices.ContainsFunc(c.owners(b), func(o *citizen) bool { return o != c && o.shows(b, c) }) {
			n++
		}
	}
	return n
}

func (c *citizen) storedBytes() (n int) {
	c.check(c.store.Scan([]byte{0}, []byte{0xff}, func(k, v []byte) bool {
		n += len(k) + len(v)
		return true
	}))
	return n
}

// A skewed member has a clock of its own.
type skewed struct {
	*citizen
	by time.Duration
}

func (s *skewed) Now() time.Time { return s.now.Add(s.by) }

func (c *citizen) skew() *skewed {
	s := &skewed{citizen: c}
	var err error
	c.publisher, err = OpenPublisher(c.store, NewNotary(s), worldLifetime)
	c.check(err)
	return s
}

func TestALiarThatLacksEachHalfInTurnIsPaced(t *testing.T) {
	w := newWorld(t, 1, 3)
	p, liar := w.members[0], w.members[1]
	p.look()
	ticket, err := p.publisher.Provide(w.blocks(MaxRun), false)
	w.check(err)
	ticket.Close()
	halves := []Ranges{{{0, 1<<63 - 1}}, {{1 << 63, 1<<64 - 1}}}
	lies, sent := 0, 0
	for range 200 {
		visits, _, _ := p.publisher.Next()
		for _, v := range visits {
			reply, err := w.named(v.Owner).call(v.Request)
			if v.Owner == liar.cert.Peer {
				for _, s := range reply.Receipt.Standings {
					s.Lacks = halves[lies%2].Flat()
				}
				lies, sent = lies+1, sent+proto.Size(v.Request)
			}
			p.publisher.Done(v, reply, err)
		}
		if lies == 1 && len(visits) == 0 {
			w.now = w.now.Add(minPause) // its first lie counts as a refusal
		}
	}
	if lies > 10 {
		t.Fatalf("in one second the liar got %d visits and %d bytes", lies, sent)
	}
}

func TestARemovalWhileCutOffEndsNoOtherBlock(t *testing.T) {
	w := newWorld(t, 2, 3)
	p := w.members[0]
	var kept, gone []Fingerprint
	for range 40 {
		blocks := w.blocks(smallRun)
		p.provide(blocks, false)
		kept, gone = append(kept, blocks[1]), append(gone, blocks[0])
	}
	w.members[1].down, w.members[2].down = true, true
	w.check(p.publisher.Withdraw(gone))
	p.pass(2 * time.Minute)
	w.members[1].down, w.members[2].down = false, false
	w.now = w.now.Add(maxPause)
	for round := 1; ; round++ {
		visits, _, _ := p.publisher.Next()
		if len(visits) == 0 {
			break
		}
		for _, v := range visits {
			reply, err := w.named(v.Owner).call(v.Request)
			p.publisher.Done(v, reply, err)
		}
		if n := p.unfound(kept); n > 0 {
			t.Errorf("after visit %d, no owner shows the live blocks of %d runs of %d", round, n, len(kept))
		}
	}
}

func TestARunSignedByAFastClockBlocksNothingOnceThatIsRight(t *testing.T) {
	w := newWorld(t, 3, 3)
	p := w.members[0]
	clock := p.skew()
	blocks := w.blocks(100)
	p.provide(blocks, false)
	clock.by = 6 * time.Hour
	w.check(p.publisher.Withdraw(blocks[:1]))
	p.pass(time.Minute)
	clock.by = 0
	for i := range 3 {
		p.pass(10 * time.Minute)
		if failed := p.provide(w.blocks(5), false); failed > 0 {
			t.Errorf("%d0 minutes after the clock is right, %d of 5 new blocks reach no owner", i+1, failed)
		}
		p.publisher.mu.Lock()
		w.check(p.publisher.signLease(nil)) // as Abandon does
		p.publisher.mu.Unlock()
	}
	p.pass(10 * time.Minute)
	if n := p.unfound(blocks[1:]); n > 0 {
		t.Errorf("%d of 99 live blocks are not found", n)
	}
	p.want(false, "withdrawn", blocks[0])
}

func TestAWithdrawalByASlowClockTakesEffectOnceThatIsRight(t *testing.T) {
	w := newWorld(t, 4, 3)
	p := w.members[0]
	clock := p.skew()
	blocks := w.blocks(100)
	p.provide(blocks, false)
	clock.by = -10 * time.Minute
	w.check(p.publisher.Withdraw(blocks[:1]))
	p.pass(2 * time.Minute)
	clock.by = 0
	p.pass(6 * time.Hour)
	p.want(false, "six hours after the clock is right", blocks[0])
}

func TestRangesWithoutBlocksTakeNoFreeRoom(t *testing.T) {
	w := newWorld(t, 5, 3)
	p, owner := w.members[0], w.members[1]
	blocks := w.blocks(MaxRun)
	_, err := p.publisher.Provide(blocks, false)
	w.check(err)
	slices.SortFunc(blocks, compareFingerprints)
	parcel := p.whole()
	put := func(ranges Ranges) {
		_, err := owner.index.Accept(owner.duty(), &pb.Put{Parcel: parcel, Ranges: ranges.Flat()})
		w.check(err)
	}
	put(Ranges{{blocks[0].Position(), blocks[0].Position()}})
	for pass := range uint64(3) {
		for leaf := 0; leaf < MaxRun/leafSize; leaf += maxRanges {
			var ranges Ranges
			for i := range maxRanges {
				at := blocks[(leaf+i)*leafSize].Position() + 2 + 2*pass
				ranges = append(ranges, Range{at, at})
			}
			put(ranges)
		}
		if _, charged := owner.index.Size(); owner.storedBytes() > 10*int(charged) {
			t.Errorf("pass %d: the owner stores %d bytes, and charges %d", pass, owner.storedBytes(), charged)
		}
	}
}

func TestAHostilePublisherCannotStopAHandover(t *testing.T) {
	w := newWorld(t, 6, 4)
	hostile, honest, leaver, heir := w.members[0], w.members[1], w.members[2], w.members[3]
	for range 2 { // two runs with one number, each valid by itself
		tree, s := plant(listOf(w.blocks(1))), &pb.Statement{Number: uint64(w.now.UnixMicro()), Expires: w.now.Add(time.Hour).UnixMilli()}
		w.check(NewNotary(hostile).sign(runKind, s, tree))
		run := &pb.Excerpt{Statement: s, Slices: []*pb.Slice{tree.cut(0, 1)}}
		_, err := leaver.index.Accept(everywhere, putOf(&pb.Parcel{Publisher: []byte(hostile.cert.Peer), Runs: []*pb.Excerpt{run}}).GetPut())
		w.check(err)
	}
	blocks := w.blocks(1)
	_, err := honest.publisher.Provide(blocks, false)
	w.check(err)
	_, err = leaver.index.Accept(everywhere, putOf(honest.whole()).GetPut())
	w.check(err)
	err = leaver.index.Bequeath(everywhere, func(request *pb.CatalogueRequest) (*pb.CatalogueReply, error) {
		return heir.index.Serve(everywhere, request, false)
	})
	if !heir.shows(blocks[0], honest) {
		t.Fatalf("the heir lacks an honest publisher's block: %v", err)
	}
}

func TestAnOwnerThatHasMissedARenewalIsServedByANeighbour(t *testing.T) {
	w := newWorld(t, 7, 3)
	p, late, neighbour := w.members[0], w.members[1], w.members[2]
	blocks := w.blocks(100)
	p.provide(blocks, false)
	w.check(late.index.CatchUp(neighbour.cert.Peer, late.duty(), neighbour.call))
	p.pass(40 * time.Hour)
	late.down = true
	p.provide(blocks, false)
	p.pass(9 * time.Hour) // and the publisher stops
	late.down = false
	late.restart()
	w.check(late.index.CatchUp(neighbour.cert.Peer, late.duty(), neighbour.call))
	if !neighbour.shows(blocks[0], p) {
		t.Fatal("the neighbour lacks it")
	}
	p.want(true, "after reading an honest neighbour's news", blocks...)
}

func TestARestoredOwnerAmongLiarsIsServedByTheNextLease(t *testing.T) {
	w := newWorld(t, 8, 3)
	p, owner := w.members[0], w.members[1]
	old, recent := w.blocks(100), w.blocks(100)
	p.provide(old, false)
	var backup ordered.Batch
	w.check(owner.store.Scan([]byte{0}, []byte{0xff}, func(k, v []byte) bool {
		backup.Put(slices.Clone(k), slices.Clone(v))
		return true
	}))
	p.pass(time.Hour)
	p.provide(recent, false)
	owner.store = new(ordered.Memory)
	w.check(owner.store.Write(&backup))
	owner.restart()
	for range 3 {
		p.pass(time.Hour)
		p.provide(slices.Concat(old, recent), false)
	}
	p.want(true, "after three renewals", recent...)
}

func TestAPublisherThatWasEmptySeesNewDuties(t *testing.T) {
	w := newWorld(t, 9, 24)
	p := w.members[0]
	p.provide(w.blocks(2000), false)
	w.check(p.publisher.WithdrawAll())
	p.pass(50 * time.Hour)
	if !p.publisher.Empty() {
		t.Fatal("it is not empty")
	}
	w.members = w.members[:8]
	blocks := w.blocks(200)
	failed := p.provide(blocks, false)
	p.pass(time.Hour)
	census, _ := p.publisher.Census()
	if n := p.unfound(blocks); n > 0 {
		t.Errorf("no owner shows %d of 200 blocks; the call has reported %d, and the census is %+v", n, failed, census)
	}
	p.want(true, "an hour later", blocks...)
}

func TestAReceiptFitsAMessage(t *testing.T) {
	w := newWorld(t, 10, 3)
	p, owner := w.members[0], w.members[1]
	put := &pb.Put{Parcel: &pb.Parcel{Publisher: []byte(p.cert.Peer)}, Ranges: everywhere.Flat()}
	for i := range maxOffered {
		block := w.blocks(1)
		tree, s := plant(listOf(block)), &pb.Statement{Number: uint64(w.now.UnixMicro()) + uint64(i), Expires: w.now.Add(time.Hour).UnixMilli()}
		w.check(NewNotary(p).sign(runKind, s, tree))
		id, at := NewNotary(p).idOf(s), block[0].Position()
		put.Offered = append(put.Offered, id[:]...)
		var bits Ranges // in which a liar passes the run on
		for j := range uint64(maxRanges) {
			bits = append(bits, Range{at + 2*j, at + 2*j})
		}
		run := &pb.Excerpt{Statement: s, Slices: []*pb.Slice{tree.cut(0, 1)}}
		_, err := owner.index.Accept(everywhere, &pb.Put{Parcel: &pb.Parcel{Publisher: put.Parcel.Publisher, Runs: []*pb.Excerpt{run}}, Ranges: bits.Flat()})
		w.check(err)
	}
	receipt, err := owner.index.Accept(everywhere, put)
	if size := proto.Size(receipt); err != nil || size > MaxMessage {
		t.Fatal(errors.Join(err, errors.New("a receipt is too large")), size)
	}
}

func TestALostCatalogueBringsNoWithdrawnBlockBack(t *testing.T) {
	w := newWorld(t, 11, 3)
	p, owner := w.members[0], w.members[1]
	gone := w.blocks(10)
	p.provide(gone, false)
	replay := p.whole()
	w.check(p.publisher.Withdraw(gone))
	p.pass(time.Hour)
	p.want(false, "withdrawn", gone...)
	p.store = new(ordered.Memory)
	p.restart()
	blocks := w.blocks(10)
	p.provide(blocks, false)
	p.pass(time.Hour)
	p.provide(blocks, false)
	_, _ = owner.call(putOf(replay))
	p.want(false, "after a replay", gone...)
}

func TestACancelledProvideOfARootKeepsWhatWasAnnounced(t *testing.T) {
	w := newWorld(t, 23, 3)
	p, full, roomy := w.members[0], w.members[1], w.members[2]
	full.room.Each = 1
	full.restart()
	blocks := w.blocks(100)
	if p.provide(blocks, false) > 0 || !roomy.shows(blocks[0], p) {
		t.Fatal("it is not announced")
	}
	ticket, err := p.publisher.Provide(blocks[:1], true)
	w.check(err)
	w.check(ticket.Abandon()) // the caller's context has ended
	ticket.Close()
	p.pass(5 * time.Minute)
	if !roomy.shows(blocks[0], p) {
		t.Fatal("a block that was announced five minutes ago, and never withdrawn, is gone")
	}
}

func TestProvidingAgainAfterALongSleepSucceedsOnlyWithAHolder(t *testing.T) {
	w := newWorld(t, 24, 3)
	p, blocks := w.members[0], w.blocks(100)
	p.provide(blocks, false)
	w.now = w.now.Add(worldLifetime + time.Hour)
	w.members[1].pass(time.Second) // the owners tidy
	ticket, err := p.publisher.Provide(blocks, false)
	w.check(err)
	defer ticket.Close()
	for over := false; !over; over, _ = ticket.Over() {
		visits, _, _ := p.publisher.Next()
		if len(visits) == 0 {
			t.Fatal("nothing is due")
		}
		for _, v := range visits {
			reply, err := w.named(v.Owner).call(v.Request)
			p.publisher.Done(v, reply, err)
		}
	}
	if o, n := ticket.Outcomes()[0], p.unfound(blocks); o.Held > 0 && n > 0 {
		t.Fatalf("the call returns %+v, and no owner holds %d of 100 blocks", o.Receipts, n)
	}
}

// One owner has no room for the heir until the run has ended, and the others are silent.
func TestAFullOwnerAmongSilentOnesDoesNotHoldAWithdrawalUp(t *testing.T) {
	w := newWorld(t, 25, 3)
	p, owner, blocks := w.members[0], w.members[1], w.blocks(500)
	owner.room.Each, w.members[2].down = 16<<10, true
	owner.restart()
	p.provide(blocks, false)
	w.check(p.publisher.Withdraw(blocks[:1]))
	p.pass(2 * time.Minute)
	p.want(false, "withdrawn", blocks[0])
	p.want(true, "kept", blocks[1])
}

func TestEveryOwnerIsToldOfNewAddresses(t *testing.T) {
	w := newWorld(t, 9, 12)
	p, block := w.members[0], w.blocks(1)[0]
	p.provide([]Fingerprint{block}, false)
	p.addresses = &cert.Addresses{Seq: 1}
	p.pass(time.Minute)
	for _, owner := range w.owners(block) {
		if got := owner.index.account(p.cert.Peer).contact.Addresses; got != p.addresses {
			t.Errorf("owner %s has the addresses %v", string(owner.cert.Peer), got)
		}
	}
}
