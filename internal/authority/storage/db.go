package storage

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"sync/atomic"

	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/store"
)

// A DB is the state in one folder, or the way from that folder to etcd. It is safe for concurrent use.
type DB struct {
	// Dir is the folder.
	Dir string
	// Founding has no amendments, so it is good only for the network's ID and parameters.
	Founding *cert.Charter
	backing  atomic.Pointer[backing]
	last     atomic.Pointer[Identity]
}

// Latest returns what the last transaction has read.
func (db *DB) Latest() *Identity { return db.last.Load() }

// Shared returns nil unless the state is in etcd.
func (db *DB) Shared() store.Shared { return db.backing.Load().shared }

// Probe returns what keeps the store from taking writes now, with the remedy, or nil.
func (db *DB) Probe() error { return db.backing.Load().Probe() }

// Through returns another handle on the same state, whose transactions go through what wrap makes
// of the store. Tests count and disturb them that way.
func (db *DB) Through(wrap func(store.Store) store.Store) *DB {
	b := *db.backing.Load()
	b.Store = wrap(b.Store)
	other := &DB{Dir: db.Dir, Founding: db.Founding}
	other.backing.Store(&b)
	other.last.Store(db.Latest())
	return other
}

// Open returns the state in dir. If there is none, the error wraps [os.ErrNotExist].
func Open(dir string) (*DB, error) {
	b, own, err := openBacking(dir)
	if errors.Is(err, os.ErrNotExist) && b == nil {
		return nil, fmt.Errorf("%s holds no authority (%w): "+
			"check the folder, or make one with `skipstone authority init`", dir, os.ErrNotExist)
	}
	if err != nil {
		return nil, err
	}
	db := &DB{Dir: dir}
	db.backing.Store(b)
	db.Founding, err = foundingOf(own)
	if err != nil {
		return nil, errors.Join(&store.DamageError{Path: filepath.Join(dir, StateFile), Cause: err}, db.Close())
	}
	db.last.Store(NewIdentity(db.Founding, own))
	return db, nil
}

// Garbled explains why something that the authority has signed and stored does not verify.
func (db *DB) Garbled(err error) error {
	switch {
	case err == nil:
		return nil
	case db.Shared() != nil:
		return fmt.Errorf("the state in etcd is damaged (%w): stop all servers, restore the latest backup, and replicate that", err)
	}
	return &store.DamageError{Path: filepath.Join(db.Dir, StateFile), Cause: err}
}

// Close lets go of etcd.
func (db *DB) Close() error {
	if shared := db.Shared(); shared != nil {
		return shared.Close()
	}
	return nil
}

// Refreshed returns the latest identity that can be read.
func (db *DB) Refreshed() *Identity {
	_ = db.View(func(*Tx) error { return nil })
	return db.last.Load()
}
