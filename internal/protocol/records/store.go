package records

import (
	"bytes"
	"cmp"
	"context"
	"encoding/hex"
	"errors"
	"path"
	"slices"
	"strconv"
	"sync"
	"time"

	"github.com/ipfs/go-datastore"
	"github.com/ipfs/go-datastore/query"
	"github.com/libp2p/go-libp2p/core/peer"
	"golang.org/x/time/rate"
	"google.golang.org/protobuf/proto"

	"github.com/skipstone-net/skipstone/internal/base/metrics"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

// A Store holds the records that a member owns, once for all places, in a datastore:
//
//	/skipstone/v1/NETWORK/records/KEY/KIND/-PUBLISHER   a pb.Record
//	/skipstone/v1/NETWORK/publishers/PUBLISHER          its newest contact
//
// Each member has its own slot under a key, so none can end or replace another's
// record. The first to put a value gets the slot "-", where all values of a store
// that the first release wrote are. It is safe for concurrent use.
type Store struct {
	// Refused is signalled when a record has found no room.
	Refused chan struct{}

	ds    datastore.Batching
	root  string
	codec *Codec
	room  Room
	// complaints keeps a failing disk from filling the log, at a line for each request.
	complaints rate.Sometimes

	writing sync.Mutex // held from reading a slot to committing it; taken before mu

	mu       sync.Mutex
	accounts map[peer.ID]account
	total    int64 // changed under both locks
}

// Room is how many bytes of records a store holds for each publisher, and in total.
// Half of the total goes to whoever comes first, and the rest only in equal shares.
type Room struct{ Each, Total int64 }

func (r Room) share() int64 {
	const publishers, least = 4096, 16 << 10
	return max(r.Total/2/publishers, min(least, r.Total/32))
}

// An account is what one publisher has here. It exists while it has a record.
type account struct {
	contact cert.Contact
	records int
	bytes   int64
}

// OpenStore returns the store of the codec's member.
func OpenStore(ctx context.Context, ds datastore.Batching, c *Codec, room Room) (*Store, error) {
	s := &Store{
		Refused: make(chan struct{}, 1), ds: ds, root: path.Join("/skipstone/v1", c.member.Self().Network.String()),
		codec: c, room: room, accounts: map[peer.ID]account{},
	}
	s.complaints.Interval = 10 * time.Minute
	err := s.each(ctx, s.root+"/publishers", func(raw []byte) error {
		if contact, err := c.member.OpenContact(raw); err == nil {
			s.accounts[contact.Peer] = account{contact: contact}
		}
		return nil
	})
	if err != nil {
		return nil, err
	}
	return s, s.Scan(ctx, func(r *pb.Record) error {
		size := sizeOf(r)
		s.accounts[peer.ID(r.Publisher)] = s.accounts[peer.ID(r.Publisher)].plus(1, size)
		s.total += size
		measure(account{}, account{}.plus(1, size))
		return nil
	})
}

func measure(before, after account) {
	metrics.Records.Add(float64(after.records - before.records))
	metrics.RecordBytes.Add(float64(after.bytes - before.bytes))
}

func (a account) plus(records int, bytes int64) account {
	a.records += records
	a.bytes += bytes
	return a
}

// sizeOf is zero for nil.
func sizeOf(r *pb.Record) int64 {
	if r == nil {
		return 0
	}
	return int64(proto.Size(r))
}

func (s *Store) prefix(kind pb.RecordKind, key cert.Key) string {
	return string(s.appendPrefix(nil, kind, []byte(key)))
}

func (s *Store) appendPrefix(b []byte, kind pb.RecordKind, key []byte) []byte {
	b = hex.AppendEncode(append(append(b, s.root...), "/records/"...), key)
	return strconv.AppendInt(append(b, '/'), int64(kind), 10)
}

// slot returns where a publisher's record under a key is or would go, and what is there.
func (s *Store) slot(
	read func(datastore.Key) (*pb.Record, error), kind pb.RecordKind, key, publisher []byte,
) (datastore.Key, *pb.Record, error) {
	bare := append(s.appendPrefix(make([]byte, 0, 256), kind, key), "/-"...)
	own := datastore.RawKey(string(hex.AppendEncode(bare, publisher)))
	r, err := read(own)
	if r != nil || err != nil || kind != pb.RecordKind_VALUE {
		return own, r, err
	}
	first := datastore.RawKey(string(bare))
	r, err = read(first)
	if r == nil || bytes.Equal(r.Publisher, publisher) {
		return first, r, err
	}
	return own, nil, nil
}

func (s *Store) each(ctx context.Context, prefix string, fn func(value []byte) error) error {
	for entry, err := range datastore.QueryIter(ctx, s.ds, query.Query{Prefix: prefix}) {
		if err == nil {
			err = fn(entry.Value)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// Scan visits all records, expired ones too.
func (s *Store) Scan(ctx context.Context, fn func(*pb.Record) error) error {
	return s.scan(ctx, s.root+"/records", fn)
}

func (s *Store) scan(ctx context.Context, prefix string, fn func(*pb.Record) error) error {
	return s.each(ctx, prefix, func(raw []byte) error {
		if r := decodeStored(raw); r != nil {
			return fn(r)
		}
		return nil
	})
}

// read returns nil for an empty slot.
func (s *Store) read(ctx context.Context, slot datastore.Key) (*pb.Record, error) {
	raw, err := s.ds.Get(ctx, slot)
	if errors.Is(err, datastore.ErrNotFound) {
		return nil, nil
	}
	return decodeStored(raw), err
}

// decodeStored returns nil for a damaged record, which another can then replace.
func decodeStored(raw []byte) *pb.Record {
	r := new(pb.Record)
	if err := proto.Unmarshal(raw, r); err != nil {
		log.Errorw("skipped a damaged record", "err", err)
		return nil
	}
	return r
}

// Live returns a stored record with its publisher, unless it is no good any more.
func (s *Store) Live(raw *pb.Record) (Record, bool) {
	s.mu.Lock()
	r := Record{raw, s.accounts[peer.ID(raw.Publisher)].contact}
	s.mu.Unlock()
	return r, r.By.Certificate != nil && !expired(raw, s.codec.member.Now()) &&
		!s.codec.ended(r) && !padded(r) && s.codec.Validate(raw) == nil
}

// Value returns the best value under a key, or none.
func (s *Store) Value(ctx context.Context, key cert.Key) (best []Record, err error) {
	err = s.scan(ctx, s.prefix(pb.RecordKind_VALUE, key), func(raw *pb.Record) error {
		if best == nil || s.codec.better(raw, best[0].Record) > 0 {
			if r, ok := s.Live(raw); ok {
				best = []Record{r}
			}
		}
		return nil
	})
	return best, err
}

// page returns the first records under a key that rank after the given one.
func (s *Store) page(
	ctx context.Context, kind pb.RecordKind, key cert.Key, order salt, after uint64,
) (page []Record, more bool, err error) {
	var ranks []uint64
	err = s.scan(ctx, s.prefix(kind, key), func(raw *pb.Record) error {
		rank := order.rank(raw)
		if r, ok := s.Live(raw); ok && rank > after {
			i, _ := slices.BinarySearchFunc(ranks, rank, cmp.Compare)
			page, ranks = slices.Insert(page, i, r), slices.Insert(ranks, i, rank)
			if len(page) > maxProviders {
				page, ranks, more = page[:maxProviders], ranks[:maxProviders], true
			}
		}
		return nil
	})
	return page, more, err
}

// Has reports whether the summarised record would be no news.
func (s *Store) Has(ctx context.Context, summary *pb.Summary) bool {
	read := func(slot datastore.Key) (*pb.Record, error) { return s.read(ctx, slot) }
	_, r, err := s.slot(read, summary.Kind, summary.Key, summary.Publisher)
	return err == nil && r != nil && r.Expires >= summary.Expires && bytes.Equal(Record{Record: r}.Summary().Digest, summary.Digest)
}

// put returns, for each record, what is held afterwards: it, one that makes it
// needless, or nothing if there is no room.
func (s *Store) put(ctx context.Context, records []Record) ([]Record, error) {
	held := make([]Record, len(records))
	return held, s.update(ctx, len(records), func(c *change) (err error) {
		best := map[cert.Key][]Record{}
		for i, r := range records {
			key := cert.Key(r.Key)
			if _, known := best[key]; !known && r.Kind == pb.RecordKind_VALUE {
				best[key], err = s.Value(ctx, key)
				if err != nil {
					return err
				}
			}
			held[i], err = c.put(ctx, r)
			if err != nil {
				return err
			}
			// A superseded value is kept all the same: whoever put the newer one could withdraw it.
			if b := best[key]; r.Kind == pb.RecordKind_VALUE && len(b) > 0 && s.codec.newer(b[0].Record, r.Record) > 0 {
				held[i] = b[0]
			}
		}
		return nil
	})
}

// Sweep deletes the records that are no good any more.
func (s *Store) Sweep(ctx context.Context) error {
	const batch = 8192
	var dead []*pb.Record
	err := s.Scan(ctx, func(r *pb.Record) (err error) {
		if _, ok := s.Live(r); !ok {
			dead = append(dead, r)
			if len(dead) == batch {
				dead, err = nil, s.Remove(ctx, dead)
			}
		}
		return err
	})
	return errors.Join(err, s.Remove(ctx, dead))
}

// Remove deletes those of the records that have not been replaced meanwhile.
func (s *Store) Remove(ctx context.Context, records []*pb.Record) error {
	if len(records) == 0 {
		return nil
	}
	return s.update(ctx, len(records), func(c *change) error {
		for _, r := range records {
			if slot, old, err := c.slot(ctx, r); err != nil {
				return err
			} else if old != nil && slices.Equal(old.Signature, r.Signature) {
				c.replace(slot, old, nil, 0)
			}
		}
		return nil
	})
}

// Size returns how many records are held, and their bytes.
func (s *Store) Size() (records int, bytes int64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, a := range s.accounts {
		records += a.records
	}
	return records, s.total
}
