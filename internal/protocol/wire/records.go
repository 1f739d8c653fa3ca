package wire

import (
	"crypto/sha256"
	"encoding/binary"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

// A Signer is a publisher's private key.
type Signer interface {
	Sign(message []byte) ([]byte, error)
}

// SignRecord completes a draft that has its kind, key and contents.
func SignRecord(key Signer, self *cert.Certificate, expires time.Time, draft *pb.Record) (err error) {
	draft.Publisher, draft.Expires = []byte(self.Peer), expires.UnixMilli()
	draft.Signature, err = key.Sign(SignedRecord(self.Network, draft))
	return err
}

// SignedRecord returns what the publisher of a genuine record has signed. Its key must have the size of a SHA-256.
func SignedRecord(network peer.ID, r *pb.Record) []byte {
	nameSize := binary.AppendUvarint(nil, uint64(len(r.Name)))
	contents := sha256.Sum256(slices.Concat([]byte{0, byte(r.Kind)}, r.Key, nameSize, r.Name, r.Value))
	expires := binary.BigEndian.AppendUint64(nil, uint64(r.Expires))
	return slices.Concat([]byte("skipstone/records/1"), expires, contents[:], []byte(network))
}
