package dht

import (
	"math/rand/v2"

	"github.com/skipstone-net/skipstone/authority/cert"
	"github.com/skipstone-net/skipstone/byzskip"
)

// An identity signs and verifies records as a node. It implements records.Member.
type identity struct{ *byzskip.Node }

func (i identity) Sign(message []byte) ([]byte, error) {
	return i.Host().Peerstore().PrivKey(i.Host().ID()).Sign(message)
}

func (identity) Verify(signer *cert.Certificate, message, signature []byte) bool {
	return signer.Signed(message, signature)
}

func (identity) SealContact(c cert.Contact) []byte { return c.Bytes() }
func (identity) Uint64() uint64                    { return rand.Uint64() }
