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

// A publisher signs a batch of records at once, as the root of a Merkle tree
// with the leaf and node prefixes of RFC 6962. Each record carries its path, so
// it can travel alone, and an owner checks one signature for a whole batch.

const (
	batchSize = 64
	maxDepth  = 10
)

type digest = [sha256.Size]byte

// A Signer is a publisher's private key.
type Signer interface {
	Sign(message []byte) ([]byte, error)
}

// SignRecords completes drafts that have their kind, key and contents.
func SignRecords(key Signer, self *cert.Certificate, expires time.Time, drafts []*pb.Record) error {
	for batch := range slices.Chunk(drafts, batchSize) {
		signature, err := key.Sign(appendSigned(nil, self.Network, expires.UnixMilli(), plant(batch)))
		if err != nil {
			return err
		}
		for _, r := range batch {
			r.Publisher, r.Expires, r.Signature = []byte(self.Peer), expires.UnixMilli(), signature
		}
	}
	return nil
}

// A Climber follows the paths of records to their roots. It remembers its last step at each
// depth, so a batch in order takes two steps for a record, and not six. The zero value is ready.
type Climber struct{ last [maxDepth]step }

type step struct {
	left, right, parent digest
	taken               bool
}

// AppendSigned appends what the publisher of r has signed, if r is genuine. That is the
// same for all records of a batch. It returns nil for a malformed record.
func (c *Climber) AppendSigned(b []byte, network peer.ID, r *pb.Record) []byte {
	if len(r.Key) != sha256.Size || len(r.Path)%sha256.Size != 0 || len(r.Path) > maxDepth*sha256.Size {
		return nil
	}
	return appendSigned(b, network, r.Expires, c.rootOf(r))
}

func leafOf(r *pb.Record) digest {
	b := append(make([]byte, 0, 64), 0, byte(r.Kind))
	b = binary.AppendUvarint(append(b, r.Key...), uint64(len(r.Name)))
	return sha256.Sum256(append(append(b, r.Name...), r.Value...))
}

func parentOf(left, right digest) digest {
	var b [1 + 2*sha256.Size]byte
	b[0] = 1
	copy(b[1:], left[:])
	copy(b[1+sha256.Size:], right[:])
	return sha256.Sum256(b[:])
}

// plant gives each record of a batch its place and path, and returns the root.
// A node without a sibling gets one of zeros.
func plant(batch []*pb.Record) digest {
	row := make([]digest, len(batch))
	for i, r := range batch {
		r.Leaf, row[i] = uint32(i), leafOf(r)
	}
	for depth := 0; len(row) > 1; depth++ {
		if len(row)%2 == 1 {
			row = append(row, digest{})
		}
		for i, r := range batch {
			r.Path = append(r.Path, row[i>>depth^1][:]...)
		}
		for i := range len(row) / 2 {
			row[i] = parentOf(row[2*i], row[2*i+1])
		}
		row = row[:len(row)/2]
	}
	return row[0]
}

// rootOf follows the path of a well-formed record.
func (c *Climber) rootOf(r *pb.Record) digest {
	node := leafOf(r)
	for depth := range len(r.Path) / sha256.Size {
		left, right := node, digest(r.Path[depth*sha256.Size:])
		if r.Leaf>>depth&1 == 1 {
			left, right = right, left
		}
		last := &c.last[depth]
		if !last.taken || last.left != left || last.right != right {
			*last = step{left, right, parentOf(left, right), true}
		}
		node = last.parent
	}
	return node
}

func appendSigned(b []byte, network peer.ID, expires int64, root digest) []byte {
	b = binary.BigEndian.AppendUint64(append(b, "skipstone/records/1"...), uint64(expires))
	return append(append(b, root[:]...), network...)
}
