package cert

import (
	"fmt"
	"slices"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipstone-net/skipstone/internal/protocol/cert/internal/pb"
)

// maxRevocationsSize has room for 3,000 peers.
const maxRevocationsSize = 128 << 10

// Revocations is a list of revoked peers that edbd4f4 or 46913b8 has stored. The roster has
// replaced such lists, so they are only read. A nil *Revocations is an empty list.
type Revocations struct {
	// Peers is sorted.
	Peers []peer.ID

	raw    []byte
	issuer peer.ID
}

// OpenRevocations verifies that the charter's authority signed raw.
func (c *Charter) OpenRevocations(raw []byte) (*Revocations, error) {
	var body pb.Revocations
	succession, err := c.openTrusted(raw, maxRevocationsSize, document{revocationsDomain, &body})
	if err != nil {
		return nil, fmt.Errorf("revocations: %w", err)
	}
	r := &Revocations{raw: raw, issuer: c.Network}
	if succession > 0 {
		r.issuer = c.rotations[succession-1].Rotation.Authority.ID
	}
	for _, id := range body.Peers {
		r.Peers = append(r.Peers, peer.ID(id))
	}
	slices.Sort(r.Peers)
	return r, nil
}

// Bytes returns the signed list. The caller must not change it.
func (r *Revocations) Bytes() []byte {
	if r == nil {
		return nil
	}
	return r.raw
}

// Issuer returns the authority that signed a list which has been opened.
func (r *Revocations) Issuer() peer.ID { return r.issuer }

// Has reports whether a peer is revoked.
func (r *Revocations) Has(id peer.ID) bool {
	if r == nil {
		return false
	}
	_, found := slices.BinarySearch(r.Peers, id)
	return found
}
