package authority

import (
	"context"

	"github.com/libp2p/go-libp2p/core/host"

	"github.com/skipstone-net/skipstone/internal/protocol/member"
)

// This file is what a member needs of its authority.

// Errors of calls to the authority wrap these, and go on to say what to do.
var (
	// ErrInvitation means that an invitation is damaged, unknown, used up, expired, cancelled, held after
	// a restore, or for another organisation than the member's.
	ErrInvitation = member.ErrInvitation
	// ErrUnreachable means that the authority gave no answer.
	ErrUnreachable = member.ErrUnreachable
	// ErrNotMember means that the authority does not count the peer as a member.
	ErrNotMember = member.ErrNotMember
	// ErrRefused means that a network with open admission, or a locked one, will not admit the peer.
	ErrRefused = member.ErrRefused
	// ErrAwaiting means that a locked network's stewards have not approved the peer yet.
	ErrAwaiting = member.ErrAwaiting
)

// CheckInInterval is how often a running member checks in.
const CheckInInterval = member.CheckInInterval

// An Invitation lets its holder join one network. It holds a secret, which only its method Encode
// reveals: printing or logging one does not. Its methods ID, Network and Expires describe it.
type Invitation = member.Invitation

// An InvitationID names an invitation, and gives nothing of its secret away.
type InvitationID = member.InvitationID

// A Credential is all that a member needs, besides its libp2p key, to take its place: also after a
// restart, and with the authority down. Its fields Charter and Certificate say which network and
// which place, and its method Save writes what [LoadCredential] reads.
type Credential = member.Credential

// ParseInvitation finds an encoded invitation in a text, such as a saved e-mail. Errors wrap
// [ErrInvitation] and never quote the text.
func ParseInvitation(text string) (Invitation, error) { return member.ParseInvitation(text) }

// Join admits h's peer to the invitation's network. A peer that is a member already gets its place
// again, and uses nothing up.
func Join(ctx context.Context, h host.Host, inv Invitation) (*Credential, error) {
	return member.Join(ctx, h, inv)
}

// LoadCredential reads and verifies a saved credential. If there is no such file, the error wraps
// [os.ErrNotExist].
func LoadCredential(path string) (*Credential, error) { return member.LoadCredential(path) }
