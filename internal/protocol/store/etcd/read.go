package etcd

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"go.etcd.io/etcd/api/v3/mvccpb"
	clientv3 "go.etcd.io/etcd/client/v3"
	"google.golang.org/protobuf/proto"

	"github.com/skipstone-net/skipstone/internal/protocol/store"
	"github.com/skipstone-net/skipstone/internal/protocol/store/etcd/pb"
)

// This file brings the copy up to date with the log.

const (
	version = 1
	// pageEntries is how many commits one request fetches.
	pageEntries = 256
)

// errTrimmed means that what was to be read has been replaced by a newer base.
var errTrimmed = errors.New("a part of the log is missing")

// A state is the result of all commits up to one. It is immutable.
type state struct {
	mark  *pb.Mark
	items *items
	// logged counts the bytes of all commits that this process has seen, with an allowance for each.
	logged int
}

func (s *Store) headKey() string { return s.remote.Prefix + "head" }
func (s *Store) baseKey() string { return s.remote.Prefix + "base" }

func (s *Store) logKey(number uint64) string {
	return fmt.Sprintf("%slog/%016x", s.remote.Prefix, number)
}

func (s *Store) partsKey(number uint64) string {
	return fmt.Sprintf("%spart/%016x/", s.remote.Prefix, number)
}

func (s *Store) partKey(e *pb.Entry, i uint32) string {
	return fmt.Sprintf("%s%s/%d", s.partsKey(e.Mark.GetNumber()), e.PartsName, i)
}

func (s *Store) current() *state {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.copy
}

// advance makes next the copy, unless another goroutine has come further, and returns the copy.
func (s *Store) advance(next *state) *state {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.copy == nil || next.mark.Number > s.copy.mark.Number {
		close(s.changed)
		s.copy, s.changed = next, make(chan struct{})
	}
	return s.copy
}

// latest returns a state with every commit that was made before the call.
func (s *Store) latest(ctx context.Context) (*state, error) {
	at := s.current()
	if at == nil {
		var err error
		if at, err = s.load(ctx, nil); err != nil {
			return nil, err
		}
	}
	head, err := s.get(ctx, clientv3.OpGet(s.headKey()))
	if err != nil {
		return nil, err
	}
	return s.catchUp(ctx, at, head, nil)
}

// since asks for the first commits after a state.
func (s *Store) since(at *state) clientv3.Op {
	return clientv3.OpGet(s.logKey(at.mark.Number+1), clientv3.WithRange(s.logKey(at.mark.Number+1+pageEntries)))
}

// found returns what the i-th operation of a transaction has read.
func (a answer) found(i int) []*mvccpb.KeyValue { return a.Responses[i].GetResponseRange().GetKvs() }

// first returns the first value that has been found, or nil.
func first(found []*mvccpb.KeyValue) []byte {
	if len(found) == 0 {
		return nil
	}
	return found[0].Value
}

func (s *Store) lost(how string) error {
	return fmt.Errorf("%w: %s under %s; stop all servers, restore the latest backup to a new folder, and replicate that", store.ErrLost, how, s.remote.Prefix)
}

// giveUp is for good: once the log has been trimmed, nothing would show that it is another.
func (s *Store) giveUp() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.undone = s.lost("commits have been undone")
	return s.undone
}

// catchUp goes at least as far as a head that was read after at. Entries are those that
// [Store.since] has found, if it has been asked.
func (s *Store) catchUp(ctx context.Context, at *state, foundHead, entries []*mvccpb.KeyValue) (*state, error) {
	var head pb.Mark
	if proto.Unmarshal(first(foundHead), &head) != nil || head.Id == "" {
		return nil, s.lost("there is nothing")
	} else if head.Number <= at.mark.Number && head.Id != at.mark.Id {
		return nil, s.giveUp()
	}
	for at.mark.Number < head.Number {
		if len(entries) == 0 {
			var err error
			if entries, err = s.get(ctx, s.since(at)); err != nil {
				return nil, err
			}
		}
		next, err := s.replay(ctx, at, entries)
		if errors.Is(err, errTrimmed) {
			next, err = s.load(ctx, at)
		}
		if err != nil {
			return nil, err
		}
		at, entries = s.advance(next), nil
	}
	return at, nil
}

func (s *Store) replay(ctx context.Context, at *state, entries []*mvccpb.KeyValue) (*state, error) {
	if len(entries) == 0 {
		return nil, errTrimmed
	}
	next := &state{at.mark, at.items.Copy(), at.logged}
	for _, entry := range entries {
		e, err := s.decode(entry.Value)
		switch {
		case err != nil:
			return nil, err
		case e.Mark.Number != next.mark.Number+1:
			return nil, errTrimmed
		case e.Previous != next.mark.Id:
			return nil, s.giveUp()
		}
		if err := s.play(ctx, next, e); err != nil {
			return nil, err
		}
	}
	return next, nil
}

func (s *Store) decode(raw []byte) (*pb.Entry, error) {
	e := new(pb.Entry)
	if err := proto.Unmarshal(raw, e); err != nil || e.Mark == nil {
		return nil, s.lost("a commit is missing or damaged")
	} else if e.Version != version {
		return nil, fmt.Errorf("the state in etcd has format %d, and this program reads format %d: upgrade it", e.Version, version)
	}
	return e, nil
}

// play changes a state that nobody else has yet.
func (s *Store) play(ctx context.Context, onto *state, e *pb.Entry) error {
	const allowance = 512
	raw := slices.Clip(e.Writes)
	for i := range e.Parts {
		part, err := s.get(ctx, clientv3.OpGet(s.partKey(e, i)))
		if err != nil {
			return err
		} else if len(part) == 0 {
			return errTrimmed
		}
		raw = append(raw, first(part)...)
	}
	var writes pb.Writes
	if proto.Unmarshal(raw, &writes) != nil {
		return s.lost("a commit is damaged")
	}
	for _, w := range writes.Writes {
		apply(onto.items, w)
	}
	onto.mark, onto.logged = e.Mark, onto.logged+len(raw)+allowance
	return nil
}

// base also returns the revision at which it was written.
func (s *Store) base(ctx context.Context) (*pb.Entry, int64, error) {
	found, err := s.get(ctx, clientv3.OpGet(s.baseKey()))
	if err != nil {
		return nil, 0, err
	}
	if len(found) == 0 {
		return nil, 0, s.lost("there is nothing")
	}
	e, err := s.decode(found[0].Value)
	return e, found[0].ModRevision, err
}

// load returns a later state than stuck, which may be nil, from the base.
func (s *Store) load(ctx context.Context, stuck *state) (*state, error) {
	select {
	case s.loading <- struct{}{}:
		defer func() { <-s.loading }()
	case <-ctx.Done():
		return nil, s.unreachable(ctx.Err())
	}
	if at := s.current(); at != stuck {
		return at, nil
	}
	for tried := int64(0); ; {
		base, revision, err := s.base(ctx)
		if err != nil {
			return nil, err
		} else if revision == tried || stuck != nil && base.Mark.Number <= stuck.mark.Number {
			return nil, s.lost(errTrimmed.Error())
		}
		loaded := &state{items: newItems()}
		tried, err = revision, s.play(ctx, loaded, base)
		if err == nil {
			loaded.logged = 0
			return s.advance(loaded), nil
		} else if !errors.Is(err, errTrimmed) {
			return nil, err
		}
	}
}
