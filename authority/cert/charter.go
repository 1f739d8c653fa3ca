package cert

import (
	"fmt"

	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipstone-net/skipstone/authority/cert/internal/pb"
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
}

// DefaultParams returns the parameters of a network that states none.
func DefaultParams() Params { return Params{K: 6, Alphabet: 2} }

// Validate reports the first parameter that is out of range.
func (p Params) Validate() error {
	if p.K < 2 || p.K > maxK {
		return fmt.Errorf("k is %d, and must be between 2 and %d", p.K, maxK)
	}
	if p.Alphabet < 2 || p.Alphabet > maxAlphabet {
		return fmt.Errorf("the alphabet is %d, and must be between 2 and %d", p.Alphabet, maxAlphabet)
	}
	return nil
}

// A Charter is a network's parameters, signed by its authority.
type Charter struct {
	// Network is the authority's peer ID.
	Network peer.ID
	Params

	raw []byte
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
	body := &pb.Charter{K: uint32(p.K), Alphabet: uint32(p.Alphabet), NamedKeys: p.NamedKeys}
	raw, err := seal(document{charterDomain, body}, authority)
	if err != nil {
		return nil, err
	}
	return &Charter{Network: network, Params: p, raw: raw}, nil
}

// OpenCharter verifies that raw is the charter of the given network.
func OpenCharter(network peer.ID, raw []byte) (*Charter, error) {
	var body pb.Charter
	if err := openFrom(network, raw, maxCharterSize, document{charterDomain, &body}); err != nil {
		return nil, fmt.Errorf("charter: %w", err)
	}
	p := Params{K: int(body.K), Alphabet: int(body.Alphabet), NamedKeys: body.NamedKeys}
	if err := p.Validate(); err != nil {
		return nil, fmt.Errorf("charter: %w: %w", ErrForged, err)
	}
	return &Charter{Network: network, Params: p, raw: raw}, nil
}

// Bytes returns the signed charter. The caller must not change it.
func (c *Charter) Bytes() []byte { return c.raw }
