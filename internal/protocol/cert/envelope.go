package cert

import (
	"errors"
	"fmt"

	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/record"
	"google.golang.org/protobuf/proto"
)

// Every error from opening a document wraps one of these.
var (
	// ErrForged means that a document is malformed or its signature is wrong.
	ErrForged = errors.New("forged or damaged")
	// ErrForeign means that a document was signed by another authority, or by a key that
	// was stolen.
	ErrForeign = errors.New("signed by the authority of another network")
	// ErrVoid means that an authority of this network signed a certificate, and that by the
	// amendments it does not count.
	ErrVoid = errors.New("void by the stewards' amendments")
)

// A domain separates the signatures of one kind and version of document from
// all others.
type domain string

const (
	charterDomain     domain = "skipstone/charter/1"
	revocationsDomain domain = "skipstone/revocations/1"
	certificateDomain domain = "skipstone/certificate/1"
	policyDomain      domain = "skipstone/policy/1"
	amendmentDomain   domain = "skipstone/amendment/1"
	approvalDomain    domain = "skipstone/approval/1"
	vectorDomain      domain = "skipstone/vector/1"
)

// document adapts a protobuf message to libp2p's signed envelopes.
type document struct {
	domain domain
	body   proto.Message
}

func (d document) Domain() string                   { return string(d.domain) }
func (d document) Codec() []byte                    { return []byte{1} } // the domain says it all
func (d document) MarshalRecord() ([]byte, error)   { return proto.Marshal(d.body) }
func (d document) UnmarshalRecord(raw []byte) error { return proto.Unmarshal(raw, d.body) }

func seal(rec record.Record, key crypto.PrivKey) ([]byte, error) {
	env, err := record.Seal(rec, key)
	if err != nil {
		return nil, err
	}
	return env.Marshal()
}

// open checks the envelope's signature, fills rec and returns the signer.
func open(raw []byte, limit int, rec record.Record) (peer.ID, error) {
	if len(raw) > limit {
		return "", fmt.Errorf("%w: %d bytes, and the limit is %d", ErrForged, len(raw), limit)
	}
	env, err := record.ConsumeTypedEnvelope(raw, rec)
	if err != nil {
		return "", fmt.Errorf("%w: %w", ErrForged, err)
	}
	signer, err := peer.IDFromPublicKey(env.PublicKey)
	if err != nil {
		return "", fmt.Errorf("%w: %w", ErrForged, err)
	}
	return signer, nil
}

// openTrusted is open for a document that only the authority may sign. It returns how many
// authorities came before the signer.
func (c *Charter) openTrusted(raw []byte, limit int, rec record.Record) (succession int, err error) {
	signer, err := open(raw, limit, rec)
	if err == nil && !c.Trusts(signer) {
		return 0, ErrForeign
	}
	return c.succession(signer), err
}
