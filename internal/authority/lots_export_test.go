package authority

import (
	"slices"

	"github.com/skipstone-net/skipstone/internal/authority/internal/pb"
	"github.com/skipstone-net/skipstone/internal/authority/storage"
)

// ForgetLots leaves of each key only what earlier releases have stored.
func ForgetLots(a *Authority) error {
	return a.db.Update(func(tx *storage.Tx) error {
		storage.Empty(tx, storage.SparesBucket)
		for _, key := range slices.Collect(tx.Around(storage.KeysBucket, "")) {
			var state pb.KeyState
			tx.Get(storage.KeysBucket, key, &state)
			tx.Put(storage.KeysBucket, key, &pb.KeyState{Peer: state.Peer})
		}
		return nil
	})
}
