package dht

import (
	"math/rand/v2"

	"github.com/skipstone-net/skipstone/authority/cert"
	"github.com/skipstone-net/skipstone/byzskip"
)

// A member makes a node a records.Member.
type member struct{ *byzskip.Node }

func (m member) Sign(message []byte) ([]byte, error) {
	return m.Host().Peerstore().PrivKey(m.Host().ID()).Sign(message)
}

func (member) Verify(signer *cert.Certificate, message, signature []byte) bool {
	return signer.Signed(message, signature)
}

func (member) SealContact(c cert.Contact) []byte { return c.Bytes() }
func (member) Uint64() uint64                    { return rand.Uint64() }
