package catalogue

import (
	"crypto/sha256"
	"slices"
	"testing"
	"time"

	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

// wantEverySearch has all owners answer honestly.
func (c *citizen) wantEverySearch(block Fingerprint) {
	c.Helper()
	missed := 0
	for range 100 {
		search := NewNotary(c).NewSearch(block, 0, nil)
		var found bool
		for queries := search.Next(); len(queries) > 0; queries = search.Next() {
			for _, q := range queries {
				for _, owner := range c.owners(block) {
					answer, _ := owner.index.Answer(q.Key, q.Payload)
					search.Take(q.Place, owner.cert, answer)
				}
			}
		}
		for _, provider := range search.Drain() {
			found = found || provider.Peer == c.cert.Peer
		}
		if !found {
			missed++
		}
	}
	if missed > 0 {
		c.Fatalf("%d of 100 searches miss the honest provider, although all owners are honest", missed)
	}
}

func TestReviewALeaseWithAFloorHidesNobody(t *testing.T) {
	w := newWorld(t, 21, 3)
	honest, hostile, block := w.members[0], w.members[1], w.blocks(1)
	honest.provide(block, false)
	honest.wantEverySearch(block[0])

	n, now := NewNotary(hostile), uint64(w.now.UnixMicro())
	tree, run := plant(listOf(block)), &pb.Statement{Number: now - 1, Expires: w.now.UnixMilli()}
	w.check(n.sign(runKind, run, tree))
	id := n.idOf(run)
	ids := &branch{count: 1, to: 1, floor: 1, list: id[:]}
	ids.climb(nil)
	l := &pb.Statement{Number: now, Expires: w.now.Add(time.Hour).UnixMilli()}
	w.check(n.sign(leaseKind, l, ids))
	for _, owner := range w.members {
		_, _ = owner.call(putOf(&pb.Parcel{
			Publisher: []byte(hostile.cert.Peer),
			Lease:     &pb.Excerpt{Statement: l, Slices: []*pb.Slice{ids.cut(0, 1)}},
			Runs:      []*pb.Excerpt{{Statement: run, Slices: []*pb.Slice{tree.cut(0, 1)}}},
		}))
	}
	honest.wantEverySearch(block[0])
}

func TestReviewLeavesThatDoNotJoinHideNobody(t *testing.T) {
	w := newWorld(t, 22, 3)
	honest, hostile, block := w.members[0], w.members[1], w.blocks(1)
	honest.provide(block, false)

	at := block[0].Position()
	var first list // it ends at the block's position
	for i := range uint64(leafSize) {
		first = append(append(first, bigEndian(at-leafSize+1+i)...), 0, 0)
	}
	second := list(block[0][:])
	left := sha256.Sum256(slices.Concat([]byte{0}, bigEndian(0), first))
	right := sha256.Sum256(slices.Concat([]byte{0}, bigEndian(at-1), second)) // the true floor is at
	root := sha256.Sum256(slices.Concat([]byte{1}, left[:], right[:]))
	run := &pb.Statement{Number: uint64(w.now.UnixMicro()), Expires: w.now.Add(time.Hour).UnixMilli(), Count: leafSize + 1, Root: root[:]}
	run.Signature, _ = hostile.Sign(NewNotary(hostile).signedBytes(runKind, run))
	for _, owner := range w.members {
		_, _ = owner.call(putOf(&pb.Parcel{Publisher: []byte(hostile.cert.Peer), Runs: []*pb.Excerpt{{Statement: run, Slices: []*pb.Slice{
			{Fingerprints: first, Edges: right[:]}, {Leaf: 1, Floor: at - 1, Fingerprints: second, Edges: left[:]},
		}}}}))
	}
	honest.wantEverySearch(block[0])
}

func TestReviewACancelledProvideOfARootKeepsWhatWasAnnounced(t *testing.T) {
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

func TestReviewProvidingAgainAfterALongSleepSucceedsOnlyWithAHolder(t *testing.T) {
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
