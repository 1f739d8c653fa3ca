package cert

import (
	"cmp"
	"errors"
	"fmt"
	"time"

	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipstone-net/skipstone/internal/protocol/cert/internal/pb"
)

const (
	maxK           = 32
	maxAlphabet    = 10 // a vector is written in decimal digits
	maxCharterSize = 1 << 10
)

// Params are the parameters that all members of a network share.
type Params struct {
	// K is the redundancy: the number of paths at each hop, and of owners of
	// each key. It is between 2 and 32.
	K int
	// Alphabet is the number of values of a vector's digit, between 2 and 10.
	Alphabet int
	// NamedKeys says that the operator chooses each member's key. Otherwise
	// keys are assigned, and spread evenly over the ring.
	NamedKeys bool

	// Epoch is how long an identity key lasts. Zero means 24 hours.
	Epoch time.Duration
	// IntroductionGroups is the last join group whose members introduce clients to
	// hidden services. Zero means 4, which is the first 16 slots.
	IntroductionGroups int

	// OpenAdmission lets anyone with the public invitation ask to join, and the
	// members vote on it.
	OpenAdmission bool
	// Registrars is how many members judge a newcomer. Zero means 10.
	Registrars int
	// PerAddress is how many members may join by vote from one IPv4 address or
	// IPv6 /64. Zero means 2.
	PerAddress int
}

// DefaultParams returns the parameters of a network that states none.
func DefaultParams() Params { return Params{K: 6, Alphabet: 2}.completed() }

func (p Params) completed() Params {
	p.Epoch, p.IntroductionGroups = cmp.Or(p.Epoch, 24*time.Hour).Truncate(time.Millisecond), cmp.Or(p.IntroductionGroups, 4)
	p.Registrars, p.PerAddress = cmp.Or(p.Registrars, 10), cmp.Or(p.PerAddress, 2)
	return p
}

// Validate reports the first parameter that is out of range.
func (p Params) Validate() error {
	p = p.completed()
	for _, c := range []struct {
		name          string
		value, lo, hi int
	}{
		{"k", p.K, 2, maxK},
		{"the alphabet", p.Alphabet, 2, maxAlphabet},
		{"the last introduction group", p.IntroductionGroups, 1, 12},
		{"the number of registrars", p.Registrars, 1, 32},
		{"the limit for an address", p.PerAddress, 1, 64},
	} {
		if c.value < c.lo || c.value > c.hi {
			return fmt.Errorf("%s is %d, and must be between %d and %d", c.name, c.value, c.lo, c.hi)
		}
	}
	if p.Epoch < time.Minute {
		return fmt.Errorf("an epoch of %v is too short: the least is 1m", p.Epoch)
	}
	if p.OpenAdmission && p.NamedKeys {
		return errors.New("open admission needs assigned keys: nobody would approve a newcomer's name")
	}
	return nil
}

// A Charter is a network's parameters, signed by its first authority, and the amendments that
// have followed. [Charter.Amend] returns another charter, and leaves this one as it is.
type Charter struct {
	// Network is the first authority's peer ID. See [Charter.Authority].
	Network peer.ID
	Params

	raw []byte
	amended
}

// SignCharter founds the network of the given authority.
func SignCharter(authority crypto.PrivKey, p Params) (*Charter, error) {
	if err := p.Validate(); err != nil {
		return nil, err
	}
	network, err := peer.IDFromPrivateKey(authority)
	if err != nil {
		return nil, err
	}
	p = p.completed()
	body := &pb.Charter{
		K: uint32(p.K), Alphabet: uint32(p.Alphabet), NamedKeys: p.NamedKeys,
		Epoch: p.Epoch.Milliseconds(), IntroductionGroups: uint32(p.IntroductionGroups),
		OpenAdmission: p.OpenAdmission, Registrars: uint32(p.Registrars), PerAddress: uint32(p.PerAddress),
	}
	raw, err := seal(document{charterDomain, body}, authority)
	if err != nil {
		return nil, err
	}
	return &Charter{Network: network, Params: p, raw: raw}, nil
}

// OpenCharter verifies that raw is the charter of the given network.
func OpenCharter(network peer.ID, raw []byte) (*Charter, error) {
	var body pb.Charter
	if _, err := (&Charter{Network: network}).openTrusted(raw, maxCharterSize, document{charterDomain, &body}); err != nil {
		return nil, fmt.Errorf("charter: %w", err)
	}
	p := Params{
		K: int(body.K), Alphabet: int(body.Alphabet), NamedKeys: body.NamedKeys,
		Epoch: time.Duration(body.Epoch) * time.Millisecond, IntroductionGroups: int(body.IntroductionGroups),
		OpenAdmission: body.OpenAdmission, Registrars: int(body.Registrars), PerAddress: int(body.PerAddress),
	}.completed()
	if err := p.Validate(); err != nil {
		return nil, fmt.Errorf("charter: %w: %w", ErrForged, err)
	}
	return &Charter{Network: network, Params: p, raw: raw}, nil
}

// Bytes returns the signed charter, without its amendments. The caller must not change it.
func (c *Charter) Bytes() []byte { return c.raw }
