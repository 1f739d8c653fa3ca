package authority

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"maps"
	"math/bits"
	"slices"
	"strings"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipstone-net/skipstone/authority/cert"
	"github.com/skipstone-net/skipstone/internal/authority/internal/pb"
	"github.com/skipstone-net/skipstone/internal/protocol/steward"
)

// This file gives out the requests for the stewards, and takes their signatures.

// A Request is an amendment, or a newcomer to a locked network, that the stewards are to sign for.
type Request struct {
	// ID is what stewards are shown, and should compare with the operator's word.
	ID string
	// Summary has users' text, made harmless for a terminal.
	Summary string
	// Amendment is its number. If that is zero, Peer is the newcomer.
	Amendment int
	Peer      peer.ID
	Profile
	Since time.Time
	// Needed is how many more signatures it needs, from among the Missing. With none it is in force.
	Needed  int
	Missing []cert.Steward
	// Text is for `skipstone steward sign`. Only [Authority.Pending] gives it, and only in a
	// folder that has the key.
	Text string
}

// A matter is a request, and what is stored of it.
type matter struct {
	*steward.Request
	draft     *pb.DraftState
	applicant *pb.ApplicantState
}

func (m matter) signatures() *[]*pb.StewardSignatureState {
	if m.Draft != nil {
		return &m.draft.Signatures
	}
	return &m.applicant.Signatures
}

func (m matter) report(tx *txn) Request {
	r := Request{ID: m.ID(), Summary: m.Summary(), Peer: m.Place.Peer, Profile: profileOf(m.applicant.GetProfile()), Since: timeOf(m.applicant.GetSince())}
	if m.Draft != nil {
		r.Amendment, r.Since = m.Draft.Number, m.Draft.Time
	}
	_, r.Needed, r.Missing = gather(tx, m.Message(), *m.signatures())
	return r
}

func applicantsMatter(tx *txn, id peer.ID, state *pb.ApplicantState) matter {
	who := map[peer.ID]steward.Who{id: {Label: state.Profile.GetLabel(), Org: state.Profile.GetOrg()}}
	return matter{Request: &steward.Request{Charter: tx.charter, Place: placeOf(tx, id, state), Who: who}, applicant: state}
}

// matters has the applicants first, in the order of their slots, in which stewards must sign.
func matters(tx *txn) (all []matter, err error) {
	for id, state := range applicants(tx) {
		all = append(all, applicantsMatter(tx, id, state))
	}
	slices.SortFunc(all, func(a, b matter) int {
		return cmp.Or(cmp.Compare(bits.Reverse64(a.Place.Key.Position()), bits.Reverse64(b.Place.Key.Position())), cmp.Compare(a.Place.Peer, b.Place.Peer))
	})
	if state := new(pb.DraftState); tx.Get(metaBucket, draftKey, state) {
		draft, err := tx.charter.OpenDraft(state.Amendment)
		if err != nil {
			return nil, err
		}
		all = append(all, matter{Request: &steward.Request{Charter: tx.charter, Draft: draft}, draft: state})
	}
	return all, nil
}

// Pending returns the requests that lack a quorum.
func doPending(db *database) (pending []Request, err error) {
	err = db.view(func(tx *txn) error {
		all, err := matters(tx)
		if err != nil || len(all) == 0 {
			return err
		}
		own, err1 := tx.own()
		members, err2 := everyone(tx)
		if err := errors.Join(err1, err2); err != nil {
			return err
		}
		approvals, who := map[cert.Place]cert.Approval{}, map[peer.ID]steward.Who{}
		for _, m := range members {
			if p := storedProfile(tx, m.Peer); p.Label+p.Org != "" {
				who[m.Peer] = steward.Who{Label: p.Label, Org: p.Org}
			}
			if tx.charter.Approves(m.Place(), m.Approval) {
				approvals[m.Place()] = m.Approval
			}
		}
		for _, m := range all {
			if m.Approved = approvals; m.Draft != nil {
				m.Who = concerned(m.Draft, who)
			}
			r := m.report(tx)
			if key := keyOf(own, m.Signer()); key != nil {
				if r.Text, err = m.Encode(key); err != nil {
					return err
				}
			}
			pending = append(pending, r)
		}
		return nil
	})
	return pending, err
}

// concerned tells stewards no more labels than a draft needs.
func concerned(draft *cert.Amendment, all map[peer.ID]steward.Who) map[peer.ID]steward.Who {
	who := maps.Clone(all)
	maps.DeleteFunc(who, func(id peer.ID, _ steward.Who) bool {
		return draft.Register == nil && !slices.Contains(draft.Revoked, id)
	})
	return who
}

// Decline drops the one request whose ID or newcomer's peer ID begins so. A newcomer can apply
// again with another invitation.
func doDecline(db *database, id string) (declined Request, err error) {
	err = db.update(func(tx *txn) error {
		all, err := matters(tx)
		all = slices.DeleteFunc(all, func(m matter) bool {
			return id == "" || !strings.HasPrefix(m.ID(), strings.ToLower(id)) && !strings.HasPrefix(m.Place.Peer.String(), id)
		})
		if err != nil || len(all) != 1 {
			return cmp.Or(err, fmt.Errorf("%d requests fit %.60q: see `skipstone authority pending`", len(all), id))
		}
		if declined = all[0].report(tx); all[0].Draft != nil {
			tx.Delete(metaBucket, draftKey)
		}
		declineApplicant(tx, declined.Peer)
		return nil
	})
	return declined, err
}

// Apply takes all the stewards' signatures in a text, or none, and returns their requests. One that
// now has its quorum takes effect. Force overrides [ErrShutsOut].
func doApply(db *database, text string, force bool) (requests []Request, err error) {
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
	err = db.update(func(tx *txn) error {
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
func applySignatures(tx *txn, group []steward.Signature, force bool) (Request, error) {
	m, done, err := matterOf(tx, group[0])
	if err != nil || done {
		return Request{ID: group[0].ID(), Summary: "it was in force already"}, err
	}
	for _, s := range group {
		if !tx.charter.Council().Has(s.Steward) {
			return Request{}, bad(steward.ErrForeign, "%s is no steward of this network", s.Steward)
		}
		others := slices.DeleteFunc(*m.signatures(), func(old *pb.StewardSignatureState) bool { return bytes.Equal(old.Steward, s.Steward[:]) })
		*m.signatures() = append(others, &pb.StewardSignatureState{Steward: s.Steward[:], Signature: s.Bytes})
	}
	r := m.report(tx)
	approval, _, _ := gather(tx, m.Message(), *m.signatures())
	switch {
	case m.Draft == nil && r.Needed > 0:
		tx.Put(applicantsBucket, string(m.Place.Peer), m.applicant)
	case m.Draft == nil:
		err = approve(tx, m.Place, m.applicant, approval)
	case r.Needed == 0:
		err = ratify(tx, m, approval, force)
	case m.draft.Amendment == nil: // or one steward could displace what the others are signing
		err = bad(steward.ErrStale, "its amendment is not pending here; to apply it all the same, give %d stewards' signatures at once", tx.charter.Council().Quorum)
	default:
		tx.Put(metaBucket, draftKey, m.draft)
	}
	return r, err
}

// matterOf returns what a signature is for, or that this has been done.
func matterOf(tx *txn, s steward.Signature) (m matter, done bool, err error) {
	if s.Network != tx.charter.Network {
		return m, false, bad(steward.ErrForeign, "it is for network %s, and this is %s", s.Network, tx.charter.Network)
	}
	if len(s.Draft) == 0 {
		current, state := bytes.Equal(s.Message, tx.charter.ApprovalMessage(s.Place)), storedApplicant(tx, s.Place.Peer)
		if current && state != nil && !state.Declined && placeOf(tx, s.Place.Peer, state) == s.Place {
			return applicantsMatter(tx, s.Place.Peer, state), false, nil
		} else if member, err := recordOf(tx, s.Place.Peer); err != nil || member.active() && member.Place() == s.Place {
			return m, true, err
		} else if !current {
			return m, false, bad(steward.ErrStale, "an amendment has ended the approvals since; have the stewards sign what `skipstone authority pending` now prints")
		}
		return m, false, bad(steward.ErrStale, "%s does not await that place: it has been declined, or has left since", s.Place.Peer)
	}
	if slices.ContainsFunc(tx.charter.Amendments(), func(old *cert.Amendment) bool { return bytes.Equal(old.Message(), s.Message) }) {
		return m, true, nil
	}
	draft, err := tx.charter.OpenDraft(s.Draft)
	switch {
	case errors.Is(err, cert.ErrForeign):
		return m, false, bad(steward.ErrForeign, "its amendment is another network's")
	case errors.Is(err, cert.ErrOutOfTurn):
		return m, false, bad(steward.ErrStale, "it does not follow amendment %d, the latest here; after a restore, apply the earlier ones first", len(tx.charter.Amendments()))
	case err != nil || !bytes.Equal(draft.Message(), s.Message):
		return m, false, bad(steward.ErrDamaged, "it is not on the amendment that it brings")
	}
	m = matter{Request: &steward.Request{Charter: tx.charter, Draft: draft}, draft: new(pb.DraftState)}
	if tx.Get(metaBucket, draftKey, m.draft); !bytes.Equal(m.draft.Amendment, draft.Bytes()) {
		m.draft.Reset()
	}
	return m, false, nil
}

// ratify enacts a draft that has its quorum.
func ratify(tx *txn, m matter, approval cert.Approval, force bool) error {
	amended, err := tx.charter.Amend(m.Draft.With(approval))
	if err == nil && !force {
		err = checkRegister(tx, m.Draft, amended)
	}
	if err != nil {
		return err
	}
	var recovery pb.Recovery
	if tx.Get(metaBucket, recoveryKey, &recovery); recovery.Superseded && m.draft.Amendment != nil && m.Draft.Rotation != nil && m.Draft.Rotation.Stolen {
		tx.Delete(metaBucket, recoveryKey) // no certificate counts that we do not know of
	}
	return enact(tx, amended)
}
