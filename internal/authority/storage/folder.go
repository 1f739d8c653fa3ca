package storage

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"time"

	"github.com/libp2p/go-libp2p/core/pnet"
	"google.golang.org/protobuf/proto"

	"github.com/skipstone-net/skipstone/internal/authority/internal/pb"
	"github.com/skipstone-net/skipstone/internal/base/paste"
	"github.com/skipstone-net/skipstone/internal/protocol/store"
)

// Create makes the state file of a new folder. If there is one, the error wraps [os.ErrExist].
func Create(dir string, format store.Format, fill func(store.Tx) error) error {
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return err
	}
	_, err := store.Create(filepath.Join(dir, StateFile), format, fill)
	if errors.Is(err, os.ErrExist) {
		return fmt.Errorf("%s already holds an authority (%w): serve that one, or choose another folder", dir, os.ErrExist)
	}
	return err
}

// SwarmKey returns the key in the folder's swarm.key, or nil if there is no such file.
func (db *DB) SwarmKey() (pnet.PSK, error) {
	return paste.SwarmKey(filepath.Join(db.Dir, SwarmKeyFile))
}

// etcdPatience outlasts etcd's election of a leader, and is less than a transaction's.
const etcdPatience = 4 * time.Second

// Reach goes by the folder's latest way to etcd, which `replicate` may have changed.
func (db *DB) Reach(ctx context.Context) error {
	b := db.backing.Load()
	if b.shared == nil {
		return nil
	}
	var named pb.Replica
	err := b.local.View(func(tx store.Tx) error {
		tx.Get(MetaBucket, ReplicaKey, &named)
		return nil
	})
	if err == nil && !proto.Equal(&named, b.replica) {
		err = db.reopen(b)
	}
	if err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(ctx, etcdPatience)
	defer cancel()
	return db.backing.Load().shared.Reach(ctx)
}

// RemoteOf converts a stored way to etcd.
func RemoteOf(r *pb.Replica) store.Remote {
	return store.Remote{Endpoints: r.Endpoints, Prefix: r.Prefix, CA: r.Ca, Cert: r.Cert, Key: r.Key}
}

// A backing is where the state is kept.
type backing struct {
	store.Store
	// These are nil for an authority in one folder. Private keys are in local, and never in shared.
	shared  store.Shared
	local   *store.File
	replica *pb.Replica
}

// openBacking also returns the folder's own settings. If it is the way to etcd that fails, the
// backing is not nil.
func openBacking(dir string) (b *backing, own *pb.Settings, err error) {
	path := filepath.Join(dir, StateFile)
	replica := new(pb.Replica)
	read := func(tx store.Tx) error {
		own = StoredSettings(tx)
		tx.Get(MetaBucket, ReplicaKey, replica)
		return nil
	}
	whole := store.Open(path, store.Whole)
	if err := whole.Check(read); err == nil {
		return &backing{Store: whole}, own, nil
	} else if !errors.Is(err, store.ErrMoved) {
		return nil, nil, err
	}
	b = &backing{local: store.Open(path, store.Replica), replica: replica}
	if err := b.local.View(read); err != nil {
		return nil, nil, err
	}
	if len(replica.Endpoints) == 0 {
		return nil, nil, &store.DamageError{Path: path, Cause: errors.New("it lacks the way to etcd")}
	}
	b.shared, err = store.Connect(RemoteOf(replica))
	b.Store = b.shared
	return b, own, err
}

// reopen replaces a backing with the one that the folder names now.
func (db *DB) reopen(old *backing) error {
	next, _, err := openBacking(db.Dir)
	if err != nil {
		return err
	}
	unused := next
	if db.backing.CompareAndSwap(old, next) {
		unused = old
	}
	if unused.shared != nil {
		_ = unused.shared.Close()
	}
	return nil
}
