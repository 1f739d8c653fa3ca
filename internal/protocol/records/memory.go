package records

import (
	"cmp"
	"context"
	"encoding/hex"
	"errors"
	"path"
	"slices"
	"sync"
	"time"

	"github.com/hashicorp/golang-lru/v2/simplelru"
	"github.com/ipfs/boxo/ipns"
	"github.com/ipfs/go-datastore"
	"github.com/ipfs/go-datastore/query"
	"golang.org/x/time/rate"
	"google.golang.org/protobuf/proto"

	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

const (
	// maxRemembered is how many names a memory has. The one that was read longest ago goes first.
	maxRemembered = 1 << 14
	// noteRest is how long reading a name again causes no write.
	noteRest = 24 * time.Hour
)

// A Memory has the newest version of each name that a reader has seen, in a datastore:
//
//	/skipstone/v1/NETWORK/seen/LABEL/KEY   a pb.Record with a name and a value, and in expires when it was read
//
// It is no part of a [Store], so nobody else is ever given any of it. A failing datastore
// is logged, and fails no read. It is safe for concurrent use.
type Memory struct {
	ds         datastore.Datastore
	root       string
	codec      *Codec
	complaints rate.Sometimes

	mu   sync.Mutex // held from reading an entry to replacing it
	keys *simplelru.LRU[cert.Key, struct{}]
}

// OpenMemory returns the memory of the codec's member that has the given label.
func OpenMemory(ctx context.Context, ds datastore.Datastore, c *Codec, label string) (*Memory, error) {
	m := &Memory{ds: ds, root: path.Join(c.root(), "seen", label), codec: c}
	m.complaints.Interval = 10 * time.Minute
	m.keys, _ = simplelru.NewLRU(maxRemembered, func(key cert.Key, _ struct{}) { // fails only for a size below 1
		m.complain(ds.Delete(context.WithoutCancel(ctx), m.slot(key)))
	})
	var notes []*pb.Record
	for entry, err := range datastore.QueryIter(ctx, ds, query.Query{Prefix: m.root}) {
		if err != nil {
			return nil, err
		}
		if r := decodeStored(entry.Value); r != nil {
			notes = append(notes, &pb.Record{Name: r.Name, Expires: r.Expires})
		}
	}
	slices.SortFunc(notes, func(a, b *pb.Record) int { return cmp.Compare(a.Expires, b.Expires) })
	for _, r := range notes {
		m.keys.Add(KeyOf(r.Name), struct{}{})
	}
	return m, nil
}

func (m *Memory) slot(key cert.Key) datastore.Key {
	return datastore.RawKey(m.root + "/" + hex.EncodeToString([]byte(key)))
}

func (m *Memory) complain(err error) {
	if err != nil {
		m.complaints.Do(func() { log.Errorw("cannot remember the names that this node reads", "err", err) })
	}
}

// Recall returns the newest version of the name under a key, which may have expired, or nil.
func (m *Memory) Recall(ctx context.Context, key cert.Key) *pb.Record {
	raw, err := m.ds.Get(ctx, m.slot(key))
	if err != nil {
		if !errors.Is(err, datastore.ErrNotFound) {
			m.complain(err)
		}
		return nil
	}
	r := decodeStored(raw)
	if r == nil || r.Kind != pb.RecordKind_VALUE || KeyOf(r.Name) != key || m.damaged(r) {
		return nil
	}
	return r
}

// damaged allows for a name that lacks its key, which anyone can take out. That was
// verified when it was read, and still counts once it has expired or we have lost the key.
func (m *Memory) damaged(r *pb.Record) bool {
	err := m.codec.authentic(r)
	if !bringsKey(r) && (errors.Is(err, ipns.ErrExpiredRecord) || errors.Is(err, ipns.ErrPublicKeyNotFound)) {
		return false
	}
	return err != nil
}

// Newer returns the version that supersedes r, if one has been seen.
func (m *Memory) Newer(ctx context.Context, r *pb.Record) *pb.Record {
	if known := m.Recall(ctx, cert.Key(r.Key)); known != nil && m.codec.newer(known, r) > 0 {
		return known
	}
	return nil
}

// Note is [Memory.Newer] for a verified value, which it remembers if that is a name and the newest.
func (m *Memory) Note(ctx context.Context, r *pb.Record) (newer *pb.Record) {
	if ipnsOf(r) == nil {
		return nil
	}
	ctx = context.WithoutCancel(ctx)
	m.mu.Lock()
	defer m.mu.Unlock()
	key, now := cert.Key(r.Key), m.codec.member.Now()
	m.keys.Add(key, struct{}{})
	if known := m.Recall(ctx, key); known != nil {
		lead := m.codec.newer(r, known)
		if lead < 0 {
			return known
		}
		rests := bringsKey(known) && now.Sub(time.UnixMilli(known.Expires)) < noteRest
		if lead == 0 && (rests || !bringsKey(r)) {
			return nil
		}
	}
	raw, _ := proto.Marshal(&pb.Record{Kind: r.Kind, Name: r.Name, Value: r.Value, Expires: now.UnixMilli()}) // no field can fail
	m.complain(errors.Join(m.ds.Put(ctx, m.slot(key), raw), m.ds.Sync(ctx, m.slot(key))))
	return nil
}
