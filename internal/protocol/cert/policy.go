package cert

import (
	"cmp"
	"fmt"

	"github.com/libp2p/go-libp2p/core/crypto"

	"github.com/skipstone-net/skipstone/internal/protocol/cert/internal/pb"
)

const maxPolicySize = 1 << 10

// A Policy is what an operator has decided for a running network. Members store it
// and pass it on. A nil *Policy is that of a network whose operator has decided nothing.
type Policy struct {
	// Number orders a network's policies: the highest replaces all others.
	Number uint64

	private    bool
	raw        []byte
	succession int
}

// SignPolicy returns a policy as signed by the authority.
func SignPolicy(authority crypto.PrivKey, number uint64, private bool) (*Policy, error) {
	raw, err := seal(document{policyDomain, &pb.Policy{Number: number, Private: private}}, authority)
	if err != nil {
		return nil, err
	}
	return &Policy{number, private, raw, 0}, nil
}

// OpenPolicy verifies that the charter's authority signed raw. No bytes are the nil policy
// or, after a theft, the one that the stewards have stated.
func (c *Charter) OpenPolicy(raw []byte) (*Policy, error) {
	if len(raw) == 0 && c.theft != nil {
		return &Policy{private: c.theft.Rotation.Private, succession: c.succession(c.theft.Rotation.Authority.ID)}, nil
	} else if len(raw) == 0 {
		return nil, nil
	}
	var body pb.Policy
	succession, err := c.openTrusted(raw, maxPolicySize, document{policyDomain, &body})
	if err != nil {
		return nil, fmt.Errorf("policy: %w", err)
	}
	return &Policy{body.Number, body.Private, raw, succession}, nil
}

// Private reports whether nodes are to give nothing to a peer without a live certificate.
func (p *Policy) Private() bool { return p != nil && p.private }

// Bytes returns the signed policy. The caller must not change it.
func (p *Policy) Bytes() []byte {
	if p == nil {
		return nil
	}
	return p.raw
}

// Newer reports whether p replaces other. A later authority's always does.
func (p *Policy) Newer(other *Policy) bool {
	return p != nil && (other == nil || cmp.Or(p.succession-other.succession, cmp.Compare(p.Number, other.Number)) > 0)
}
