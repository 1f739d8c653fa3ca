package names

import (
	"context"
	"errors"
	"fmt"
	"math"
	"slices"

	"github.com/ipfs/boxo/ipns"
	"github.com/ipfs/boxo/namesys"
	"github.com/ipfs/boxo/path"
	"github.com/libp2p/go-libp2p/core/crypto"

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
	err = s.NameSystem.Publish(ctx, key, value, options...)
	if errors.Is(err, namesys.ErrInvalidSequence) {
		return err
	}
	if errors.Is(err, dht.ErrSuperseded) {
		switch next, readErr := s.next(ctx, name); {
		case readErr != nil:
			err = fmt.Errorf("%w, whose sequence number is unknown: %w", dht.ErrSuperseded, readErr)
		case namesys.ProcessPublishOptions(options).Sequence != nil:
			err = fmt.Errorf("%w, with sequence number %d: run `ipfs name publish` with --sequence %d, or without --sequence", dht.ErrSuperseded, next-1, next)
		default:
			err = s.NameSystem.Publish(ctx, key, value, append(slices.Clip(options), namesys.PublishWithSequence(next))...)
		}
	}
	if s.Keeper.ended(name, err); errors.Is(err, dht.ErrSuperseded) || err == nil {
		return err
	}
	return fmt.Errorf("%w (it will be retried: see `ipfs skipstone status`)", err)
}

// next returns the sequence number after the network's.
func (s System) next(ctx context.Context, name ipns.Name) (uint64, error) {
	raw, err := s.Keeper.Network.GetValue(ctx, string(name.RoutingKey()))
	if err != nil {
		return 0, err
	}
	record, err := ipns.UnmarshalRecord(raw)
	if err != nil {
		return 0, err
	}
	sequence, err := record.Sequence()
	if err == nil && sequence == math.MaxUint64 {
		err = errors.New("it is the highest that there is")
	}
	return sequence + 1, err
}

// ended leaves a name that could not be published to [Keeper.Run].
func (k *Keeper) ended(name ipns.Name, err error) {
	if k.note(name, err); err != nil {
		clock.Nudge(k.wake)
	}
}

// Renewing returns the system for boxo's republisher. That skips all further keys at its
// first error, so it gets none. Nor may it take a name back from a newer record.
func (s System) Renewing() namesys.NameSystem { return renewing(s) }

type renewing System

func (r renewing) Publish(ctx context.Context, key crypto.PrivKey, value path.Path, options ...namesys.PublishOption) error {
	name := nameOf(key)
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
