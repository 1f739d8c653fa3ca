// Package store keeps the authority's state: ordered buckets of protobuf
// messages, changed in durable transactions.
package store

import (
	"io"
	"iter"

	"google.golang.org/protobuf/proto"
)

// A Bucket names a set of keys.
type Bucket string

// A Store runs transactions one after another, also across processes.
type Store interface {
	// View runs a transaction that only reads.
	View(func(Tx) error) error
	// Update runs a transaction, and returns once it is durable. If the function
	// returns an error, nothing changes. If it only reads, nothing is written.
	Update(func(Tx) error) error
	// Snapshot writes a consistent copy of the whole store.
	Snapshot(io.Writer) error
}

// A Tx is one transaction. Its first error is kept, fails the transaction and
// is returned by View or Update, so that callers need not check each step.
type Tx interface {
	// Get fills value and reports whether the key exists.
	Get(b Bucket, key string, value proto.Message) bool
	Put(b Bucket, key string, value proto.Message)
	Delete(b Bucket, key string)
	// Around yields each key once, in order, beginning at from or the next one
	// after it, and wrapping at the end. The bucket must not change meanwhile.
	Around(b Bucket, from string) iter.Seq[string]
	// Before is Around backwards, beginning at the last key before from.
	Before(b Bucket, from string) iter.Seq[string]
}
