package storage

import (
	"bytes"
	"crypto/hkdf"
	"crypto/sha256"
	"errors"
	"fmt"
	"slices"

	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipstone-net/skipstone/internal/authority/internal/pb"
	"github.com/skipstone-net/skipstone/internal/protocol/amendments"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
)

// foundingOf verifies a folder's key and charter.
func foundingOf(own *pb.Settings) (*cert.Charter, error) {
	key, err := crypto.UnmarshalPrivateKey(own.PrivateKey)
	if err != nil || !signsWell(key) {
		return nil, errors.New("the authority's key is garbled")
	}
	network := peer.ID(own.Network)
	if network == "" {
		network, err = peer.IDFromPrivateKey(key)
		if err != nil {
			return nil, err
		}
	}
	return cert.OpenCharter(network, own.Charter)
}

// signsWell reports whether a key's two halves belong together, which libp2p takes on trust.
func signsWell(key crypto.PrivKey) bool {
	signature, err := key.Sign(nil)
	if err != nil {
		return false
	}
	ok, _ := key.GetPublic().Verify(nil, signature)
	return ok
}

// KeyOf returns the private key of an authority, or nil if the folder lacks it.
func KeyOf(own *pb.Settings, id peer.ID) crypto.PrivKey {
	for _, raw := range slices.Concat([][]byte{own.PrivateKey}, own.NextKeys) {
		if key, err := crypto.UnmarshalPrivateKey(raw); err == nil && id.MatchesPrivateKey(key) {
			return key
		}
	}
	return nil
}

// An Identity is who the authority is between two amendments. It never changes.
type Identity struct {
	Charter *cert.Charter
	// Verifier also opens void certificates, since former members have them. Strict does not.
	Verifier, Strict *cert.Verifier
	// Key is nil if the folder lacks it.
	Key crypto.PrivKey
}

// NewIdentity takes the key from a folder's own settings.
func NewIdentity(charter *cert.Charter, own *pb.Settings) *Identity {
	return &Identity{charter, cert.NewLenientVerifier(charter), cert.NewVerifier(charter), KeyOf(own, charter.Authority())}
}

// Secret derives the key of one role from the authority's own.
func (id *Identity) Secret(role string) []byte {
	raw, _ := id.Key.Raw() // an Ed25519 key always has one
	secret, _ := hkdf.Key(sha256.New, raw, nil, "skipstone/authority/1 "+role, 32)
	return secret
}

// enter sets a transaction's identity.
func (db *DB) enter(tx *Tx) error {
	var head pb.HeadState
	tx.Get(MetaBucket, HeadKey, &head)
	known := db.last.Load()
	tx.Identity = known
	if bytes.Equal(head.Digest, amendments.Head(known.Charter)) && known.Key != nil {
		return nil
	}
	charter := db.Founding
	for number := range tx.Around(AmendmentsBucket, "") {
		var state pb.AmendmentState
		tx.Get(AmendmentsBucket, number, &state)
		var err error
		charter, err = charter.Amend(state.Signed)
		if err != nil {
			return db.Garbled(fmt.Errorf("an amendment: %w", err))
		}
	}
	own, err := tx.Own()
	if err != nil {
		return err
	}
	tx.Identity = NewIdentity(charter, own)
	if len(charter.Amendments()) >= len(known.Charter.Amendments()) {
		db.last.CompareAndSwap(known, tx.Identity)
	}
	return nil
}
