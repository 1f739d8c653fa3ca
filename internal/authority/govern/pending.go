package govern

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"math/bits"
	"slices"
	"strings"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipstone-net/skipstone/internal/authority/internal/pb"
	"github.com/skipstone-net/skipstone/internal/authority/registry"
	"github.com/skipstone-net/skipstone/internal/authority/storage"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/steward"
)

// This file gives out the requests for the stewards.

// A Request is an amendment, or a newcomer to a locked network, that the stewards are to sign for.
type Request struct {
	// ID is what stewards are shown, and should compare with the operator's word.
	ID string
	// Summary has users' text, made harmless for a terminal.
	Summary string
	// Amendment is its number. If that is zero, Peer is the newcomer.
	Amendment int
	Peer      peer.ID
	registry.Profile
	Since time.Time
	// Needed is how many more signatures it needs, from among the Missing. With none it is in force.
	Needed  int
	Missing []cert.Steward
	// Text is for `skipstone steward sign`. Only [Pending] gives it, and only in a
	// folder that has the key.
	Text string
}

// A storedRequest is a request, and what is stored of it.
type storedRequest struct {
	*steward.Request
	draft     *pb.DraftState
	applicant *pb.ApplicantState
}

func (m storedRequest) signatures() *[]*pb.StewardSignatureState {
	if m.Draft != nil {
		return &m.draft.Signatures
	}
	return &m.applicant.Signatures
}

func (m storedRequest) report(tx *storage.Tx) Request {
	r := Request{
		ID: m.ID(), Summary: m.Summary(), Peer: m.Place.Peer,
		Profile: registry.ProfileOf(m.applicant.GetProfile()), Since: storage.TimeOf(m.applicant.GetSince()),
	}
	if m.Draft != nil {
		r.Amendment, r.Since = m.Draft.Number, m.Draft.Time
	}
	_, r.Needed, r.Missing = gather(tx, m.Message(), *m.signatures())
	return r
}

func applicantsRequest(tx *storage.Tx, id peer.ID, state *pb.ApplicantState) storedRequest {
	who := map[peer.ID]steward.Who{id: {Label: state.Profile.GetLabel(), Org: state.Profile.GetOrg()}}
	return storedRequest{Request: &steward.Request{Charter: tx.Charter, Place: placeOf(tx, id, state), Who: who}, applicant: state}
}

// storedRequests has the applicants first, in the order of their slots, in which stewards must sign.
func storedRequests(tx *storage.Tx) (all []storedRequest, err error) {
	for id, state := range registry.Applicants(tx) {
		all = append(all, applicantsRequest(tx, id, state))
	}
	joinNumber := func(r storedRequest) uint64 { return bits.Reverse64(r.Place.Key.Position()) }
	slices.SortFunc(all, func(a, b storedRequest) int {
		return cmp.Or(cmp.Compare(joinNumber(a), joinNumber(b)), cmp.Compare(a.Place.Peer, b.Place.Peer))
	})
	if state := new(pb.DraftState); tx.Get(storage.MetaBucket, storage.DraftKey, state) {
		draft, err := tx.Charter.OpenDraft(state.Amendment)
		if err != nil {
			return nil, err
		}
		all = append(all, storedRequest{Request: &steward.Request{Charter: tx.Charter, Draft: draft}, draft: state})
	}
	return all, nil
}

// Pending returns the requests that lack a quorum.
func Pending(db *storage.DB) (pending []Request, err error) {
	err = db.View(func(tx *storage.Tx) error {
		all, err := storedRequests(tx)
		if err != nil || len(all) == 0 {
			return err
		}
		own, err1 := tx.Own()
		members, err2 := registry.Everyone(tx)
		if err := errors.Join(err1, err2); err != nil {
			return err
		}
		approvals, who := map[cert.Place]cert.Approval{}, map[peer.ID]steward.Who{}
		for _, m := range members {
			if p := registry.StoredProfile(tx, m.Peer); p.Label+p.Org != "" {
				who[m.Peer] = steward.Who{Label: p.Label, Org: p.Org}
			}
			if tx.Charter.Approves(m.Place(), m.Approval) {
				approvals[m.Place()] = m.Approval
			}
		}
		for _, m := range all {
			m.Approved = approvals
			if m.Draft != nil {
				m.Who = concerned(m.Draft, who)
			}
			r := m.report(tx)
			if key := storage.KeyOf(own, m.Signer()); key != nil {
				r.Text, err = m.Encode(key)
				if err != nil {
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
func Decline(db *storage.DB, id string) (declined Request, err error) {
	err = db.Update(func(tx *storage.Tx) error {
		all, err := storedRequests(tx)
		all = slices.DeleteFunc(all, func(m storedRequest) bool {
			return id == "" || !strings.HasPrefix(m.ID(), strings.ToLower(id)) && !strings.HasPrefix(m.Place.Peer.String(), id)
		})
		if err != nil || len(all) != 1 {
			return cmp.Or(err, fmt.Errorf("%d requests fit %.60q: see `skipstone authority pending`", len(all), id))
		}
		declined = all[0].report(tx)
		if all[0].Draft != nil {
			tx.Delete(storage.MetaBucket, storage.DraftKey)
		}
		registry.DeclineApplicant(tx, declined.Peer)
		return nil
	})
	return declined, err
}
