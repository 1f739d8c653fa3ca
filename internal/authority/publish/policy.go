package publish

import (
	"bytes"
	"time"

	"github.com/skipstone-net/skipstone/internal/authority/internal/pb"
	"github.com/skipstone-net/skipstone/internal/authority/registry"
	"github.com/skipstone-net/skipstone/internal/authority/storage"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
)

// SetPrivate decides whether nodes give anything to a peer without a live certificate. A
// running server tells some members within seconds, and they tell the rest. Those that
// the census has as unfenced do not obey.
//
// It is not among the settings, which a program that knows nothing of it would reset.
func SetPrivate(db *storage.DB, private bool) error {
	return db.Update(func(tx *storage.Tx) error {
		if tx.Key == nil && !tx.Replicated() { // nothing serves from here until a rotation
			tx.Put(storage.MetaBucket, storage.PolicyKey, &pb.PolicyState{Signed: SignedPolicy(tx), Wanted: &private})
			return nil
		}
		old, err := tx.Charter.OpenPolicy(SignedPolicy(tx))
		// After a restore, members may hold a later policy than we know of.
		if err != nil || old.Private() == private && !registry.Recovering(tx) {
			return err
		}
		policy, err := signPolicy(tx, old, private)
		if err == nil {
			keepPolicy(tx, policy)
		}
		return err
	})
}

// ResignPolicy has the present key sign what the operator has last chosen.
func ResignPolicy(tx *storage.Tx) error {
	old, err := tx.Charter.OpenPolicy(SignedPolicy(tx))
	if err != nil {
		return err
	}
	private, err := IsPrivate(tx)
	if err != nil {
		return err
	}
	policy, err := signPolicy(tx, old, private)
	if err != nil {
		return err
	}
	tx.Put(storage.MetaBucket, storage.PolicyKey, &pb.PolicyState{Signed: policy.Bytes()})
	return nil
}

func signPolicy(tx *storage.Tx, old *cert.Policy, private bool) (*cert.Policy, error) {
	if tx.Key == nil {
		return nil, storage.ErrNoKey
	}
	number := uint64(time.Now().UnixMilli()) // so that it still rises after a restore
	if old != nil {
		number = max(number, old.Number+1)
	}
	return cert.SignPolicy(tx.Key, number, private)
}

// IsPrivate returns what the operator has last chosen.
func IsPrivate(tx *storage.Tx) (bool, error) {
	var state pb.PolicyState
	tx.Get(storage.MetaBucket, storage.PolicyKey, &state)
	if state.Wanted != nil {
		return *state.Wanted, nil
	}
	policy, err := tx.Charter.OpenPolicy(state.Signed)
	return policy.Private(), err
}

// SignedPolicy returns nil for a network that has always been public.
func SignedPolicy(tx *storage.Tx) []byte {
	var state pb.PolicyState
	tx.Get(storage.MetaBucket, storage.PolicyKey, &state)
	return state.Signed
}

func keepPolicy(tx *storage.Tx, policy *cert.Policy) {
	tx.Put(storage.MetaBucket, storage.PolicyKey, &pb.PolicyState{Signed: policy.Bytes()})
	if policy.Private() {
		registry.Note(tx, registry.MadePrivate, "", nil)
	} else {
		registry.Note(tx, registry.MadePublic, "", nil)
	}
}

// RecallPolicy returns the policy that a member shows, and takes it back if a restore has lost it.
func RecallPolicy(tx *storage.Tx, shown []byte) (*cert.Policy, error) {
	ours, err := tx.Charter.OpenPolicy(SignedPolicy(tx))
	if err != nil || bytes.Equal(shown, ours.Bytes()) {
		return ours, err
	}
	theirs, _ := tx.Charter.OpenPolicy(shown) // a forged one is as good as none
	if theirs.Newer(ours) && theirs.Bytes() != nil {
		keepPolicy(tx, theirs)
	}
	return theirs, nil
}
