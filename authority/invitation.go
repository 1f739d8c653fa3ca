package authority

import (
	"cmp"
	"crypto/rand"
	"crypto/sha256"
	"encoding/base32"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"math"
	"strings"
	"time"
	"unicode"

	"github.com/libp2p/go-libp2p/core/peer"
	"google.golang.org/protobuf/proto"

	"github.com/skipstone-net/skipstone/authority/cert"
	"github.com/skipstone-net/skipstone/authority/internal/pb"
	"github.com/skipstone-net/skipstone/authority/internal/store"
	"github.com/skipstone-net/skipstone/internal/base/paste"
)

const (
	invitationPrefix  = "skip1" // the digit is the format's version
	secretSize        = 16
	maxInvitationSize = 16 << 10
	defaultValidity   = 7 * 24 * time.Hour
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
}

// Invite returns a new invitation. The authority keeps only a hash of it.
func (a *Authority) Invite(t Terms) (Invitation, error) {
	t.Uses, t.Validity = cmp.Or(t.Uses, 1), cmp.Or(t.Validity, defaultValidity)
	if err := t.check(a.charter.Params); err != nil {
		return Invitation{}, err
	}
	inv := Invitation{
		authority: peer.AddrInfo{ID: a.charter.Network},
		expires:   time.Now().Add(t.Validity).Truncate(time.Millisecond),
		secret:    new([secretSize]byte),
	}
	rand.Read(inv.secret[:])
	err := a.store.Update(func(tx store.Tx) error {
		if t.Key != "" && a.keyTaken(tx, t.Key, "") {
			return fmt.Errorf("the key %q belongs to a member, or did until too lately: choose another", string(t.Key))
		}
		tx.Put(invitationsBucket, invitationID(inv.secret[:]), &pb.InvitationState{
			UsesLeft: uint32(t.Uses), Expires: inv.expires.UnixMilli(), Key: []byte(t.Key), Client: t.Client, Public: t.Public,
		})
		s, err := readSettings(tx)
		if err == nil {
			inv.authority.Addrs, err = s.dialAddrs()
		}
		return err
	})
	return inv, err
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
	return nil
}

func invitationID(secret []byte) string {
	sum := sha256.Sum256(secret)
	return string(sum[:])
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

// ParseInvitation reads what [Invitation.Encode] returned, in any letter case,
// and with any spaces, line breaks, quotes, mail quoting or byte-order mark that
// it has picked up on its way. Errors wrap [ErrInvitation] and never quote the text.
func ParseInvitation(text string) (Invitation, error) {
	damaged := func(why string) (Invitation, error) {
		return Invitation{}, fmt.Errorf("%w: %s; copy all of it again, or ask the network's operator for a new one", ErrInvitation, why)
	}
	if len(text) > maxInvitationSize {
		return damaged("it is far too long")
	}
	body, ok := strings.CutPrefix(strings.Map(func(r rune) rune {
		if unicode.IsLetter(r) || unicode.IsDigit(r) {
			return unicode.ToLower(r)
		}
		return -1
	}, paste.Text([]byte(text))), invitationPrefix)
	if !ok {
		return damaged("it does not begin with " + invitationPrefix)
	}
	raw, err := invitationEncoding.DecodeString(body)
	end := len(raw) - crc32.Size
	// Decoding ignores spare bits and a spare letter, so encode again to compare.
	if err != nil || end < 0 || invitationEncoding.EncodeToString(raw) != body || binary.BigEndian.Uint32(raw[end:]) != crc32.ChecksumIEEE(raw[:end]) {
		return damaged("its checksum is wrong, so some of it is missing or mistyped")
	}
	var msg pb.Invitation
	if err := proto.Unmarshal(raw[:end], &msg); err != nil {
		return damaged("its contents are malformed")
	}
	network, err1 := peer.IDFromBytes(msg.Network)
	addrs, err2 := decodeAddrs(msg.Addrs)
	if err1 != nil || err2 != nil || len(msg.Secret) != secretSize {
		return damaged("its contents are malformed")
	}
	return Invitation{peer.AddrInfo{ID: network, Addrs: addrs}, time.UnixMilli(msg.Expires), (*[secretSize]byte)(msg.Secret)}, nil
}
