package member

import (
	"crypto/rand"
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
	ma "github.com/multiformats/go-multiaddr"
	"google.golang.org/protobuf/proto"

	"github.com/skipstone-net/skipstone/internal/base/paste"
	"github.com/skipstone-net/skipstone/internal/protocol/amendments"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/member/pb"
	"github.com/skipstone-net/skipstone/internal/protocol/wire"
)

const (
	invitationArmour paste.Armour = "skip1"

	secretSize  = 16
	idSize      = 6
	maxTextSize = 1 << 20
	maxNamed    = 8 // in the error for a text with several
)

// An Invitation lets its holder join one network. It holds a secret, which only
// [Invitation.Encode] reveals: printing or logging one does not.
type Invitation struct {
	network   peer.ID
	authority peer.AddrInfo
	// head is the digest of the latest amendment when it was made, or zero.
	head    cert.Digest
	expires time.Time
	secret  *[secretSize]byte
}

// An InvitationID names an invitation, and gives nothing of its secret away.
type InvitationID string

// NewInvitation returns one with a fresh secret, for a network whose authority listens at addrs.
func NewInvitation(c *cert.Charter, addrs []ma.Multiaddr, expires time.Time) Invitation {
	inv := Invitation{
		network:   c.Network,
		authority: peer.AddrInfo{ID: c.Authority(), Addrs: addrs},
		expires:   expires.Truncate(time.Millisecond),
		secret:    new([secretSize]byte),
	}
	copy(inv.head[:], amendments.Head(c))
	rand.Read(inv.secret[:])
	return inv
}

// InvitationKey returns what the authority keeps in place of a secret.
func InvitationKey(secret []byte) string {
	sum := sha256.Sum256(secret)
	return string(sum[:])
}

// KeyOf returns the [InvitationKey] of an invitation's secret.
func KeyOf(inv Invitation) string { return InvitationKey(inv.secret[:]) }

// IDOf returns the ID of the invitation with the given [InvitationKey].
func IDOf(key string) InvitationID { return InvitationID(hex.EncodeToString([]byte(key[:idSize]))) }

// Expires returns the time until which the invitation can be used.
func (inv Invitation) Expires() time.Time { return inv.expires }

// ID returns the name under which the authority lists the invitation.
func (inv Invitation) ID() InvitationID {
	if inv.secret == nil {
		return ""
	}
	return IDOf(KeyOf(inv))
}

// Network returns the network that the invitation is for.
func (inv Invitation) Network() peer.ID { return inv.network }

// String describes the invitation without its secret.
func (inv Invitation) String() string { return "invitation to " + inv.network.String() }

// Encode returns the text to hand to the invited.
func (inv Invitation) Encode() string {
	msg := &pb.Invitation{
		Network: []byte(inv.network),
		Addrs:   wire.EncodeAddrs(inv.authority.Addrs),
		Secret:  inv.secret[:],
		Expires: inv.expires.UnixMilli(),
	}
	if inv.head != (cert.Digest{}) {
		msg.Head = inv.head[:]
	}
	if inv.authority.ID != inv.network {
		msg.Authority = []byte(inv.authority.ID)
	}
	raw, _ := proto.Marshal(msg) // byte and number fields always marshal
	return invitationArmour.Encode(raw)
}

// ParseInvitation finds what [Invitation.Encode] returned in a text, such as a saved e-mail: in any
// letter case, and with any spaces, line breaks, quotes, mail quoting or byte-order mark that
// it has picked up on its way. Errors wrap [ErrInvitation] and never quote the text.
func ParseInvitation(text string) (Invitation, error) {
	damaged := func(why string) (Invitation, error) {
		return Invitation{}, fmt.Errorf("%w: %s; copy all of it again, or ask the network's operator for a new one", ErrInvitation, why)
	}
	if len(text) > maxTextSize {
		return damaged(fmt.Sprintf("the text is over the limit of %d bytes", maxTextSize))
	}
	var found []Invitation
	var names []string
	why := "there is nothing that begins with " + string(invitationArmour)
	for raw := range invitationArmour.Find(paste.Mail(text)) {
		inv, ok := decodeInvitation(raw)
		switch {
		case raw == nil:
			why = "its checksum is wrong, so some of it is missing or mistyped"
		case !ok:
			why = "its contents are malformed"
		case len(found) < maxNamed && !slices.ContainsFunc(found, func(other Invitation) bool { return *other.secret == *inv.secret }):
			found, names = append(found, inv), append(names, fmt.Sprintf("%s (to network %s)", inv.ID(), inv.Network()))
		}
	}
	switch len(found) {
	case 0:
		return damaged(why)
	case 1:
		return found[0], nil
	}
	return Invitation{}, fmt.Errorf("%w: the text holds several, with the IDs %s, in that order; give only one",
		ErrInvitation, strings.Join(names, ", "))
}

func decodeInvitation(raw []byte) (inv Invitation, ok bool) {
	var msg pb.Invitation
	if proto.Unmarshal(raw, &msg) != nil {
		return inv, false
	}
	network, err1 := peer.IDFromBytes(msg.Network)
	addrs, err2 := wire.DecodeAddrs(msg.Addrs)
	if err1 != nil || err2 != nil || len(msg.Secret) != secretSize {
		return inv, false
	}
	inv = Invitation{
		network:   network,
		authority: peer.AddrInfo{ID: network, Addrs: addrs},
		expires:   time.UnixMilli(msg.Expires),
		secret:    (*[secretSize]byte)(msg.Secret),
	}
	copy(inv.head[:], msg.Head)
	if len(msg.Authority) > 0 {
		inv.authority.ID, err1 = peer.IDFromBytes(msg.Authority)
	}
	return inv, err1 == nil
}
