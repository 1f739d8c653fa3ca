package govern

import (
	"bytes"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/skipstone-net/skipstone/internal/authority/internal/pb"
	"github.com/skipstone-net/skipstone/internal/authority/registry"
	"github.com/skipstone-net/skipstone/internal/authority/storage"
	"github.com/skipstone-net/skipstone/internal/base/paste"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/steward"
)

// This file takes the stewards' signatures.

// Apply takes all the stewards' signatures in a text, or none, and returns their requests. One that
// now has its quorum takes effect. Force overrides [ErrShutsOut].
func Apply(db *storage.DB, text string, force bool) (requests []Request, err error) {
	signatures, err := steward.ParseSignatures(text)
	if err != nil {
		return nil, err
	}
	var groups [][]steward.Signature
	for _, s := range signatures {
		if i := slices.IndexFunc(groups, func(g []steward.Signature) bool { return bytes.Equal(g[0].Message, s.Message) }); i >= 0 {
			groups[i] = append(groups[i], s)
		} else {
			groups = append(groups, []steward.Signature{s})
		}
	}
	// An amendment may end the approvals, so those go first.
	slices.SortStableFunc(groups, func(a, b []steward.Signature) int { return min(1, len(a[0].Draft)) - min(1, len(b[0].Draft)) })
	err = db.Update(func(tx *storage.Tx) error {
		requests = nil
		for _, group := range groups {
			r, err := applySignatures(tx, group, force)
			if err != nil {
				return fmt.Errorf("request %s: %w", group[0].ID(), err)
			}
			requests = append(requests, r)
		}
		return nil
	})
	return requests, err
}

func bad(kind error, format string, args ...any) error {
	return fmt.Errorf("the signature is %w: %s", kind, fmt.Sprintf(format, args...))
}

// applySignatures takes signatures on one message.
func applySignatures(tx *storage.Tx, group []steward.Signature, force bool) (Request, error) {
	m, done, err := requestOf(tx, group[0])
	if err != nil || done {
		return Request{ID: group[0].ID(), Summary: "it was in force already"}, err
	}
	for _, s := range group {
		if !tx.Charter.Council().Has(s.Steward) {
			return Request{}, bad(steward.ErrForeign, "%s is no steward of this network", s.Steward)
		}
		others := slices.DeleteFunc(*m.signatures(), func(old *pb.StewardSignatureState) bool {
			return bytes.Equal(old.Steward, s.Steward[:])
		})
		*m.signatures() = append(others, &pb.StewardSignatureState{Steward: s.Steward[:], Signature: s.Bytes})
	}
	r := m.report(tx)
	approval, _, _ := gather(tx, m.Message(), *m.signatures())
	switch {
	case m.Draft == nil && r.Needed > 0:
		tx.Put(storage.ApplicantsBucket, string(m.Place.Peer), m.applicant)
	case m.Draft == nil:
		err = registry.Approve(tx, m.Place, m.applicant, approval)
	case r.Needed == 0:
		err = ratify(tx, m, approval, force)
	case m.draft.Amendment == nil: // or one steward could displace what the others are signing
		err = bad(steward.ErrStale, "its amendment is not pending here; to apply it all the same, give %d stewards' signatures at once",
			tx.Charter.Council().Quorum)
	default:
		tx.Put(storage.MetaBucket, storage.DraftKey, m.draft)
	}
	return r, err
}

// requestOf returns what a signature is for, or that this has been done.
func requestOf(tx *storage.Tx, s steward.Signature) (m storedRequest, done bool, err error) {
	if s.Network != tx.Charter.Network {
		return m, false, bad(steward.ErrForeign, "it is for network %s, and this is %s", s.Network, tx.Charter.Network)
	}
	if len(s.Draft) == 0 {
		return approvalOf(tx, s)
	}
	if slices.ContainsFunc(tx.Charter.Amendments(), func(old *cert.Amendment) bool { return bytes.Equal(old.Message(), s.Message) }) {
		return m, true, nil
	}
	draft, err := tx.Charter.OpenDraft(s.Draft)
	switch {
	case errors.Is(err, cert.ErrForeign):
		return m, false, bad(steward.ErrForeign, "its amendment is another network's")
	case errors.Is(err, cert.ErrOutOfTurn):
		return m, false, bad(steward.ErrStale, "it does not follow amendment %d, the latest here; "+
			"after a restore, apply the earlier ones first", len(tx.Charter.Amendments()))
	case err != nil || !bytes.Equal(draft.Message(), s.Message):
		return m, false, bad(steward.ErrDamaged, "it is not on the amendment that it brings")
	}
	m = storedRequest{Request: &steward.Request{Charter: tx.Charter, Draft: draft}, draft: new(pb.DraftState)}
	tx.Get(storage.MetaBucket, storage.DraftKey, m.draft)
	if !bytes.Equal(m.draft.Amendment, draft.Bytes()) {
		m.draft.Reset()
	}
	return m, false, nil
}

// approvalOf is [requestOf] for a signature that approves a newcomer.
func approvalOf(tx *storage.Tx, s steward.Signature) (m storedRequest, done bool, err error) {
	id := s.Place.Peer
	current := bytes.Equal(s.Message, tx.Charter.ApprovalMessage(s.Place))
	state := registry.StoredApplicant(tx, id)
	if current && state != nil && !state.Declined && placeOf(tx, id, state) == s.Place {
		return applicantsRequest(tx, id, state), false, nil
	}
	known, err := registry.RecordOf(tx, id)
	switch {
	case err != nil, known.Active() && known.Place() == s.Place:
		return m, true, err
	case !current:
		return m, false, bad(steward.ErrStale, "an amendment has ended the approvals since; "+
			"have the stewards sign what `skipstone authority pending` now prints")
	}
	return m, false, bad(steward.ErrStale, "%s does not await that place: it has been declined, or has left since", id)
}

// ratify enacts a draft that has its quorum.
func ratify(tx *storage.Tx, m storedRequest, approval cert.Approval, force bool) error {
	amended, err := tx.Charter.Amend(m.Draft.With(approval))
	if err == nil && !force {
		err = checkRegister(tx, m.Draft, amended)
	}
	if err != nil {
		return err
	}
	var recovery pb.Recovery
	tx.Get(storage.MetaBucket, storage.RecoveryKey, &recovery)
	if recovery.Superseded && m.draft.Amendment != nil && m.Draft.Rotation != nil && m.Draft.Rotation.Stolen {
		tx.Delete(storage.MetaBucket, storage.RecoveryKey) // no certificate counts that we do not know of
	}
	return enact(tx, amended)
}

// ErrShutsOut is wrapped by the error for an amendment that would cost members their places. It
// names them, and forcing overrides it.
var ErrShutsOut = errors.New("nothing has changed, since the amendment would shut members out")

// checkRegister returns an error that names the members whom a draft's register lacks, if there are any.
func checkRegister(tx *storage.Tx, draft *cert.Amendment, amended *cert.Charter) error {
	members, err := registry.Everyone(tx)
	var names []string
	for _, m := range members {
		if m.Active() && !slices.Contains(draft.Revoked, m.Peer) && !amended.Honours(m.Certificate) {
			p := registry.StoredProfile(tx, m.Peer)
			names = append(names, strings.TrimRight(fmt.Sprintf("  %s  %s  %s", m.Peer, paste.Inert(p.Org), paste.Inert(p.Label)), " "))
		}
	}
	if len(names) == 0 {
		return err
	}
	return fmt.Errorf("%w. These have joined since it was drafted, and would have to join again; revoke them, or give --force:\n%s",
		ErrShutsOut, strings.Join(names, "\n"))
}
