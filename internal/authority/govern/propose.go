package govern

import (
	"errors"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipstone-net/skipstone/internal/authority/internal/pb"
	"github.com/skipstone-net/skipstone/internal/authority/publish"
	"github.com/skipstone-net/skipstone/internal/authority/registry"
	"github.com/skipstone-net/skipstone/internal/authority/settings"
	"github.com/skipstone-net/skipstone/internal/authority/storage"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
)

// This file drafts amendments.

// signingTime is how long stewards may take over a rotation before it cuts certificates short.
const signingTime = 7 * 24 * time.Hour

// A Proposal is what an amendment is to change.
type Proposal struct {
	// Council, if not nil, are the next stewards.
	Council *cert.Council
	// Lock locks the network to its present members. In one that is locked, that ends the
	// approvals of those who are gone.
	Lock bool
	// Revoke are peers that not even a thief of the authority's key is to bring back.
	Revoke []peer.ID
	// Rotate gives the authority a new key, which is made in this folder, and its present addresses.
	// Stolen does too, and voids all that the old key has signed but the present members' places.
	Rotate, Stolen bool
}

// Propose drafts the next amendment, which [Pending] then lists for the stewards. The
// first must name them. It needs no signature but the authority's, and takes effect at once.
func Propose(db *storage.DB, p Proposal) error {
	var next crypto.PrivKey
	if p.Rotate || p.Stolen {
		var err error
		next, _, err = crypto.GenerateEd25519Key(nil)
		if err != nil {
			return err
		}
	}
	return db.Update(func(tx *storage.Tx) error {
		switch {
		case tx.Get(storage.MetaBucket, storage.DraftKey, new(pb.DraftState)):
			return errors.New("another amendment awaits its signatures: see `skipstone authority pending`, and apply or decline it first")
		case len(tx.Charter.Amendments()) == 0 && (p.Council == nil || next != nil):
			return errors.New("this network has no stewards: name them first, " +
				"with `skipstone authority amend --steward KEY … --quorum T`")
		case p.Stolen && tx.Replicated():
			return errors.New("a thief of a server's folder can reach its etcd too: " +
				"restore a backup to a new folder on a safe machine, and rotate there")
		case tx.Key == nil && next == nil:
			return storage.ErrNoKey
		}
		draft, err := draftOf(tx, p, next)
		if err != nil {
			return err
		}
		if draft.Number == 1 {
			return adoptFirst(tx, draft)
		}
		tx.Put(storage.MetaBucket, storage.DraftKey, &pb.DraftState{Amendment: draft.Bytes()})
		if recovery := new(pb.Recovery); p.Stolen && tx.Get(storage.MetaBucket, storage.RecoveryKey, recovery) {
			recovery.Superseded = true
			tx.Put(storage.MetaBucket, storage.RecoveryKey, recovery)
		}
		if next == nil {
			return nil
		}
		raw, err := crypto.MarshalPrivateKey(next)
		return errors.Join(err, tx.ChangeOwn(func(own *pb.Settings) { own.NextKeys = append(own.NextKeys, raw) }))
	})
}

func adoptFirst(tx *storage.Tx, first *cert.Amendment) error {
	signature, err := tx.Key.Sign(first.Message())
	if err != nil {
		return err
	}
	amended, err := tx.Charter.Amend(first.With(signature))
	if err != nil {
		return err
	}
	return enact(tx, amended)
}

func draftOf(tx *storage.Tx, p Proposal, next crypto.PrivKey) (*cert.Amendment, error) {
	revoked := slices.Compact(slices.Sorted(slices.Values(p.Revoke)))
	draft := cert.Amendment{Time: time.Now(), Council: p.Council, Lock: p.Lock, Revoked: revoked}
	members, err := registry.Everyone(tx)
	if err != nil {
		return nil, err
	}
	if p.Lock || p.Stolen || p.Council != nil && tx.Charter.Locked() {
		draft.Register = new(cert.Register)
		for _, m := range members {
			if m.Active() && !slices.Contains(p.Revoke, m.Peer) {
				draft.Register.Places = append(draft.Register.Places, m.Place())
			}
		}
		var slots pb.Slots
		tx.Get(storage.MetaBucket, storage.SlotsKey, &slots)
		for _, assigned := range slots.Assigned {
			draft.Register.Slots += assigned
		}
	}
	if next != nil {
		private, err1 := publish.IsPrivate(tx)
		id, err2 := peer.IDFromPrivateKey(next)
		addrs, err3 := settings.DialableAddrs(tx)
		if err := errors.Join(err1, err2, err3); err != nil {
			return nil, err
		}
		longest := storage.Lifetime(tx) // which may have been shortened
		for _, m := range members {
			longest = max(longest, time.Until(m.Expires))
		}
		draft.Rotation = &cert.Rotation{
			Authority: peer.AddrInfo{ID: id, Addrs: addrs}, Until: draft.Time.Add(signingTime + longest),
			Stolen: p.Stolen, Private: p.Stolen && private,
		}
	}
	return tx.Charter.Draft(draft)
}
