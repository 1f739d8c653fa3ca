package cert

import (
	"fmt"

	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"
	ma "github.com/multiformats/go-multiaddr"
	"google.golang.org/protobuf/proto"

	"github.com/skipstone-net/skipstone/internal/protocol/cert/internal/pb"
)

const (
	maxAddressesSize = 4 << 10
	maxAddressBytes  = 1500 // of a record's addresses; the rest is for an RSA key and signature
)

// Addresses is a libp2p peer record: where a peer says that it listens.
type Addresses struct {
	peer.AddrInfo
	// Seq orders the records of one peer: the highest is the newest.
	Seq uint64

	raw []byte
}

// SignAddresses returns a record that is newer than all that key signed
// before. An address that does not fit beside those before it is left out.
func SignAddresses(key crypto.PrivKey, addrs []ma.Multiaddr) (*Addresses, error) {
	return SignAddressesAs(key, peer.TimestampSeq(), addrs)
}

// SignAddressesAs is [SignAddresses] with a sequence number of the caller's, for one
// that knows the time better than its machine's clock.
func SignAddressesAs(key crypto.PrivKey, seq uint64, addrs []ma.Multiaddr) (*Addresses, error) {
	id, err := peer.IDFromPrivateKey(key)
	if err != nil {
		return nil, err
	}
	info, size := peer.AddrInfo{ID: id}, 0
	for _, addr := range addrs {
		const framing = 6
		if n := len(addr.Bytes()) + framing; size+n <= maxAddressBytes {
			info.Addrs, size = append(info.Addrs, addr), size+n
		}
	}
	rec := &peer.PeerRecord{PeerID: id, Addrs: info.Addrs, Seq: seq}
	raw, err := seal(rec, key)
	if err != nil {
		return nil, err
	}
	return &Addresses{AddrInfo: info, Seq: rec.Seq, raw: raw}, nil
}

func openAddresses(raw []byte) (*Addresses, error) {
	var rec peer.PeerRecord
	signer, err := open(raw, maxAddressesSize, &rec)
	if err != nil {
		return nil, fmt.Errorf("addresses: %w", err)
	}
	if signer != rec.PeerID {
		return nil, fmt.Errorf("addresses: %w: signed by another peer", ErrForged)
	}
	return &Addresses{AddrInfo: peer.AddrInfo{ID: signer, Addrs: rec.Addrs}, Seq: rec.Seq, raw: raw}, nil
}

// Newer reports whether a supersedes b. Either may be nil.
func (a *Addresses) Newer(b *Addresses) bool { return a != nil && (b == nil || a.Seq > b.Seq) }

// A Contact is what it takes to reach a peer and to know it for a member.
type Contact struct {
	*Certificate
	// Addresses is nil when they are unknown or not needed.
	Addresses *Addresses
}

// Bytes returns the encoding that [Verifier.Contact] opens.
func (c Contact) Bytes() []byte {
	body := &pb.Contact{Certificate: c.raw}
	if c.Addresses != nil {
		body.PeerRecord = c.Addresses.raw
	}
	raw, _ := proto.Marshal(body) // two byte fields always marshal
	return raw
}

// AddrInfo returns the peer and its addresses, if any are known.
func (c Contact) AddrInfo() peer.AddrInfo {
	if c.Addresses == nil {
		return peer.AddrInfo{ID: c.Peer}
	}
	return c.Addresses.AddrInfo
}

// Certificates returns the certificates of the contacts.
func Certificates(contacts []Contact) []*Certificate {
	certs := make([]*Certificate, len(contacts))
	for i, c := range contacts {
		certs[i] = c.Certificate
	}
	return certs
}
