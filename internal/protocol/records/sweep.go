package records

import (
	"context"
	"errors"
	"maps"
	"slices"

	"github.com/ipfs/go-datastore"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/trust"
	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

// This file frees room.

func (s *Store) snapshot() (map[peer.ID]account, usage) {
	s.mu.Lock()
	defer s.mu.Unlock()
	return maps.Clone(s.accounts), s.total
}

// departed returns the status of each publisher that is not live.
func (s *Store) departed(accounts map[peer.ID]account) map[peer.ID]trust.Status {
	departed := map[peer.ID]trust.Status{}
	for id, a := range accounts {
		if status := s.status(a.contact.Certificate); status != trust.Live {
			departed[id] = status
		}
	}
	return departed
}

// Untidy reports whether a sweep is due: room is wanted, or a publisher's certificate has
// ended. It reads no record.
func (s *Store) Untidy() bool {
	accounts, total := s.snapshot()
	departed := s.departed(accounts)
	s.mu.Lock()
	defer s.mu.Unlock()
	for id, status := range departed {
		if accounts[id].vouched > 0 || outcast(status) && !outcast(s.swept[id]) {
			return true
		}
	}
	return s.refused || total.spare > s.room.spare(total)
}

// Sweep deletes the records that are no good any more, books as spare those that nobody
// vouches for, and cuts these down to their room.
func (s *Store) Sweep(ctx context.Context) error {
	departed := s.beginSweep()
	status := func(r *pb.Record) trust.Status { return departed[peer.ID(r.Publisher)] }
	due := func(r *pb.Record) bool {
		_, live := s.Live(r)
		if !live || outcast(status(r)) {
			return true
		}
		return !r.Spare && (status(r) != trust.Live || expired(r, s.codec.member.Now()) && s.codec.Validate(r) != nil)
	}
	err := s.reviseAll(ctx, due, func(c *change, ctx context.Context, slot datastore.Key, r *pb.Record) (err error) {
		_, keep := s.Live(r)
		if keep && outcast(status(r)) {
			keep, err = c.needed(ctx, r)
		}
		switch {
		case err != nil:
			return err
		case !keep:
			return c.discard(ctx, slot, r)
		case !r.Spare:
			c.replace(slot, r, spared(r))
		}
		return nil
	})
	if err != nil {
		s.mu.Lock()
		defer s.mu.Unlock()
		s.refused = true // so that it is tried again
		return err
	}
	return s.trim(ctx)
}

// beginSweep returns the publishers that are not live.
func (s *Store) beginSweep() map[peer.ID]trust.Status {
	accounts, _ := s.snapshot()
	departed := s.departed(accounts)
	s.writing.Lock()
	defer s.writing.Unlock()
	s.mu.Lock()
	defer s.mu.Unlock()
	s.refused, s.swept = false, departed
	for id, a := range s.accounts {
		a.charged = 0
		s.accounts[id] = a
	}
	return departed
}

// needed reports whether to keep a name that an outcast has put, and that no other's supersedes:
// if it supersedes what others have put, or fits in what is left of a pittance. Another's copy
// of the same version is no reason to drop it, since that one could then have its copy deleted.
func (c *change) needed(ctx context.Context, r *pb.Record) (bool, error) {
	others, err := c.span(ctx, cert.Key(r.Key))
	if err != nil || others.newest != nil && c.store.codec.newer(others.newest, r) > 0 {
		return false, err
	}
	shields, err := c.shields(ctx, r)
	return shields || c.charge(r), err
}

// trim deletes the spare records that publishers have beyond their limits, first those
// whose validity has ended.
func (s *Store) trim(ctx context.Context) error {
	for _, validToo := range []bool{false, true} {
		limits := s.limits()
		if len(limits) == 0 {
			return nil
		}
		due := func(r *pb.Record) bool {
			_, over := limits[peer.ID(r.Publisher)]
			return over && r.Spare && (validToo || s.codec.Validate(r) != nil)
		}
		err := s.reviseAll(ctx, due, func(c *change, ctx context.Context, slot datastore.Key, r *pb.Record) error {
			if id := peer.ID(r.Publisher); c.account(id).spare > limits[id] {
				return c.discard(ctx, slot, r)
			}
			return nil
		})
		if err != nil {
			return err
		}
	}
	return nil
}

// limits returns the spare bytes that a publisher may keep, for those that have more.
func (s *Store) limits() map[peer.ID]int64 {
	accounts, total := s.snapshot()
	var spares []int64
	for _, a := range accounts {
		spares = append(spares, a.spare)
	}
	limits, level := map[peer.ID]int64{}, s.room.level(spares, total)
	for id, a := range accounts {
		if a.spare > level {
			limits[id] = level
		}
	}
	// Of too many, the last to come are left out: coming and going then displaces nobody.
	departed := slices.Collect(maps.Keys(s.departed(accounts)))
	departed = slices.DeleteFunc(departed, func(id peer.ID) bool { return accounts[id].contact.Certificate == nil })
	slices.SortFunc(departed, func(a, b peer.ID) int { return accounts[a].contact.Issued.Compare(accounts[b].contact.Issued) })
	for _, id := range departed[min(len(departed), maxDeparted):] {
		limits[id] = 0
	}
	return limits
}

// reviseAll applies a revision to all records that are due for it.
func (s *Store) reviseAll(ctx context.Context, due func(*pb.Record) bool, apply revision) error {
	const batchSize = 8192
	var batch []*pb.Record
	err := s.Scan(ctx, func(r *pb.Record) (err error) {
		if due(r) {
			batch = append(batch, r)
		}
		if len(batch) == batchSize {
			batch, err = nil, s.revise(ctx, batch, apply)
		}
		return err
	})
	return errors.Join(err, s.revise(ctx, batch, apply))
}
