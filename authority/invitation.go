package authority

import (
	"bytes"
	"crypto/sha256"
	"encoding/base32"
	"encoding/binary"
	"encoding/hex"
	"fmt"
	"hash/crc32"
	"iter"
	"slices"
	"strings"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
	"google.golang.org/protobuf/proto"

	"github.com/skipstone-net/skipstone/authority/internal/pb"
	"github.com/skipstone-net/skipstone/internal/base/paste"
)

const (
	invitationPrefix = "skip1" // the digit is the format's version
	secretSize       = 16
	idSize           = 6
	maxTextSize      = 1 << 20
	maxNamed         = 8 // in the error for a text with several
)

// Base 32 has one letter case and no character that a shell or a chat treats
// specially.
var invitationEncoding = base32.NewEncoding("abcdefghijklmnopqrstuvwxyz234567").WithPadding(base32.NoPadding)

// An Invitation lets its holder join one network. It holds a secret, which only
// [Invitation.Encode] reveals: printing or logging one does not.
type Invitation struct {
	authority peer.AddrInfo
	expires   time.Time
	secret    *[secretSize]byte
}

// An InvitationID names an invitation, and gives nothing of its secret away.
type InvitationID string

// invitationKey is what the authority keeps in place of a secret.
func invitationKey(secret []byte) string {
	sum := sha256.Sum256(secret)
	return string(sum[:])
}

func idOf(key string) InvitationID { return InvitationID(hex.EncodeToString([]byte(key[:idSize]))) }

// ID returns the name under which the authority lists the invitation.
func (inv Invitation) ID() InvitationID {
	if inv.secret == nil {
		return ""
	}
	return idOf(invitationKey(inv.secret[:]))
}

// Network returns the network that the invitation is for.
func (inv Invitation) Network() peer.ID { return inv.authority.ID }

// String describes the invitation without its secret.
func (inv Invitation) String() string { return "invitation to " + inv.authority.ID.String() }

// Encode returns the text to hand to the invited.
func (inv Invitation) Encode() string {
	raw, _ := proto.Marshal(&pb.Invitation{ // byte and number fields always marshal
		Network: []byte(inv.authority.ID),
		Addrs:   encodeAddrs(inv.authority.Addrs),
		Secret:  inv.secret[:],
		Expires: inv.expires.UnixMilli(),
	})
	return invitationPrefix + invitationEncoding.EncodeToString(binary.BigEndian.AppendUint32(raw, crc32.ChecksumIEEE(raw)))
}

// ParseInvitation finds what [Invitation.Encode] returned in a text, such as an e-mail: in any
// letter case, and with any spaces, line breaks, quotes, mail quoting or byte-order mark that
// it has picked up on its way. Errors wrap [ErrInvitation] and never quote the text.
func ParseInvitation(text string) (Invitation, error) {
	damaged := func(why string) (Invitation, error) {
		return Invitation{}, fmt.Errorf("%w: %s; copy all of it again, or ask the network's operator for a new one", ErrInvitation, why)
	}
	if len(text) > maxTextSize {
		return damaged("it is far too long")
	}
	var found []Invitation
	var names []string
	why := "there is nothing that begins with " + invitationPrefix
	for raw := range candidates(paste.Text([]byte(text))) {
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
	return Invitation{}, fmt.Errorf("%w: the text holds several, with the IDs %s, in that order; give only one", ErrInvitation, strings.Join(names, ", "))
}

// candidates yields, for each prefix in a text, the bytes behind it up to a checksum that
// is right and ends a word, or nil.
func candidates(text string) iter.Seq[[]byte] {
	var letters []byte
	var endsWord []bool
	for _, r := range strings.ToLower(text) {
		if 'a' <= r && r <= 'z' || '0' <= r && r <= '9' {
			letters, endsWord = append(letters, byte(r)), append(endsWord, false)
		} else if len(letters) > 0 {
			endsWord[len(letters)-1] = true
		}
	}
	return func(yield func([]byte) bool) {
		for rest := letters; ; {
			var found bool
			if _, rest, found = bytes.Cut(rest, []byte(invitationPrefix)); !found {
				return
			}
			start := len(letters) - len(rest)
			if !yield(upToChecksum(rest, func(n int) bool { return n == len(rest) || endsWord[start+n-1] })) {
				return
			}
		}
	}
}

func upToChecksum(letters []byte, mayEnd func(count int) bool) []byte {
	// The next prefix has such a digit, so no letter is decoded twice.
	if i := bytes.IndexAny(letters, "0189"); i >= 0 {
		letters = letters[:i]
	}
	const group = 8 // letters that make whole bytes
	raw, _ := invitationEncoding.AppendDecode(nil, slices.Concat(letters, bytes.Repeat([]byte("a"), group-len(letters)%group)))
	for end, sum := 1, uint32(0); end+crc32.Size <= len(raw); end++ {
		if sum = crc32.Update(sum, crc32.IEEETable, raw[end-1:end]); sum != binary.BigEndian.Uint32(raw[end:]) {
			continue
		}
		// Decoding ignores spare bits, so encode again to compare.
		if again := invitationEncoding.AppendEncode(nil, raw[:end+crc32.Size]); bytes.HasPrefix(letters, again) && mayEnd(len(again)) {
			return raw[:end]
		}
		return nil // or a text could be made to have a checksum at every fifth byte
	}
	return nil
}

func decodeInvitation(raw []byte) (inv Invitation, ok bool) {
	var msg pb.Invitation
	if proto.Unmarshal(raw, &msg) != nil {
		return inv, false
	}
	network, err1 := peer.IDFromBytes(msg.Network)
	addrs, err2 := decodeAddrs(msg.Addrs)
	if err1 != nil || err2 != nil || len(msg.Secret) != secretSize {
		return inv, false
	}
	return Invitation{peer.AddrInfo{ID: network, Addrs: addrs}, time.UnixMilli(msg.Expires), (*[secretSize]byte)(msg.Secret)}, true
}
