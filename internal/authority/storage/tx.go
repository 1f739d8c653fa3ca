package storage

import (
	"errors"

	"github.com/skipstone-net/skipstone/internal/authority/internal/pb"
	"github.com/skipstone-net/skipstone/internal/protocol/store"
)

// This file runs transactions. On etcd, one that writes may run more than once, or be dropped.
// So it sets its results anew each time, and leaves all else that it does to [Tx.After].

// ErrNoKey means that nothing can be signed in this folder.
var ErrNoKey = errors.New("the stewards have given the authority a key that this folder lacks: " +
	"work in the folder where `rotate` was run, " +
	"and run `add-server` there for each other server; if that folder is lost, rotate again")

// A Tx is a transaction, and who the authority is in its state.
type Tx struct {
	store.Tx
	*Identity
	db      *DB
	backing *backing
	effects []func()
}

// After calls effect once the transaction has succeeded.
func (tx *Tx) After(effect func()) { tx.effects = append(tx.effects, effect) }

// Replicated reports whether the state is in etcd.
func (tx *Tx) Replicated() bool { return tx.backing.shared != nil }

// View runs a transaction that only reads.
func (db *DB) View(fn func(*Tx) error) error { return db.transact(store.Store.View, fn) }

// Update runs a transaction, and returns once it is durable.
func (db *DB) Update(fn func(*Tx) error) error { return db.transact(store.Store.Update, fn) }

func (db *DB) transact(run func(store.Store, func(store.Tx) error) error, fn func(*Tx) error) error {
	var tx *Tx
	b := db.backing.Load()
	err := run(b.Store, func(raw store.Tx) error {
		tx = &Tx{Tx: raw, db: db, backing: b}
		if err := db.enter(tx); err != nil {
			return err
		}
		return fn(tx)
	})
	if errors.Is(err, store.ErrMoved) && b.shared == nil {
		if err := db.reopen(b); err != nil {
			return err
		}
		return db.transact(run, fn)
	}
	if err != nil {
		return err
	}
	for _, effect := range tx.effects {
		effect()
	}
	return nil
}

// Garbled is [DB.Garbled].
func (tx *Tx) Garbled(err error) error { return tx.db.Garbled(err) }

// Shared returns nil unless the transaction is on etcd.
func (tx *Tx) Shared() store.Shared { return tx.backing.shared }

// Replica returns the folder's way to etcd, and its server's ID there, or nil.
func (tx *Tx) Replica() *pb.Replica { return tx.backing.replica }

// Attempt leaves neither the writes nor the effects of a change that fails.
func (tx *Tx) Attempt(change func(*Tx) error) error {
	effects := len(tx.effects)
	err := tx.Try(func() error { return change(tx) })
	if err != nil {
		tx.effects = tx.effects[:effects]
	}
	return err
}
