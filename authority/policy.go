package authority

import (
	"bytes"
	"time"

	"github.com/skipstone-net/skipstone/authority/cert"
	"github.com/skipstone-net/skipstone/authority/internal/pb"
	"github.com/skipstone-net/skipstone/authority/internal/store"
)

// SetPrivate decides whether nodes give anything to a peer without a live certificate. A
// running server tells some members within seconds, and they tell the rest. Those that
// [Member.Unfenced] names do not obey.
//
// It is not among the [Settings], which a program that knows nothing of it would reset.
func (a *Authority) SetPrivate(private bool) error {
	return a.store.Update(func(tx store.Tx) error {
		old, err := a.charter.OpenPolicy(signedPolicy(tx))
		// After a restore, members may hold a later policy than we know of.
		if err != nil || old.Private() == private && !a.recovering(tx) {
			return err
		}
		number := uint64(time.Now().UnixMilli()) // so that it still rises after a restore
		if old != nil {
			number = max(number, old.Number+1)
		}
		policy, err := cert.SignPolicy(a.key, number, private)
		if err == nil {
			keepPolicy(tx, policy)
		}
		return err
	})
}

func signedPolicy(tx store.Tx) []byte {
	var state pb.PolicyState
	tx.Get(metaBucket, policyKey, &state)
	return state.Signed
}

func keepPolicy(tx store.Tx, policy *cert.Policy) {
	tx.Put(metaBucket, policyKey, &pb.PolicyState{Signed: policy.Bytes()})
	if policy.Private() {
		note(tx, MadePrivate, "", nil)
	} else {
		note(tx, MadePublic, "", nil)
	}
}

// recallPolicy returns the policy that a member shows, and takes it back if a restore has lost it.
func (a *Authority) recallPolicy(tx store.Tx, shown []byte) (*cert.Policy, error) {
	ours, err := a.charter.OpenPolicy(signedPolicy(tx))
	if err != nil || bytes.Equal(shown, ours.Bytes()) {
		return ours, err
	}
	theirs, _ := a.charter.OpenPolicy(shown) // a forged one is as good as none
	if theirs.Newer(ours) {
		keepPolicy(tx, theirs)
	}
	return theirs, nil
}
