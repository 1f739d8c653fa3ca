package names

import (
	"context"
	"errors"
	"fmt"
	"math"
	"slices"
	"time"

	"github.com/ipfs/boxo/ipns"
	"github.com/ipfs/boxo/namesys"
	"github.com/ipfs/boxo/path"
	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/routing"

	"github.com/skipstone-net/skipstone/byzskip/dht"
	"github.com/skipstone-net/skipstone/internal/base/clock"
)

// A System is a name system whose names are kept, and whose user may publish from a
// repo that is behind the network.
type System struct {
	namesys.NameSystem
	Keeper *Keeper
}

// Publish implements [namesys.Publisher]. Unless it is given a sequence number, it
// takes one that supersedes the network's record.
func (s System) Publish(ctx context.Context, key crypto.PrivKey, value path.Path, options ...namesys.PublishOption) error {
	name := nameOf(key)
	done, err := s.Keeper.turn(ctx, name)
	if err != nil {
		return err
	}
	defer done()
	err = s.supersede(ctx, key, value, options)
	if errors.Is(err, namesys.ErrInvalidSequence) {
		return err
	}
	s.Keeper.owed.Delete(name)
	if !errors.Is(err, dht.ErrSuperseded) {
		s.Keeper.noteBehind(name, nil)
	}
	if chosen := namesys.ProcessPublishOptions(options); err != nil && chosen.Sequence == nil {
		s.Keeper.owed.Store(name, debt{chosen.EOL, func(ctx context.Context) error { return s.supersede(ctx, key, value, options) }})
	}
	s.Keeper.ended(name, err)
	if errors.Is(err, dht.ErrSuperseded) || err == nil {
		return err
	}
	return fmt.Errorf("%w (it will be retried: see `ipfs skipstone status`)", err)
}

// supersede needs the name's turn.
func (s System) supersede(ctx context.Context, key crypto.PrivKey, value path.Path, options []namesys.PublishOption) error {
	err := s.NameSystem.Publish(ctx, key, value, options...)
	if !errors.Is(err, dht.ErrSuperseded) && !errors.Is(err, namesys.ErrInvalidSequence) {
		return err
	}
	switch next, readErr := s.next(ctx, nameOf(key)); {
	case readErr != nil:
		return fmt.Errorf("%w, and the number to give is unknown: %w", err, readErr)
	case namesys.ProcessPublishOptions(options).Sequence != nil:
		return fmt.Errorf("%w: run `ipfs name publish` with --sequence %d, or without --sequence", err, next)
	default:
		return s.NameSystem.Publish(ctx, key, value, append(slices.Clip(options), namesys.PublishWithSequence(next))...)
	}
}

// next returns the sequence number after the network's and the repo's, expired or not.
func (s System) next(ctx context.Context, name ipns.Name) (uint64, error) {
	theirs, err := s.Keeper.Network.GetValue(ctx, string(name.RoutingKey()), routing.Expired)
	if err != nil && !errors.Is(err, routing.ErrNotFound) {
		return 0, err
	}
	ours, _ := s.Keeper.Published.Get(ctx, namesys.IpnsDsKey(name)) // there may be none
	var highest uint64
	for _, raw := range [][]byte{theirs, ours} {
		if record, err := ipns.UnmarshalRecord(raw); err == nil {
			sequence, _ := record.Sequence()
			highest = max(highest, sequence)
		}
	}
	if highest == math.MaxUint64 {
		return 0, errors.New("the highest that there is has been used")
	}
	return highest + 1, nil
}

// A debt is a user's publish that has failed. Unlike a record that is only kept, it
// goes above whatever the network turns out to have.
type debt struct {
	expires time.Time
	publish func(context.Context) error
}

// pay reports whether there was a debt.
func (k *Keeper) pay(ctx context.Context, name ipns.Name) (owed bool, err error) {
	done, err := k.turn(ctx, name)
	if err != nil {
		return true, err
	}
	defer done()
	entry, _ := k.owed.LoadAndDelete(name)
	d, owed := entry.(debt)
	if !owed || time.Now().After(d.expires) {
		return false, nil
	}
	err = d.publish(ctx)
	if err != nil {
		k.owed.Store(name, d)
	}
	return true, err
}

// ended leaves a name that could not be published to [Keeper.Run].
func (k *Keeper) ended(name ipns.Name, err error) {
	k.note(name, err)
	if err != nil {
		clock.Nudge(k.wake)
	}
}

// Renewing returns the system for boxo's republisher. That skips all further keys at its
// first error, so it gets none. Nor may it take a name back from a newer record.
func (s System) Renewing() namesys.NameSystem { return renewing(s) }

type renewing System

func (r renewing) Publish(ctx context.Context, key crypto.PrivKey, value path.Path, options ...namesys.PublishOption) error {
	name := nameOf(key)
	if _, owed := r.Keeper.owed.Load(name); owed {
		return nil
	}
	// Another node's record may have the same number, and a later expiry would win over it.
	_ = r.Keeper.follow(ctx, name)
	done, err := r.Keeper.turn(ctx, name)
	if err != nil {
		return err
	}
	defer done()
	// The name may have changed since the republisher read it.
	if raw, err := r.Keeper.Published.Get(ctx, namesys.IpnsDsKey(name)); err == nil && valueOf(raw) == value.String() {
		r.Keeper.ended(name, r.NameSystem.Publish(ctx, key, value, options...))
	}
	return nil
}
