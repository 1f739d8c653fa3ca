package cert

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipstone-net/skipstone/authority/cert/internal/pb"
)

// maxRevocationsSize has room for 3,000 peers.
const maxRevocationsSize = 128 << 10

// Revocations lists the peers whose certificates are void before their time.
// Members pass the list on. A nil *Revocations is an empty list.
type Revocations struct {
	// Number orders an authority's lists: the highest replaces all others.
	Number uint64
	// Peers is sorted.
	Peers []peer.ID

	raw        []byte
	succession int
	issuer     peer.ID
}

// SignRevocations returns a list as signed by the authority.
func SignRevocations(authority crypto.PrivKey, number uint64, peers []peer.ID) (*Revocations, error) {
	r, body := &Revocations{Number: number, Peers: slices.Compact(slices.Sorted(slices.Values(peers)))}, &pb.Revocations{Number: number}
	for _, id := range r.Peers {
		body.Peers = append(body.Peers, []byte(id))
	}
	var err error
	r.raw, err = seal(document{revocationsDomain, body}, authority)
	if len(r.raw) > maxRevocationsSize {
		return nil, fmt.Errorf("%d revocations are too many for one list: wait until some of their certificates have expired", len(peers))
	}
	return r, err
}

// OpenRevocations verifies that the charter's authority signed raw.
func (c *Charter) OpenRevocations(raw []byte) (*Revocations, error) {
	var body pb.Revocations
	succession, err := c.openTrusted(raw, maxRevocationsSize, document{revocationsDomain, &body})
	if err != nil {
		return nil, fmt.Errorf("revocations: %w", err)
	}
	r := &Revocations{Number: body.Number, raw: raw, succession: succession, issuer: c.Network}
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

// Newer reports whether r replaces other. A later authority's always does.
func (r *Revocations) Newer(other *Revocations) bool {
	return r != nil && (other == nil || cmp.Or(r.succession-other.succession, cmp.Compare(r.Number, other.Number)) > 0)
}
