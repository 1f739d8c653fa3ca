package etcd

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"slices"

	clientv3 "go.etcd.io/etcd/client/v3"
	"google.golang.org/protobuf/proto"

	"github.com/skipstone-net/skipstone/internal/protocol/store"
	"github.com/skipstone-net/skipstone/internal/protocol/store/etcd/pb"
)

// This file appends to the log, and trims it.

const (
	// maxInline keeps a page of commits small, and partSize is a sixth of the largest request
	// that etcd takes by default.
	maxInline = 16 << 10
	partSize  = 256 << 10
)

// encode is for messages of numbers, bytes and our own ASCII, which always marshal.
func encode(m proto.Message) string {
	raw, _ := proto.MarshalOptions{Deterministic: true}.Marshal(m)
	return string(raw)
}

// prepare returns the entry for some writes, once any parts of it are in etcd.
func (s *Store) prepare(ctx context.Context, mark *pb.Mark, writes []*pb.Writes_Write) (*pb.Entry, error) {
	raw, err := proto.Marshal(&pb.Writes{Writes: writes})
	if err != nil || len(raw) <= maxInline {
		return &pb.Entry{Version: version, Mark: mark, Writes: raw}, err
	}
	e := &pb.Entry{Version: version, Mark: mark, PartsName: rand.Text()}
	for part := range slices.Chunk(raw, partSize) {
		if _, err := s.do(ctx, nil, []clientv3.Op{clientv3.OpPut(s.partKey(e, e.Parts), string(part))}, nil); err != nil {
			return nil, err
		}
		e.Parts++
	}
	return e, nil
}

// commit appends writes if at is the latest state. If it is not, the copy has caught up.
func (s *Store) commit(ctx context.Context, at *state, writes []*pb.Writes_Write) (committed bool, err error) {
	e, err := s.prepare(ctx, &pb.Mark{Number: at.mark.Number + 1, Id: rand.Text()}, writes)
	if err != nil {
		return false, err
	}
	e.Previous = at.mark.Id
	reply, err := s.do(ctx,
		[]clientv3.Cmp{clientv3.Compare(clientv3.Value(s.headKey()), "=", encode(at.mark))},
		[]clientv3.Op{clientv3.OpPut(s.headKey(), encode(e.Mark)), clientv3.OpPut(s.logKey(e.Mark.Number), encode(e))},
		[]clientv3.Op{clientv3.OpGet(s.headKey()), s.since(at)})
	switch {
	case errors.Is(err, store.ErrUnreachable):
		return false, fmt.Errorf("%w: %s", store.ErrUnknown, err.Error())
	case errors.Is(err, store.ErrLost):
		return false, err
	case err != nil:
		// Etcd applies the write that fills it, and refuses it all the same. Only the log can tell.
		placed, unread := s.get(ctx, clientv3.OpGet(s.logKey(e.Mark.Number)))
		rival := markOf(first(placed))
		if rival.GetId() == e.Mark.Id {
			break
		}
		if unread != nil || reply.repeated && rival == nil {
			return false, fmt.Errorf("%w: %w", store.ErrUnknown, err)
		}
		return false, err
	case !reply.Succeeded:
		// The commit that took the place may be this one, from an attempt that got no answer.
		rival := markOf(first(reply.found(1)))
		if rival.GetId() == e.Mark.Id {
			break
		}
		_, err := s.catchUp(ctx, at, reply.found(0), reply.found(1))
		if reply.repeated && rival.GetNumber() != e.Mark.Number && !errors.Is(err, store.ErrLost) {
			return false, fmt.Errorf("%w: %w", store.ErrUnknown, errTrimmed)
		}
		return false, err
	}
	next := &state{at.mark, at.items.Copy(), at.logged}
	err = s.play(ctx, next, &pb.Entry{Mark: e.Mark, Writes: []byte(encode(&pb.Writes{Writes: writes}))})
	s.advance(next)
	return true, err
}

// markOf returns nil unless raw is an entry.
func markOf(raw []byte) *pb.Mark {
	var e pb.Entry
	if proto.Unmarshal(raw, &e) != nil {
		return nil
	}
	return e.Mark
}

// Fill implements [store.Shared].
func (s *Store) Fill(fn func(store.Tx) error) error {
	ctx, t := s.client.Ctx(), &tx{items: newItems(), writable: true}
	if err := t.run(fn); err != nil {
		return err
	}
	// Not the writes, among which may be a secret that a later one has replaced.
	writes, _ := everything(t.items)
	e, err := s.prepare(ctx, &pb.Mark{Id: rand.Text()}, writes)
	if err != nil {
		return err
	}
	reply, err := s.do(ctx,
		[]clientv3.Cmp{clientv3.Compare(clientv3.CreateRevision(s.headKey()), "=", 0)},
		[]clientv3.Op{clientv3.OpPut(s.headKey(), encode(e.Mark)), clientv3.OpPut(s.baseKey(), encode(e))},
		[]clientv3.Op{clientv3.OpGet(s.headKey())})
	if err == nil && !reply.Succeeded && string(first(reply.found(0))) != encode(e.Mark) {
		return fmt.Errorf("etcd already has a state under %s", s.remote.Prefix)
	}
	return err
}

// trim deletes the commits before a number, and the parts of those and of their bases.
func (s *Store) trim(before uint64) []clientv3.Op {
	return []clientv3.Op{
		clientv3.OpDelete(s.logKey(0), clientv3.WithRange(s.logKey(before))),
		clientv3.OpDelete(s.partsKey(0), clientv3.WithRange(s.partsKey(before))),
	}
}

func everything(of *items) (writes []*pb.Writes_Write, size int) {
	of.Scan(func(it item) bool {
		writes, size = append(writes, &pb.Writes_Write{Bucket: string(it.bucket), Key: []byte(it.key), Value: it.value}), size+len(it.key)+len(it.value)
		return true
	})
	return writes, size
}

// rebase writes a state as the base. The log since the last base stays, for slower processes.
func (s *Store) rebase(ctx context.Context, at *state) (size int, err error) {
	old, revision, err := s.base(ctx)
	if err != nil || old.Mark.Number >= at.mark.Number {
		return 0, err
	}
	writes, size := everything(at.items)
	e, err := s.prepare(ctx, at.mark, writes)
	if err == nil {
		_, err = s.do(ctx,
			[]clientv3.Cmp{clientv3.Compare(clientv3.ModRevision(s.baseKey()), "=", revision)},
			append(s.trim(old.Mark.Number+1), clientv3.OpPut(s.baseKey(), encode(e))), nil)
	}
	return size, err
}
