package storage

import (
	"time"

	"github.com/skipstone-net/skipstone/internal/authority/internal/pb"
	"github.com/skipstone-net/skipstone/internal/protocol/store"
)

func StoredSettings(tx store.Tx) *pb.Settings {
	var state pb.Settings
	tx.Get(MetaBucket, SettingsKey, &state)
	return &state
}

func Lifetime(tx *Tx) time.Duration {
	return time.Duration(StoredSettings(tx).CertificateLifetime) * time.Millisecond
}

// Own returns settings with this folder's keys and addresses.
func (tx *Tx) Own() (own *pb.Settings, err error) {
	if !tx.Replicated() {
		return StoredSettings(tx), nil
	}
	err = tx.backing.local.View(func(local store.Tx) error {
		own = StoredSettings(local)
		return nil
	})
	return own, err
}

// ChangeOwn changes those. On etcd it does so at once, and whatever becomes of the transaction.
func (tx *Tx) ChangeOwn(change func(*pb.Settings)) error {
	apply := func(to store.Tx) error {
		own := StoredSettings(to)
		change(own)
		to.Put(MetaBucket, SettingsKey, own)
		return nil
	}
	if tx.Replicated() {
		return tx.backing.local.Update(apply)
	}
	return apply(tx)
}
