package store

import (
	"bytes"
	"errors"
	"fmt"
	"iter"
	"os"
	"slices"
	"sync"
	"time"

	"go.etcd.io/bbolt"
	"google.golang.org/protobuf/proto"
)

const (
	formatBucket = "format"
	versionKey   = "version"
	lockTimeout  = 30 * time.Second
)

// A Format says what a file holds.
type Format string

const (
	// Whole is all of an authority's state.
	Whole Format = "1"
	// Replica is only what one server keeps for itself, beside a [Shared] store. The first
	// release refuses it.
	Replica Format = "2"
)

// ErrMoved means that a file which was opened as [Whole] is a [Replica].
var ErrMoved = errors.New("the state has moved to etcd")

// A File is a [Store] in one bbolt file.
//
// bbolt locks a file for as long as it is open, so a File opens it only for a
// transaction. Admin commands thus work the same whether or not the server
// runs, with no admin socket to protect.
type File struct {
	path   string
	format Format
	mu     sync.Mutex // spares our own goroutines from polling the file lock
}

// Create makes a store whose first transaction is fill. The file appears whole
// or not at all, and the error wraps [os.ErrExist] if there already is one.
func Create(path string, format Format, fill func(Tx) error) (*File, error) {
	draft := fmt.Sprintf("%s.%d.new", path, os.Getpid())
	defer os.Remove(draft)
	db, err := bbolt.Open(draft, 0o600, &bbolt.Options{Timeout: lockTimeout})
	if err != nil {
		return nil, err
	}
	err = db.Update(func(tx *bbolt.Tx) error {
		b, err := tx.CreateBucket([]byte(formatBucket))
		if err != nil {
			return err
		}
		return errors.Join(b.Put([]byte(versionKey), []byte(format)), (&boltTx{tx: tx}).run(fill))
	})
	if err := errors.Join(err, db.Close()); err != nil {
		return nil, err
	}
	return Open(path, format), os.Link(draft, path) // unlike a rename, it replaces nothing
}

// Open returns the store at path. If there is none, transactions fail with an
// error that wraps [os.ErrNotExist].
func Open(path string, format Format) *File { return &File{path: path, format: format} }

// View implements [Store].
func (f *File) View(fn func(Tx) error) error {
	return f.transact(false, func(tx *bbolt.Tx) error { return (&boltTx{tx: tx}).run(fn) })
}

// Update implements [Store].
func (f *File) Update(fn func(Tx) error) error {
	err := f.transact(true, func(tx *bbolt.Tx) error {
		t := &boltTx{tx: tx}
		if err := t.run(fn); err != nil || t.changed {
			return err
		}
		return errUnchanged
	})
	if errors.Is(err, errUnchanged) {
		return nil
	}
	return err
}

// errUnchanged rolls a transaction back, as bbolt would sync the disk even for an empty one.
var errUnchanged = errors.New("nothing has changed")

// Move makes the file a [Replica], in one transaction that keeps all others out: it calls
// export, empties the file, and calls fill.
func (f *File) Move(export, fill func(Tx) error) error {
	return f.transact(true, func(tx *bbolt.Tx) error {
		t := &boltTx{tx: tx}
		if err := t.run(export); err != nil {
			return err
		}
		for _, b := range t.Buckets() {
			t.ok(tx.DeleteBucket([]byte(b)))
		}
		t.ok(tx.Bucket([]byte(formatBucket)).Put([]byte(versionKey), []byte(Replica)))
		return t.run(fill)
	})
}

func (f *File) transact(write bool, fn func(*bbolt.Tx) error) error {
	f.mu.Lock()
	defer f.mu.Unlock()
	db, err := bbolt.Open(f.path, 0o600, &bbolt.Options{
		Timeout:  lockTimeout,
		ReadOnly: !write,
		OpenFile: func(name string, flag int, mode os.FileMode) (*os.File, error) {
			return os.OpenFile(name, flag&^os.O_CREATE, mode)
		},
	})
	if err != nil {
		return fmt.Errorf("opening %s: %w", f.path, err)
	}
	defer db.Close()
	checked := func(tx *bbolt.Tx) error {
		b := tx.Bucket([]byte(formatBucket))
		if b == nil {
			return fmt.Errorf("%s is not an authority's state", f.path)
		}
		switch found := Format(b.Get([]byte(versionKey))); found {
		case f.format:
			return fn(tx)
		case Replica:
			return ErrMoved
		default:
			return fmt.Errorf("%s has format %q, and this program expects format %s: upgrade it", f.path, found, f.format)
		}
	}
	if write {
		return db.Update(checked)
	}
	return db.View(checked)
}

type boltTx struct {
	tx      *bbolt.Tx
	err     error
	changed bool
	// undo has what reverts each write of the part that is being tried. Outside one it is nil.
	undo []func() error
}

func (t *boltTx) run(fn func(Tx) error) error {
	err := fn(t)
	if t.err != nil {
		return t.err // whatever fn concluded, it was misinformed
	}
	return err
}

func (t *boltTx) Try(part func() error) error {
	before := *t
	t.undo = []func() error{}
	err := t.run(func(Tx) error { return part() })
	undo := t.undo
	if t.undo = nil; err != nil {
		*t = before
		for _, revert := range slices.Backward(undo) {
			t.ok(revert())
		}
	}
	return err
}

// remember comes before each write.
func (t *boltTx) remember(bucket *bbolt.Bucket, key string) {
	if t.undo == nil {
		return
	}
	old, found := lookUp(bucket, key) // which stays valid until the transaction ends
	t.undo = append(t.undo, func() error {
		if found {
			return bucket.Put([]byte(key), old)
		}
		return bucket.Delete([]byte(key))
	})
}

// lookUp can tell an empty value from none, which bbolt's Get cannot.
func lookUp(bucket *bbolt.Bucket, key string) (value []byte, found bool) {
	next, value := bucket.Cursor().Seek([]byte(key))
	return value, next != nil && string(next) == key
}

func (t *boltTx) ok(err error) bool {
	if t.err == nil {
		t.err = err
	}
	return err == nil
}

func (t *boltTx) Get(b Bucket, key string, value proto.Message) bool {
	bucket := t.tx.Bucket([]byte(b))
	if bucket == nil {
		return false
	}
	raw, found := lookUp(bucket, key)
	return found && t.ok(proto.Unmarshal(raw, value))
}

func (t *boltTx) Put(b Bucket, key string, value proto.Message) {
	raw, err := proto.Marshal(value)
	if !t.ok(err) {
		return
	}
	if bucket, err := t.tx.CreateBucketIfNotExists([]byte(b)); t.ok(err) {
		t.remember(bucket, key)
		t.changed = t.ok(bucket.Put([]byte(key), raw))
	}
}

func (t *boltTx) Delete(b Bucket, key string) {
	if bucket := t.tx.Bucket([]byte(b)); bucket != nil {
		t.remember(bucket, key)
		t.changed = t.ok(bucket.Delete([]byte(key)))
	}
}

func (t *boltTx) Buckets() (buckets []Bucket) {
	t.ok(t.tx.ForEach(func(name []byte, _ *bbolt.Bucket) error {
		if string(name) != formatBucket {
			buckets = append(buckets, Bucket(name))
		}
		return nil
	}))
	return buckets
}

func (t *boltTx) Around(b Bucket, from string) iter.Seq[string] { return t.walk(b, from, false) }
func (t *boltTx) Before(b Bucket, from string) iter.Seq[string] { return t.walk(b, from, true) }

func (t *boltTx) walk(b Bucket, from string, backwards bool) iter.Seq[string] {
	return func(yield func(string) bool) {
		bucket := t.tx.Bucket([]byte(b))
		if bucket == nil {
			return
		}
		c := bucket.Cursor()
		lowest, _ := c.First()
		if lowest == nil { // Last would never return, if the transaction has emptied several pages
			return
		}
		step := func([]byte) (key []byte) {
			if key, _ = c.Next(); key == nil {
				key, _ = c.First()
			}
			return key
		}
		first, _ := c.Seek([]byte(from))
		if first == nil {
			first, _ = c.First()
		}
		if backwards {
			step = func(at []byte) (key []byte) {
				if bytes.Equal(at, lowest) {
					key, _ = c.Last()
				}
				for key == nil { // Prev stops at each page that the transaction has emptied
					key, _ = c.Prev()
				}
				return key
			}
			first = step(first)
		}
		for key := first; yield(string(key)); {
			if key = step(key); key == nil || bytes.Equal(key, first) {
				return
			}
		}
	}
}
