package catalogue

import (
	"cmp"
	"math"
	"slices"

	"google.golang.org/protobuf/proto"

	"github.com/skipstone-net/skipstone/internal/base/ordered"
	"github.com/skipstone-net/skipstone/internal/protocol/catalogue/internal/stored"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/records"
	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

// This file changes one account of an index.

// What a run takes of its publisher's room is about what it takes on disk. It depends only on
// what is held, and not on how it came, or others could inflate it by bringing it in bits.
const (
	bytesPerBlock = 24
	bytesPerRun   = 256
	// bytesPerTree is for the leaves and hashes at the ends of the slices of a run that has several leaves.
	bytesPerTree = 1024
)

func costOf(run *pb.Statement, blocks int64) int64 {
	switch {
	case blocks == 0:
		return 0
	case run.Count > leafSize:
		return bytesPerRun + bytesPerTree + bytesPerBlock*blocks
	}
	return bytesPerRun + bytesPerBlock*blocks
}

// An edit is a draft of an account, and the writes that go with it. The index follows only once the
// database has taken those, so that it never drifts from what that holds. It needs x.writing held.
type edit struct {
	*account
	index *Index
	old   *account // nil for a new account
	batch ordered.Batch
	// logged is the time of its last change that is not committed, or zero.
	logged uint64
}

func (x *Index) edit(a *account) *edit {
	draft := *a
	draft.Account = proto.CloneOf(a.Account)
	return &edit{account: &draft, index: x, old: a}
}

// editFor has the best certificate and the newest addresses of a publisher, who may be new.
func (x *Index) editFor(contact cert.Contact) *edit {
	known := x.account(contact.Peer)
	if known == nil {
		fresh := &stored.Account{Epoch: x.notary.member.Uint64() | 1, Due: math.MaxInt64}
		return &edit{account: &account{Account: fresh, number: x.lastAccount + 1, contact: contact}, index: x}
	}
	e := x.edit(known)
	e.contact = records.Best(x.notary.member, known.contact, contact)
	return e
}

// commit leaves the edit ready for further changes, unless it fails.
func (e *edit) commit() error {
	x := e.index
	if e.contact.Certificate != nil {
		e.Contact = x.notary.member.SealContact(e.contact)
	}
	lastAccount, lastChange := max(x.lastAccount, e.number), max(x.lastChange, e.logged)
	save(&e.batch, accounts.key(varint(e.number)), e.Account)
	e.batch.Put(changes.key(), append(bigEndian(lastAccount), bigEndian(lastChange)...))
	if err := x.db.Write(&e.batch); err != nil {
		return err
	}
	x.replace(e.old, e.account)
	x.mu.Lock()
	x.lastAccount, x.lastChange = lastAccount, lastChange
	if e.old == nil && e.Blocks > 0 || e.old != nil && e.old.Blocks != e.Blocks {
		x.reshapings++
	}
	x.mu.Unlock()
	*e = *x.edit(e.account)
	return nil
}

// relog moves something to the end of the log that neighbours read. Its times go on from
// the clock's, so that they also grow across the loss of a database.
func (e *edit) relog(before uint64, what []byte) uint64 {
	e.logged = max(e.logged+1, e.index.lastChange+1, uint64(e.index.notary.member.Now().UnixMicro()))
	e.batch.Delete(changes.key(bigEndian(before)))
	e.batch.Put(changes.key(bigEndian(e.logged)), what)
	return e.logged
}

func (e *edit) setLease(l *lease) {
	if e.lease != nil && l.Since > e.lease.Since {
		e.Floor = max(e.Floor, min(e.lease.Number, l.Since))
	}
	for id := range slices.Chunk(e.Lapsed, fingerprintSize) {
		if _, listed := l.tree.list.find(Fingerprint(id)); listed {
			e.Lapsed = nil
			e.index.revived.Store(true)
		}
	}
	e.lease, e.Due = l, 0
	e.Logged = e.relog(e.Logged, varint(e.number))
	save(&e.batch, leases.key(varint(e.number)), l.whole())
}

// recount books another number of blocks for a holding.
func (e *edit) recount(h *holding, blocks int64) {
	more := costOf(h.Statement, blocks) - costOf(h.Statement, h.Blocks)
	e.Blocks += blocks - h.Blocks
	e.Bytes += more
	if !h.Statement.First {
		e.Yielding += more
	}
	h.Blocks = blocks
}

// batchPerBlock is about how many bytes a block adds to a batch, with its share of leaves and hashes.
const batchPerBlock = 28

// A gain is the ranges that a branch adds to a holding.
type gain struct {
	*branch
	ranges Ranges
	// leaves counts those that are new to it.
	leaves int64
}

// extend stores what has been gained of a run, whose holding is nil if it is new.
func (e *edit) extend(h *holding, run *pb.Statement, id Fingerprint, gains []gain) {
	if h == nil {
		e.LastRun++
		e.Runs++
		e.Due = min(e.Due, e.lease.expiry(run, id))
		h = &holding{&stored.Holding{Statement: run}, shelfmark{e.number, e.LastRun}, id}
		e.batch.Put(runIDs.key(varint(e.number), id[:]), h.mark.bytes())
	}
	covered, entry := h.covered(), entries.key(make([]byte, entryPrefix), h.mark.bytes())
	var blocks int
	for _, g := range gains {
		blocks += g.list.count(g.ranges)
	}
	e.batch.Grow(blocks*batchPerBlock + bytesPerTree)
	for _, g := range gains {
		shelve(&e.batch, h.mark, g.branch, g.ranges)
		for _, r := range g.ranges {
			for f := range slices.Chunk(g.list.within(r), fingerprintSize) {
				copy(entry[1:], f[:entryPrefix])
				e.batch.Put(entry, nil)
			}
		}
		covered, h.Leaves = covered.Union(g.ranges), h.Leaves+g.leaves
	}
	e.recount(h, h.Blocks+int64(blocks))
	h.Covered, h.Logged = covered.Flat(), e.relog(h.Logged, h.mark.bytes())
	save(&e.batch, holdings.key(h.mark.bytes()), h.Holding)
}

// cut deletes what a holding has beyond some ranges, and all of it if no block is left. It commits.
func (e *edit) cut(h *holding, keep Ranges) error {
	const sharing = 1<<(64-8*entryPrefix) - 1 // positions that differ only in these bits share an entry
	keep = h.covered().intersect(keep)
	db, entry := e.index.db, entries.key(make([]byte, entryPrefix), h.mark.bytes())
	var kept int64
	h.Leaves = 0
	err := db.eachLeaf(h.mark, everywhere[0], func(leaf storedLeaf) bool {
		if leaf.neededFor(keep) {
			h.Leaves++
		}
		for i := range leaf.list.len() {
			position := leaf.list.position(i)
			if keep.has(position) {
				kept++
			} else if !keep.meets(Range{position &^ sharing, position | sharing}) {
				copy(entry[1:], leaf.list.part(i, i+1)[:entryPrefix])
				e.batch.Delete(entry)
			}
		}
		return true
	})
	if err != nil {
		return err
	}
	e.recount(h, kept)
	h.Covered = keep.Flat()
	save(&e.batch, holdings.key(h.mark.bytes()), h.Holding)
	if kept == 0 {
		keep = nil
		e.Runs--
		e.batch.Delete(holdings.key(h.mark.bytes()))
		e.batch.Delete(runIDs.key(varint(e.number), h.id[:]))
		e.batch.Delete(changes.key(bigEndian(h.Logged)))
	}
	if err := db.unshelve(&e.batch, h.mark, keep); err != nil {
		return err
	}
	return e.commit()
}

// lose is cut for what the publisher still takes us to hold. The next receipt tells it.
func (e *edit) lose(h *holding, keep Ranges) error {
	e.Epoch += 2 // and so stays odd, unlike that of no account
	return e.cut(h, keep)
}

// room returns how many more bytes the publisher may have here.
func (e *edit) room() int64 { return e.roomWithout(0) }

// roomWithout is room if the account had so many bytes less.
func (e *edit) roomWithout(bytes int64) int64 {
	_, others := e.index.Size()
	if e.old != nil {
		others -= e.old.Bytes
	}
	return e.index.room.Left(e.Bytes-bytes, others+e.Bytes-bytes)
}

// makeRoom reports whether so many more bytes fit. For roots and pins it drops the publisher's
// other runs, the smallest first, if that is enough.
func (e *edit) makeRoom(bytes int64, first bool) (bool, error) {
	if bytes <= e.room() {
		return true, nil
	}
	if !first || bytes > e.roomWithout(e.Yielding) {
		return false, nil
	}
	if err := e.commit(); err != nil {
		return false, err
	}
	all, err := e.index.holdingsOf(e.account)
	if err != nil {
		return false, err
	}
	all = slices.DeleteFunc(all, func(h *holding) bool { return h.Statement.First })
	slices.SortStableFunc(all, func(a, b *holding) int { return cmp.Compare(a.Blocks, b.Blocks) })
	for ; len(all) > 0 && bytes > e.room() && err == nil; all = all[1:] {
		err = e.lose(all[0], nil)
	}
	return bytes <= e.room(), err
}
