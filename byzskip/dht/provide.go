package dht

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/multiformats/go-multihash"

	"github.com/skipstone-net/skipstone/internal/base/clock"
	"github.com/skipstone-net/skipstone/internal/protocol/catalogue"
)

// This file is the calls that announce and withdraw blocks.

// Provide announces that this peer has a block, under its multihash, for the lifetime from now.
// It returns nil once another owner has stored that, and goes on trying the rest: see
// [OnReceipts] and [DHT.Shortfall]. Without announce it does nothing.
func (d *DHT) Provide(ctx context.Context, c cid.Cid, announce bool) error {
	if !c.Defined() {
		return errors.New("cannot provide an undefined CID")
	}
	if !announce {
		return nil
	}
	err := d.ProvideRoots(ctx, []multihash.Multihash{c.Hash()})
	if _, partial := errors.AsType[*PartialError](err); !partial {
		return err
	}
	if errors.Is(err, ErrNoRoom) {
		return fmt.Errorf("%w: %w", ErrNotStored, ErrNoRoom)
	}
	return fmt.Errorf("%w: its owners are silent, need an upgrade or disagree with this machine's clock; try again", ErrNotStored)
}

// A PartialError says which of the keys given to [DHT.ProvideMany] reached no
// owner. The others need not be given again. It wraps [ErrNotStored].
type PartialError struct {
	Failed []multihash.Multihash
	// NoRoom are those of Failed for which it also wraps [ErrNoRoom].
	NoRoom []multihash.Multihash
}

// Error implements error.
func (e *PartialError) Error() string {
	if len(e.NoRoom) > 0 {
		return fmt.Sprintf("%v for %d keys, and for %d of them %v", ErrNotStored, len(e.Failed), len(e.NoRoom), ErrNoRoom)
	}
	return fmt.Sprintf("%v for %d keys: their owners are silent or have no room; try again", ErrNotStored, len(e.Failed))
}

// Unwrap returns [ErrNotStored].
func (e *PartialError) Unwrap() error { return ErrNotStored }

// Is reports whether target is [ErrNoRoom], and applies.
func (e *PartialError) Is(target error) bool { return target == ErrNoRoom && len(e.NoRoom) > 0 }

// ProvideMany is [DHT.Provide] for many blocks. Each owner is sent about ten bytes for each of its
// blocks that is new, and nothing for one that is announced already. Large batches cost least.
// If some fail, the error is a [*PartialError].
func (d *DHT) ProvideMany(ctx context.Context, hashes []multihash.Multihash) error {
	return d.provide(ctx, hashes, false)
}

// ProvideRoots is [DHT.ProvideMany] for blocks that go before the node's others where room runs out,
// as those of [DHT.Provide] do.
func (d *DHT) ProvideRoots(ctx context.Context, hashes []multihash.Multihash) error {
	err := d.provide(ctx, hashes, true)
	if partial, ok := errors.AsType[*PartialError](err); ok && len(partial.NoRoom) == len(partial.Failed) {
		return d.provide(ctx, partial.NoRoom, true) // they may have been on their way among other blocks
	}
	return err
}

func fingerprintsOf(hashes []multihash.Multihash) []catalogue.Fingerprint {
	blocks := make([]catalogue.Fingerprint, len(hashes))
	for i, h := range hashes {
		blocks[i] = catalogue.FingerprintOf(h)
	}
	return blocks
}

func (d *DHT) provide(ctx context.Context, hashes []multihash.Multihash, roots bool) error {
	if d.indirect() {
		return errIndirect
	}
	if err := errors.Join(d.node.Wait(ctx), ctx.Err()); err != nil { // so as to sign by the right clock
		return fmt.Errorf("%w: %w", ErrNotStored, err)
	}
	began, signedAt := time.Now(), d.node.Now()
	blocks := fingerprintsOf(hashes)
	outcomes, err := d.announce(ctx, blocks, roots)
	if err != nil {
		return fmt.Errorf("%w: %w", ErrNotStored, err)
	}
	failed := map[catalogue.Fingerprint]bool{} // and whether for want of room
	for _, o := range outcomes {
		if o.Held > 0 {
			report(ctx, o.Receipts, o.Len())
			continue
		}
		for i := range o.Len() {
			failed[o.Block(i)] = o.NoRoom
		}
	}
	if len(failed) == 0 {
		return nil
	}
	if err := errors.Join(ctx.Err(), d.work.Err()); err != nil {
		return fmt.Errorf("%w: %w", ErrNotStored, err)
	}
	partial := new(PartialError)
	for i, block := range blocks {
		noRoom, ok := failed[block]
		if ok {
			partial.Failed = append(partial.Failed, hashes[i])
			delete(failed, block)
		}
		if noRoom {
			partial.NoRoom = append(partial.NoRoom, hashes[i])
		}
	}
	if d.clockHasStepped(began, signedAt) {
		return d.provide(ctx, partial.Failed, roots)
	}
	return partial
}

// announce returns what has come of some blocks once there is no more to wait for, or ctx has ended.
func (d *DHT) announce(ctx context.Context, blocks []catalogue.Fingerprint, roots bool) ([]catalogue.Outcome, error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(d.work, cancel)()
	d.lookAround()
	ticket, err := d.publisher.Provide(blocks, roots)
	if err != nil {
		return nil, err
	}
	defer d.stir()
	defer ticket.Close()
	d.stir()
	for {
		stirred := d.stirred()
		over, wait := ticket.Over()
		if over || !clock.SleepOr(ctx, wait, stirred) {
			return ticket.Outcomes(), ticket.Abandon()
		}
	}
}

// Withdraw ends the announcements of blocks. It returns once that is on disk, and needs no network.
// The owners are told within two minutes.
func (d *DHT) Withdraw(hashes []multihash.Multihash) error {
	defer d.stir()
	return d.publisher.Withdraw(fingerprintsOf(hashes))
}

// WithdrawAll is [DHT.Withdraw] for every block.
func (d *DHT) WithdrawAll() error {
	defer d.stir()
	return d.publisher.WithdrawAll()
}

// Announcements counts the blocks that the node has provided, and that have not ended.
type Announcements struct {
	Blocks int
	// Waiting are those that no other owner holds yet, and NoRoom those that none holds for want of room.
	// Both are tried again, also after a restart.
	Waiting, NoRoom int
	// TooOld are owners and neighbours whose release takes no announcements.
	TooOld []peer.ID
	// Err says why the database cannot be written.
	Err error `json:"-"`
}

// Announcements asks nobody.
func (d *DHT) Announcements() Announcements {
	c, tooOld := d.publisher.Census()
	return Announcements{c.Blocks, c.Missing - c.NoRoom, c.NoRoom, d.withOldNeighbours(tooOld), d.db.failure()}
}
