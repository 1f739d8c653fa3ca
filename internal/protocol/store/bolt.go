package store

import (
	"bytes"
	"fmt"
	"iter"
	"slices"

	"go.etcd.io/bbolt"
	"google.golang.org/protobuf/proto"
)

// A boltTx is a [Tx] of a [File].
type boltTx struct {
	tx      *bbolt.Tx
	path    string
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
	t.undo = nil
	if err != nil {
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
	if found && proto.Unmarshal(raw, value) != nil {
		return t.ok(&DamageError{t.path, fmt.Errorf("an entry in %q is garbled", b)})
	}
	return found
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
			key, _ = c.Next()
			if key == nil {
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
			key = step(key)
			if key == nil || bytes.Equal(key, first) {
				return
			}
		}
	}
}
