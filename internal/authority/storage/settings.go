package storage

import (
	"time"

	"github.com/skipstone-net/skipstone/internal/authority/internal/pb"
	"github.com/skipstone-net/skipstone/internal/protocol/store"
)

// StoredSettings lacks the keys and addresses on etcd, where [Tx.Own] has them.
func StoredSettings(tx store.Tx) *pb.Settings {
	var state pb.Settings
	tx.Get(MetaBucket, SettingsKey, &state)
	return &state
}

// Lifetime returns that of the certificates that are signed now.
func Lifetime(tx *Tx) time.Duration {
	return time.Duration(StoredSettings(tx).CertificateLifetime) * time.Millisecond
}

// Own returns the settings with this folder's keys and addresses.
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

// ChangeOwn changes what [Tx.Own] returns. On etcd it does so at once, and whatever becomes of the transaction.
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
