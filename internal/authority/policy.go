package authority

import (
	"bytes"
	"time"

	"github.com/skipstone-net/skipstone/authority/cert"
	"github.com/skipstone-net/skipstone/internal/authority/internal/pb"
)

// SetPrivate decides whether nodes give anything to a peer without a live certificate. A
// running server tells some members within seconds, and they tell the rest. Those that
// [Member.Unfenced] names do not obey.
//
// It is not among the [Settings], which a program that knows nothing of it would reset.
func doSetPrivate(db *database, private bool) error {
	return db.update(func(tx *txn) error {
		if tx.key == nil && !tx.replicated() { // nothing serves from here until a rotation
			tx.Put(metaBucket, policyKey, &pb.PolicyState{Signed: signedPolicy(tx), Wanted: &private})
			return nil
		}
		old, err := tx.charter.OpenPolicy(signedPolicy(tx))
		// After a restore, members may hold a later policy than we know of.
		if err != nil || old.Private() == private && !recovering(tx) {
			return err
		}
		policy, err := signPolicy(tx, old, private)
		if err == nil {
			keepPolicy(tx, policy)
		}
		return err
	})
}

func signPolicy(tx *txn, old *cert.Policy, private bool) (*cert.Policy, error) {
	if tx.key == nil {
		return nil, errNoKey
	}
	number := uint64(time.Now().UnixMilli()) // so that it still rises after a restore
	if old != nil {
		number = max(number, old.Number+1)
	}
	return cert.SignPolicy(tx.key, number, private)
}

// isPrivate returns what the operator has last chosen.
func isPrivate(tx *txn) (bool, error) {
	var state pb.PolicyState
	if tx.Get(metaBucket, policyKey, &state); state.Wanted != nil {
		return *state.Wanted, nil
	}
	policy, err := tx.charter.OpenPolicy(state.Signed)
	return policy.Private(), err
}

func signedPolicy(tx *txn) []byte {
	var state pb.PolicyState
	tx.Get(metaBucket, policyKey, &state)
	return state.Signed
}

func keepPolicy(tx *txn, policy *cert.Policy) {
	tx.Put(metaBucket, policyKey, &pb.PolicyState{Signed: policy.Bytes()})
	if policy.Private() {
		note(tx, MadePrivate, "", nil)
	} else {
		note(tx, MadePublic, "", nil)
	}
}

// recallPolicy returns the policy that a member shows, and takes it back if a restore has lost it.
func recallPolicy(tx *txn, shown []byte) (*cert.Policy, error) {
	ours, err := tx.charter.OpenPolicy(signedPolicy(tx))
	if err != nil || bytes.Equal(shown, ours.Bytes()) {
		return ours, err
	}
	theirs, _ := tx.charter.OpenPolicy(shown) // a forged one is as good as none
	if theirs.Newer(ours) && theirs.Bytes() != nil {
		keepPolicy(tx, theirs)
	}
	return theirs, nil
}
