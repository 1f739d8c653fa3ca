package steward

import (
	"errors"
	"maps"
	"math/bits"
	"slices"
	"time"

	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/pathing"
)

// This file is all that a steward refuses, whoever says yes.

// maxWaiting is how many slots may be held for peers that a steward knows nothing of: those
// that await approval, or were declined. It has only the authority's word for them.
const maxWaiting = 16

func (s *Session) judge(h *history, r *Request) error {
	known, err := h.charter(r.Charter.Network)
	if err != nil {
		return fail(ErrRefused, "the log %s is damaged: %w", s.path, err)
	}
	if known != nil {
		later, err := known.Follow(r.Charter)
		if errors.Is(err, cert.ErrForeign) {
			return fail(ErrForeign, "it has another charter than the one that this key has signed under")
		} else if err != nil {
			return fail(ErrRefused, "%w; tell the other stewards", err)
		} else if later.Head() != r.Charter.Head() {
			return fail(ErrStale, "it knows of amendment %d, and this key has seen amendment %d; ask the operator for a new one", len(r.Charter.Amendments()), len(known.Amendments()))
		}
	}
	switch {
	case !r.Charter.Council().Has(s.key.Public()):
		return fail(ErrForeign, "it is for network %s, of which %s is no steward", r.Charter.Network, s.key)
	case r.Draft == nil && !s.Twice && slices.ContainsFunc(h.Signed, func(e entry) bool { return e.Stolen && e.Amendment > len(r.Charter.Amendments()) }):
		return fail(ErrStale, "it is signed with a key that this steward has declared stolen; if that rotation was given up, give --twice")
	case r.Draft == nil:
		return judgePlace(h, r)
	}
	for _, e := range h.Signed {
		if e.Amendment == r.Draft.Number && e.ID != r.ID() && !s.Twice {
			return fail(ErrRefused, "on %s this key signed another amendment %d, request %s, and two could fork the network. Have that one applied first: "+
				"its signature is in %s. Only if the stewards know that it never had a quorum, give --twice", e.Time.Format(time.DateOnly), e.Amendment, e.ID, s.path)
		}
	}
	return judgeRegister(r)
}

// judgeRegister keeps a new register from being a way round the approvals.
func judgeRegister(r *Request) error {
	if r.Draft.Register == nil || !r.Charter.Locked() {
		return nil
	}
	proven := r.proven()
	for _, p := range r.Draft.Register.Places {
		if !proven[p] {
			return fail(ErrRefused, "its register gives %s a place that no quorum has approved", p.Peer)
		}
	}
	if given := r.given(proven); r.Draft.Register.Slots > given+maxWaiting {
		return fail(ErrRefused, "its register says that %d slots have been given out, and the approvals show %d", r.Draft.Register.Slots, given)
	}
	return nil
}

func judgePlace(h *history, r *Request) error {
	c, p := r.Charter, r.Place
	switch {
	case !c.Locked():
		return fail(ErrRefused, "the network is not locked, and needs no approvals")
	case c.Revoked(p.Peer):
		return fail(ErrRefused, "an amendment has revoked %s", p.Peer)
	case p != c.PlaceAt(p.Peer, p.Key):
		return fail(ErrRefused, "its vector is not the hash of the network, the peer and the slot, so the authority has chosen it")
	case p.Client: // which is no place on the ring
		return nil
	}
	// A theft's register comes from a backup, and whoever it lacks starts afresh.
	live, ended, since := r.proven(), []cert.Place{}, 0
	for _, a := range c.Amendments() {
		if endsTheft(a) {
			ended, since = nil, a.Number
		}
		if a.Register != nil {
			ended = append(ended, a.Register.Places...)
		}
	}
	for _, e := range h.Signed {
		if e.Place != nil && e.ID == idOf(c.ApprovalMessage(*e.Place)) { // it may have a quorum that we are not shown
			live[*e.Place] = true
		} else if e.Place != nil && e.Under >= since {
			ended = append(ended, *e.Place)
		}
	}
	for _, other := range slices.AppendSeq(ended, maps.Keys(live)) {
		switch {
		case other.Client || other == p:
		case other.Peer == p.Peer && (other.Key != p.Key || live[other]):
			return fail(ErrRefused, "it would be a second place for %s, which has had %s", p.Peer, r.slot(other))
		case other.Key == p.Key && live[other] && !c.Revoked(other.Peer):
			return fail(ErrRefused, "%s is taken: its approval for %s lasts until an amendment ends it", r.slot(p), other.Peer)
		}
	}
	if given, group := r.given(live), pathing.Group(p.Key); !c.NamedKeys && (group < 0 || group > bits.Len64(given+maxWaiting)) {
		return fail(ErrRefused, "%s is not of the open join group, as only %d slots are known to be given; if more than %d peers wait, sign for the earlier ones first",
			r.slot(p), given, maxWaiting)
	}
	return nil
}

func endsTheft(a *cert.Amendment) bool { return a.Rotation != nil && a.Rotation.Stolen }

// register returns the latest.
func (r *Request) register() *cert.Register {
	for _, a := range slices.Backward(r.Charter.Amendments()) {
		if a.Register != nil {
			return a.Register
		}
	}
	return new(cert.Register)
}

// proven returns the places that are shown to count in a locked network.
func (r *Request) proven() map[cert.Place]bool {
	places := map[cert.Place]bool{}
	for _, p := range slices.AppendSeq(slices.Clip(r.register().Places), maps.Keys(r.Approved)) {
		places[p] = true
	}
	return places
}

// given returns how many slots have been given out at most, if these places are all.
func (r *Request) given(places map[cert.Place]bool) uint64 {
	keys := map[cert.Key]bool{}
	for p := range places {
		keys[p.Key] = true
	}
	for _, p := range r.register().Places {
		delete(keys, p.Key)
	}
	delete(keys, "")
	return r.register().Slots + uint64(len(keys))
}
