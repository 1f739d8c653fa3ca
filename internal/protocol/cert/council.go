package cert

import (
	"crypto/ed25519"
	"errors"
	"fmt"
	"slices"
	"unicode/utf8"

	"github.com/skipstone-net/skipstone/internal/base/paste"
)

const (
	maxStewards    = 15
	maxStewardName = 64 // characters

	stewardArmour paste.Armour = "skipsteward1"
)

// A StewardKey is a steward's Ed25519 public key.
type StewardKey [ed25519.PublicKeySize]byte

// String returns the key as one word, which [ParseStewardKey] reads.
func (k StewardKey) String() string { return stewardArmour.Encode(k[:]) }

// MarshalText is [StewardKey.String].
func (k StewardKey) MarshalText() ([]byte, error) { return []byte(k.String()), nil }

// UnmarshalText is [ParseStewardKey].
func (k *StewardKey) UnmarshalText(text []byte) (err error) {
	*k, err = ParseStewardKey(string(text))
	return err
}

// ParseStewardKey finds the one key in a text. Its errors do not quote the text, which may be
// the private key's file.
func ParseStewardKey(text string) (StewardKey, error) {
	switch found := slices.Collect(stewardArmour.Find(text)); {
	case len(found) == 0:
		return StewardKey{}, fmt.Errorf("a steward's key begins with %s: give what `skipstone steward init` has printed", stewardArmour)
	case len(found) > 1:
		return StewardKey{}, errors.New("the text has several stewards' keys: give one at a time")
	case len(found[0]) != ed25519.PublicKeySize:
		return StewardKey{}, errors.New("the steward's key is damaged: copy all of it again")
	default:
		return StewardKey(found[0]), nil
	}
}

// A Steward is a party that keeps a key offline, and signs amendments and approvals with it.
type Steward struct {
	Key StewardKey
	// Name may be empty, or any text, so escape it.
	Name string `json:",omitempty"`
}

// String returns the key, and the name made harmless.
func (s Steward) String() string {
	if s.Name == "" {
		return s.Key.String()
	}
	return fmt.Sprintf(`%s ("%s")`, s.Key, paste.Inert(s.Name))
}

// A Council is a network's stewards, of whom Quorum must sign.
type Council struct {
	Stewards []Steward
	Quorum   int
}

// Validate reports why a network cannot have this council.
func (c Council) Validate() error {
	n := len(c.Stewards)
	if n < 1 || n > maxStewards {
		return fmt.Errorf("a network has 1 to %d stewards, and here are %d", maxStewards, n)
	} else if 2*c.Quorum <= n || c.Quorum > n {
		return fmt.Errorf("the quorum is %d, and among %d stewards it must be from %d, a majority, to %d", c.Quorum, n, n/2+1, n)
	}
	for i, s := range c.Stewards {
		if c.index(s.Key) != i {
			return fmt.Errorf("the steward %s is named twice", s.Key)
		} else if !utf8.ValidString(s.Name) || utf8.RuneCountInString(s.Name) > maxStewardName {
			return fmt.Errorf("a steward's name must be UTF-8, and have at most %d characters", maxStewardName)
		}
	}
	return nil
}

// Overlap returns how many stewards any two quorums share. So many must sign twice to fork
// the amendments, or to give a member two places.
func (c Council) Overlap() int { return 2*c.Quorum - len(c.Stewards) }

// Has reports whether a key is a steward's.
func (c Council) Has(key StewardKey) bool { return c.index(key) >= 0 }

func (c Council) index(key StewardKey) int {
	return slices.IndexFunc(c.Stewards, func(s Steward) bool { return s.Key == key })
}

// An Approval is the signatures of some stewards of one council, on one message.
type Approval []byte

const approvalEntry = 1 + ed25519.SignatureSize

// Gather returns those of the signatures that are its stewards', and are on the message, and
// the stewards whose signature it lacks.
func (c Council) Gather(message []byte, signatures map[StewardKey][]byte) (a Approval, missing []Steward) {
	for i, s := range c.Stewards {
		if ed25519.Verify(s.Key[:], message, signatures[s.Key]) {
			a = append(append(a, byte(i)), signatures[s.Key]...)
		} else {
			missing = append(missing, s)
		}
	}
	return a, missing
}

// signers returns nil unless all of an approval is good, and a quorum has signed.
func (c Council) signers(message []byte, a Approval) (signers []Steward) {
	if len(a)%approvalEntry != 0 || len(a) < c.Quorum*approvalEntry {
		return nil
	}
	last := -1
	for entry := range slices.Chunk(a, approvalEntry) {
		i := int(entry[0])
		if i <= last || i >= len(c.Stewards) || !ed25519.Verify(c.Stewards[i].Key[:], message, entry[1:]) {
			return nil
		}
		last, signers = i, append(signers, c.Stewards[i])
	}
	return signers
}
