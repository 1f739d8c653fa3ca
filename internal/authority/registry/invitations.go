package registry

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"slices"
	"strings"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
	ma "github.com/multiformats/go-multiaddr"

	"github.com/skipstone-net/skipstone/internal/authority/internal/pb"
	"github.com/skipstone-net/skipstone/internal/authority/storage"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/member"
)

// This file makes, lists, confirms and cancels invitations.

const defaultValidity = 7 * 24 * time.Hour

// Terms are the conditions of an invitation.
type Terms struct {
	// Uses is how many peers may join with it. Zero means one.
	Uses int
	// Validity is how long it can be used. Zero means 7 days.
	Validity time.Duration
	// Key is the member's key. It is required in a network of named keys, and
	// refused in any other.
	Key cert.Key
	// Client admits peers that use the network and hold no place in it.
	Client bool
	// Public makes an invitation that anyone may use, to ask the members of a network
	// with open admission for their vote. It has no limit of uses.
	Public bool
	// Label and Org say whom it is for, and pass to those who join with it. See [Profile].
	Label, Org string
}

// Invite returns a new invitation, and keeps only a hash of it. It asks dialable for the authority's addresses.
func Invite(tx *storage.Tx, t Terms, dialable func(*storage.Tx) ([]ma.Multiaddr, error)) (member.Invitation, error) {
	t.Uses = cmp.Or(t.Uses, 1)
	t.Validity = cmp.Or(t.Validity, defaultValidity)
	if err := t.check(tx.Charter.Params); err != nil {
		return member.Invitation{}, err
	}
	BeginRecovery(tx) // or this one would be held too
	if t.Key != "" && keyTaken(tx, t.Key, "") {
		return member.Invitation{}, fmt.Errorf("the key %q belongs to a member, or did until too lately: choose another", string(t.Key))
	}
	addrs, err := dialable(tx)
	if err != nil {
		return member.Invitation{}, err
	}
	inv := member.NewInvitation(tx.Charter, addrs, time.Now().Add(t.Validity))
	key := member.KeyOf(inv)
	state := &pb.InvitationState{
		UsesLeft: uint32(t.Uses), Expires: inv.Expires().UnixMilli(), Key: []byte(t.Key), Client: t.Client, Public: t.Public,
		Label: strings.TrimSpace(t.Label), Org: strings.TrimSpace(t.Org), Created: time.Now().UnixMilli(),
	}
	tx.Put(storage.InvitationsBucket, key, state)
	Note(tx, Invited, "", invitationProfile(key, state))
	return inv, nil
}

func (t Terms) check(p cert.Params) error {
	switch {
	case t.Uses < 0 || t.Uses > math.MaxInt32 || t.Validity < 0:
		return errors.New("an invitation needs a positive number of uses and a positive validity")
	case t.Public && (!p.OpenAdmission || t.Client):
		return errors.New("a public invitation is for members of a network that was founded with open admission")
	case t.Key != "" && t.Client:
		return errors.New("a client holds no key: leave the key out")
	case t.Key != "" && !p.NamedKeys:
		return errors.New("this network assigns its keys: leave the key out, or found a network of named keys")
	case t.Key == "" && p.NamedKeys && !t.Client:
		return errors.New("this network has named keys: give the member's key, such as sensor/osaka/17")
	case t.Key != "" && t.Uses > 1:
		return errors.New("a key is for one member: make one invitation for each")
	case len(t.Key) > cert.MaxKeySize:
		return fmt.Errorf("the key has %d bytes, and may have %d", len(t.Key), cert.MaxKeySize)
	}
	return checkLabels(t.Label, t.Org)
}

// An InvitationInfo is what the authority keeps of an invitation. It has no secret.
type InvitationInfo struct {
	// Profile has the invitation's own ID.
	Profile
	// Created is zero for one that edbd4f4 stored.
	Created, Expires time.Time
	// UsesLeft means nothing for a public one.
	UsesLeft                  int
	Client, Public, Cancelled bool
	// Held says that it is from before a restore, so that it may have been cancelled or used since.
	// It admits nobody until [Confirm].
	Held bool
}

// Usable reports whether a peer could still join with it, now or once it is confirmed.
func (i InvitationInfo) Usable(now time.Time) bool {
	return !i.Cancelled && now.Before(i.Expires) && i.UsesLeft > 0
}

// Confirm lets peers join with invitations that a restore has held, each for the uses that it had
// left in the backup. It changes nothing unless all of them are held.
func Confirm(tx *storage.Tx, ids ...member.InvitationID) error {
	BeginRecovery(tx)
	waiting := map[member.InvitationID]bool{}
	for _, id := range ids {
		waiting[id] = true
	}
	for _, key := range slices.Collect(tx.Around(storage.InvitationsBucket, "")) {
		var inv pb.InvitationState
		tx.Get(storage.InvitationsBucket, key, &inv)
		if waiting[member.IDOf(key)] && held(tx, &inv) {
			inv.Held = false
			tx.Put(storage.InvitationsBucket, key, &inv)
			Note(tx, Confirmed, "", invitationProfile(key, &inv))
			delete(waiting, member.IDOf(key))
		}
	}
	for _, id := range ids {
		if waiting[id] {
			return fmt.Errorf("nothing has changed, since no invitation with the ID %.40q is held: "+
				"see `skipstone authority invitations`", id)
		}
	}
	return nil
}

// Cancel voids an invitation. Those who have joined with it stay members, and those who
// await approval are declined.
func Cancel(tx *storage.Tx, id member.InvitationID) error {
	if !CancelAll(tx, func(i InvitationInfo) bool { return i.Invitation == id }) {
		return fmt.Errorf("%w: none has the ID %.40q; see `skipstone authority invitations`", member.ErrInvitation, id)
	}
	DeclineAll(tx, func(_ peer.ID, p Profile) bool { return p.Invitation == id })
	return nil
}

// CancelAll reports whether any invitation matches.
func CancelAll(tx *storage.Tx, match func(InvitationInfo) bool) (found bool) {
	for _, key := range slices.Collect(tx.Around(storage.InvitationsBucket, "")) {
		var inv pb.InvitationState
		tx.Get(storage.InvitationsBucket, key, &inv)
		if !match(infoOf(tx, key, &inv)) {
			continue
		}
		found = true
		if !inv.Cancelled {
			inv.Cancelled = true
			inv.UsesLeft = 0
			inv.Expires = min(inv.Expires, time.Now().UnixMilli())
			tx.Put(storage.InvitationsBucket, key, &inv)
			Note(tx, Cancelled, "", invitationProfile(key, &inv))
		}
	}
	return found
}

func invitationProfile(key string, inv *pb.InvitationState) *pb.Profile {
	return &pb.Profile{Label: inv.Label, Org: inv.Org, Invitation: string(member.IDOf(key))}
}

func infoOf(tx *storage.Tx, key string, inv *pb.InvitationState) InvitationInfo {
	return InvitationInfo{
		Profile: ProfileOf(invitationProfile(key, inv)), Created: storage.TimeOf(inv.Created), Expires: time.UnixMilli(inv.Expires),
		UsesLeft: int(inv.UsesLeft), Client: inv.Client, Public: inv.Public, Cancelled: inv.Cancelled, Held: held(tx, inv),
	}
}

// StoredInvitation returns an empty state for a secret that the authority does not know.
func StoredInvitation(tx *storage.Tx, secret []byte) *pb.InvitationState {
	inv := new(pb.InvitationState)
	tx.Get(storage.InvitationsBucket, member.InvitationKey(secret), inv)
	return inv
}

// Invitations returns all that were ever made, the oldest first.
func Invitations(tx *storage.Tx) (all []InvitationInfo) {
	for key := range tx.Around(storage.InvitationsBucket, "") {
		var inv pb.InvitationState
		tx.Get(storage.InvitationsBucket, key, &inv)
		all = append(all, infoOf(tx, key, &inv))
	}
	slices.SortStableFunc(all, func(a, b InvitationInfo) int { return a.Created.Compare(b.Created) })
	return all
}

// InvitationOf returns one that is not usable for a secret that the authority does not know.
func InvitationOf(tx *storage.Tx, secret []byte) InvitationInfo {
	return infoOf(tx, member.InvitationKey(secret), StoredInvitation(tx, secret))
}
