// Package store keeps the authority's state: ordered buckets of protobuf
// messages, changed in durable transactions.
package store

import (
	"context"
	"errors"
	"iter"

	"google.golang.org/protobuf/proto"
)

// A Bucket names a set of keys.
type Bucket string

// A Store runs transactions as if one after another, also across processes.
type Store interface {
	// View runs a transaction that only reads, once.
	View(func(Tx) error) error
	// Update runs a transaction, and returns once it is durable. If the function
	// returns an error, nothing changes. If it only reads, nothing is written.
	// The function may run more than once, and only the last run counts.
	Update(func(Tx) error) error
	// Probe returns what keeps the store from taking writes now, with the remedy, or nil.
	Probe() error
}

// A Tx is one transaction. Its first error is kept, fails the transaction and
// is returned by View or Update, so that callers need not check each step.
type Tx interface {
	// Get fills value and reports whether the key exists.
	Get(b Bucket, key string, value proto.Message) bool
	// Put needs a key that is not empty.
	Put(b Bucket, key string, value proto.Message)
	Delete(b Bucket, key string)
	// Around yields each key once, in order, beginning at from or the next one
	// after it, and wrapping at the end. The bucket must not change meanwhile.
	Around(b Bucket, from string) iter.Seq[string]
	// Before is Around backwards, beginning at the last key before from.
	Before(b Bucket, from string) iter.Seq[string]
	// Buckets returns at least those that have a key.
	Buckets() []Bucket
	// Try runs a part of the transaction, and must not be called from one. If the part fails, or
	// a step of it does, Try returns why, and the transaction goes on as if it had never run.
	Try(part func() error) error
}

// ErrFull means that a store takes no writes until its operator makes room. It can still be read.
var ErrFull = errors.New("there is no space for the authority's state")

// Errors of a [Shared] store wrap these.
var (
	// ErrUnreachable means that nothing has changed.
	ErrUnreachable = errors.New("cannot reach etcd")
	// ErrUnknown means that a transaction may have been committed, or may still be.
	ErrUnknown = errors.New("etcd was lost during a commit, which may or may not have taken effect")
	// ErrLost means that the state is not there, or is older than it has been.
	ErrLost = errors.New("etcd has lost the authority's state")
)

// A Shared store is one that several machines use.
type Shared interface {
	Store
	// Fill is the first transaction. It fails if there has been one.
	Fill(func(Tx) error) error
	// Reach returns once this process knows of every commit so far.
	Reach(context.Context) error
	// Changed returns a channel that is closed when this process learns of another commit.
	Changed() <-chan struct{}
	// Lead calls lead whenever this process is elected, until ctx ends. Lead's own context ends
	// with its term. Terms may overlap for a moment, so nothing's safety may rest on them.
	Lead(ctx context.Context, lead func(context.Context))
	Close() error
}

// A Remote says where a [Shared] store is.
type Remote struct {
	Endpoints []string
	// Prefix begins each of the store's keys.
	Prefix string
	// CA, Cert and Key are the paths of PEM files, or empty.
	CA, Cert, Key string
}

// Connect returns a shared store, without waiting for it. Package etcd replaces it, so that only
// the programs which import that link etcd's client.
var Connect = func(Remote) (Shared, error) {
	return nil, errors.New("this authority's state is in etcd, which only the `skipstone` program can reach")
}
