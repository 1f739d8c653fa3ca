package authority

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipstone-net/skipstone/authority/cert"
	"github.com/skipstone-net/skipstone/internal/authority/internal/pb"
	"github.com/skipstone-net/skipstone/internal/base/paste"
)

// This file drafts amendments.

// signingTime is how long stewards may take over a rotation before it cuts certificates short.
const signingTime = 7 * 24 * time.Hour

// ErrShutsOut is wrapped by the error for an amendment that would cost members their places. It
// names them, and forcing overrides it.
var ErrShutsOut = errors.New("nothing has changed, since the amendment would shut members out")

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

// Propose drafts the next amendment, which [Authority.Pending] then lists for the stewards. The
// first must name them. It needs no signature but the authority's, and takes effect at once.
func doPropose(db *database, p Proposal) error {
	var next crypto.PrivKey
	if p.Rotate || p.Stolen {
		var err error
		if next, _, err = crypto.GenerateEd25519Key(nil); err != nil {
			return err
		}
	}
	return db.update(func(tx *txn) error {
		switch {
		case tx.Get(metaBucket, draftKey, new(pb.DraftState)):
			return errors.New("another amendment awaits its signatures: see `skipstone authority pending`, and apply or decline it first")
		case len(tx.charter.Amendments()) == 0 && (p.Council == nil || next != nil):
			return errors.New("this network has no stewards: name them first, with `skipstone authority amend --steward KEY … --quorum T`")
		case p.Stolen && tx.replicated():
			return errors.New("a thief of a server's folder can reach its etcd too: restore a backup to a new folder on a safe machine, and rotate there")
		case tx.key == nil && next == nil:
			return errNoKey
		}
		draft, err := draftOf(tx, p, next)
		if err != nil {
			return err
		} else if draft.Number == 1 {
			return adoptFirst(tx, draft)
		}
		tx.Put(metaBucket, draftKey, &pb.DraftState{Amendment: draft.Bytes()})
		if recovery := new(pb.Recovery); p.Stolen && tx.Get(metaBucket, recoveryKey, recovery) {
			recovery.Superseded = true
			tx.Put(metaBucket, recoveryKey, recovery)
		}
		if next == nil {
			return nil
		}
		raw, err := crypto.MarshalPrivateKey(next)
		return errors.Join(err, tx.changeOwn(func(own *pb.Settings) { own.NextKeys = append(own.NextKeys, raw) }))
	})
}

func adoptFirst(tx *txn, first *cert.Amendment) error {
	signature, err := tx.key.Sign(first.Message())
	if err != nil {
		return err
	}
	amended, err := tx.charter.Amend(first.With(signature))
	if err != nil {
		return err
	}
	return enact(tx, amended)
}

func draftOf(tx *txn, p Proposal, next crypto.PrivKey) (*cert.Amendment, error) {
	draft := cert.Amendment{Time: time.Now(), Council: p.Council, Lock: p.Lock, Revoked: slices.Compact(slices.Sorted(slices.Values(p.Revoke)))}
	members, err := everyone(tx)
	if err != nil {
		return nil, err
	}
	if p.Lock || p.Stolen || p.Council != nil && tx.charter.Locked() {
		draft.Register = new(cert.Register)
		for _, m := range members {
			if m.active() && !slices.Contains(p.Revoke, m.Peer) {
				draft.Register.Places = append(draft.Register.Places, m.Place())
			}
		}
		var slots pb.Slots
		tx.Get(metaBucket, slotsKey, &slots)
		for _, assigned := range slots.Assigned {
			draft.Register.Slots += assigned
		}
	}
	if next != nil {
		private, err1 := isPrivate(tx)
		id, err2 := peer.IDFromPrivateKey(next)
		addrs, err3 := dialableAddrs(tx)
		if err := errors.Join(err1, err2, err3); err != nil {
			return nil, err
		}
		longest := lifetime(tx) // which may have been shortened
		for _, m := range members {
			longest = max(longest, time.Until(m.Expires))
		}
		draft.Rotation = &cert.Rotation{
			Authority: peer.AddrInfo{ID: id, Addrs: addrs}, Until: draft.Time.Add(signingTime + longest), Stolen: p.Stolen, Private: p.Stolen && private,
		}
	}
	return tx.charter.Draft(draft)
}

// everyone returns all who have ever had a certificate.
func everyone(tx *txn) (all []*member, err error) {
	for id := range tx.Around(membersBucket, "") {
		m, err := recordOf(tx, peer.ID(id))
		if err != nil {
			return nil, err
		}
		all = append(all, m)
	}
	return all, nil
}

// checkRegister returns an error that names the members whom a draft's register lacks, if there are any.
func checkRegister(tx *txn, draft *cert.Amendment, amended *cert.Charter) error {
	members, err := everyone(tx)
	var names []string
	for _, m := range members {
		if p := storedProfile(tx, m.Peer); m.active() && !slices.Contains(draft.Revoked, m.Peer) && !amended.Honours(m.Certificate) {
			names = append(names, strings.TrimRight(fmt.Sprintf("  %s  %s  %s", m.Peer, paste.Inert(p.Org), paste.Inert(p.Label)), " "))
		}
	}
	if len(names) == 0 {
		return err
	}
	return fmt.Errorf("%w. These have joined since it was drafted, and would have to join again; revoke them, or give --force:\n%s",
		ErrShutsOut, strings.Join(names, "\n"))
}

// keyOf returns the private key of an authority, or nil if the folder lacks it.
func keyOf(own *pb.Settings, id peer.ID) crypto.PrivKey {
	for _, raw := range slices.Concat([][]byte{own.PrivateKey}, own.NextKeys) {
		if key, err := crypto.UnmarshalPrivateKey(raw); err == nil && id.MatchesPrivateKey(key) {
			return key
		}
	}
	return nil
}
