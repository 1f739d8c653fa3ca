package ordered

import (
	"bytes"
	"crypto/rand"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/cockroachdb/pebble/v2"
)

// A disk is a [Store] in a folder. Each write is synced, so that opening pebble again after a failure loses none.
type disk struct {
	folder
	writing sync.Mutex   // held to write, and to replace the database
	reading sync.RWMutex // held to read, and exclusively to replace the database
	db      *pebble.DB   // nil if it cannot even be read
	fuse    *fuse        // that of db
	failure error        // why db is nil or read-only
}

// stampKey holds a random mark of the last batch, which tells whether one that met a failure has been stored.
var stampKey = []byte{0}

// escape keeps the order of keys, and puts all of them after the stamp's.
func escape(key []byte) []byte {
	if len(key) > 0 && key[0] != 0 {
		return key
	}
	return append([]byte{0, 0}, key...)
}

func unescape(key []byte) []byte { return bytes.TrimPrefix(key, []byte{0, 0}) }

func (d *disk) Get(key []byte) (value []byte, err error) {
	err = d.read(func() error {
		value, err = get(d.db, escape(key))
		return err
	})
	return value, err
}

func get(db *pebble.DB, key []byte) ([]byte, error) {
	value, closer, err := db.Get(key)
	if errors.Is(err, pebble.ErrNotFound) {
		return nil, nil
	}
	if err != nil {
		return nil, err
	}
	value = append([]byte(nil), value...)
	return value, closer.Close()
}

// manyKeys is from how many on it pays to read the large filters of the last level, and not a block for each key.
const manyKeys = 1 << 12

// GetMany has one iterator, which opens each table once and seeks on from where it is.
func (d *disk) GetMany(keys [][]byte) ([][]byte, error) {
	values := make([][]byte, len(keys))
	return values, d.read(func() error {
		it, err := d.db.NewIter(&pebble.IterOptions{UseL6Filters: len(keys) >= manyKeys})
		if err != nil {
			return err
		}
		for i := 0; i < len(keys) && it.Error() == nil; i++ {
			if it.SeekPrefixGE(escape(keys[i])) { // to pebble, a key's prefix is all of it
				values[i] = append([]byte(nil), it.Value()...)
			}
		}
		return it.Close()
	})
}

func (d *disk) read(read func() error) error {
	d.reading.RLock()
	defer d.reading.RUnlock()
	if d.db == nil {
		return d.explain(d.failure)
	}
	return d.explain(read())
}

// Scan copies some entries at a time, so that it holds nothing of pebble's during a visit.
func (d *disk) Scan(from, to []byte, visit func(key, value []byte) bool) error {
	from, to = escape(from), escape(to)
	var part Batch
	for size := 512; bytes.Compare(from, to) < 0; size = min(4*size, 128<<10) {
		part.log = part.log[:0]
		err := d.read(func() (err error) {
			from, err = d.copyOut(&part, from, to, size)
			return err
		})
		if err != nil {
			return err
		}
		for c := range part.changes() {
			if !visit(c.key, c.value) {
				return nil
			}
		}
	}
	return nil
}

// copyOut puts about size bytes of a range into part, and returns where the rest begins.
func (d *disk) copyOut(part *Batch, from, to []byte, size int) (rest []byte, err error) {
	it, err := d.db.NewIter(&pebble.IterOptions{LowerBound: from, UpperBound: to})
	if err != nil {
		return nil, err
	}
	for it.First(); it.Valid() && len(part.log) < size; it.Next() {
		part.Put(unescape(it.Key()), it.Value())
	}
	rest = to
	if it.Valid() {
		rest = bytes.Clone(it.Key())
	}
	return rest, it.Close()
}

func (d *disk) Write(b *Batch) error {
	d.writing.Lock()
	defer d.writing.Unlock()
	return d.explain(d.write(b))
}

func (d *disk) write(b *Batch) error {
	for d.failure == nil && d.fuse.err() == nil && d.db.Metrics().Levels[0].Sublevels > maxSublevels {
		time.Sleep(10 * time.Millisecond)
	}
	err := d.resume(len(b.log))
	if err != nil || len(b.log) == 0 {
		return err
	}
	// Only an indexed batch fails to take a change.
	batch := d.db.NewBatchWithSize(len(b.log) + len(b.log)/8 + 64)
	for c := range b.changes() {
		if c.deletes {
			_ = batch.Delete(escape(c.key), nil)
		} else {
			_ = batch.Set(escape(c.key), c.value, nil)
		}
	}
	stamp := []byte(rand.Text())
	_ = batch.Set(stampKey, stamp, nil)
	d.fuse.blow(errors.Join(batch.Commit(pebble.Sync), batch.Close()))
	d.retreat()
	if d.failure != nil && d.db != nil {
		stored, _ := get(d.db, stampKey)
		if bytes.Equal(stored, stamp) {
			return nil
		}
	}
	return d.failure
}

// Sync has work only after a failure, which may have been that of a sync. Resuming writes the log's batches anew.
func (d *disk) Sync() error {
	d.writing.Lock()
	defer d.writing.Unlock()
	return d.explain(d.resume(0))
}

func (d *disk) Close() error {
	d.writing.Lock()
	defer d.writing.Unlock()
	if errors.Is(d.failure, errClosed) {
		return d.explain(errClosed)
	}
	var err error
	if d.failure == nil {
		err = d.db.Flush() // so that the next opening has no log to replay
	}
	d.reading.Lock()
	defer d.reading.Unlock()
	if d.db != nil {
		err = errors.Join(err, d.db.Close())
	}
	d.db, d.failure = nil, errClosed
	return d.explain(errors.Join(err, d.lock.Close()))
}

var (
	errClosed  = errors.New("it is closed")
	errDamaged = errors.New("damage was found")
)

func damaged(err error) bool { return errors.Is(err, errDamaged) || pebble.IsCorruptionError(err) }

func (f *folder) explain(err error) error {
	switch {
	case err == nil:
		return nil
	case damaged(err):
		return fmt.Errorf("the store in %s is damaged; stop the node and remove that folder, and it is made anew: %w", f.path, err)
	default:
		return fmt.Errorf("the store in %s: %w", f.path, err)
	}
}
