package registry

import (
	"cmp"
	"errors"
	"fmt"
	"strings"
	"unicode/utf8"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipstone-net/skipstone/internal/authority/internal/pb"
	"github.com/skipstone-net/skipstone/internal/authority/storage"
	"github.com/skipstone-net/skipstone/internal/base/paste"
	"github.com/skipstone-net/skipstone/internal/protocol/member"
	callpb "github.com/skipstone-net/skipstone/internal/protocol/member/pb"
)

const (
	maxLabel = 200 // characters
)

// A Profile says whose a member or an invitation is. It stays with the operator: no
// certificate or message has any of it. Label and Org may be any text, so escape them.
type Profile struct {
	Label, Org string
	// Invitation is the one that a member last came by. It is empty for one that edbd4f4
	// admitted, or that a restored authority has taken back.
	Invitation member.InvitationID
}

// ProfileOf converts a stored profile, which may be nil.
func ProfileOf(p *pb.Profile) Profile {
	return Profile{p.GetLabel(), p.GetOrg(), member.InvitationID(p.GetInvitation())}
}

// StoredProfile returns an empty one for a peer that has none.
func StoredProfile(tx *storage.Tx, id peer.ID) *pb.Profile {
	p := new(pb.Profile)
	tx.Get(storage.ProfilesBucket, string(id), p)
	return p
}

// Label gives a member or client a label and an organisation, in place of those it has.
func Label(tx *storage.Tx, id peer.ID, label, org string) error {
	if err := checkLabels(label, org); err != nil {
		return err
	}
	if !tx.Get(storage.MembersBucket, string(id), new(pb.MemberState)) {
		return neverJoined(id)
	}
	p := StoredProfile(tx, id)
	p.Label = strings.TrimSpace(label)
	p.Org = strings.TrimSpace(org)
	tx.Put(storage.ProfilesBucket, string(id), p)
	Note(tx, Labelled, id, p)
	return nil
}

func checkLabels(texts ...string) error {
	for _, text := range texts {
		if !utf8.ValidString(text) {
			return errors.New("a label or an organisation must be UTF-8: check the terminal's encoding")
		}
		if n := utf8.RuneCountInString(text); n > maxLabel {
			return fmt.Errorf("a label or an organisation may have %d characters, and this has %d", maxLabel, n)
		}
	}
	return nil
}

// ProfileBy returns that of a peer who comes by an invitation. One that comes back keeps
// what the invitation does not say, so that an unlabelled one is no way out of an organisation.
func ProfileBy(tx *storage.Tx, id peer.ID, secret []byte) *pb.Profile {
	old := StoredProfile(tx, id)
	inv := StoredInvitation(tx, secret)
	cameBy := member.IDOf(member.InvitationKey(secret))
	return &pb.Profile{Label: cmp.Or(inv.Label, old.Label), Org: cmp.Or(inv.Org, old.Org), Invitation: string(cameBy)}
}

// reconcileOrg sees to it that a member that joins again is in its invitation's organisation, or is told
// that it is not. Only the operator moves a member, or it could slip out of one that is about to be
// revoked. The invitation that it came by always serves, as the operator may have moved it since.
func reconcileOrg(tx *storage.Tx, id peer.ID, invited Profile, admits bool) error {
	p := StoredProfile(tx, id)
	switch {
	case invited.Org == "", invited.Invitation == member.InvitationID(p.Invitation), paste.Fold(invited.Org) == paste.Fold(p.Org):
	case p.Org != "":
		return Refusal(callpb.Refusal_OTHER_ORG)
	case admits:
		p.Label = cmp.Or(p.Label, invited.Label)
		p.Org = invited.Org
		tx.Put(storage.ProfilesBucket, string(id), p)
		Note(tx, Labelled, id, p)
	}
	return nil
}

// Enrol notes that a peer is being admitted.
func Enrol(tx *storage.Tx, id peer.ID, p *pb.Profile, first *pb.Presence) {
	tx.Put(storage.ProfilesBucket, string(id), p)
	var known pb.Presence
	if !tx.Get(storage.PresencesBucket, string(id), &known) || known.TooOld {
		tx.Put(storage.PresencesBucket, string(id), first)
	}
	Note(tx, Admitted, id, p)
}
