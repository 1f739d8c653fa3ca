package records

import (
	"bytes"
	"cmp"

	ipnspb "github.com/ipfs/boxo/ipns/pb"
	"github.com/libp2p/go-libp2p/core/peer"
	"google.golang.org/protobuf/proto"

	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

// This file orders the values of one name. Anyone can encode a valid value anew and
// put it, so only what the name's key has signed makes one newer than another.

const ipnsPrefix = "/ipns/"

// newer is positive if a's value supersedes b's, negative if b's does a's, and else zero.
func (c *Codec) newer(a, b *pb.Record) int {
	if bytes.Equal(a.Value, b.Value) {
		return 0
	}
	x, y := signedPart(a), signedPart(b)
	// A validator has to choose even between equals, and then takes the same position twice.
	first, err1 := c.validator.Select(string(a.Name), [][]byte{x, y})
	second, err2 := c.validator.Select(string(a.Name), [][]byte{y, x})
	if err1 != nil || err2 != nil {
		return 0
	}
	return cmp.Compare(second, first)
}

// better orders records of one kind and key: the newer value, then the one that
// every reader can verify, then the longer life.
func (c *Codec) better(a, b *pb.Record) int {
	if order := c.newer(a, b); order != 0 {
		return order
	}
	if !bytes.Equal(a.Value, b.Value) && bringsKey(a) != bringsKey(b) {
		if bringsKey(a) {
			return 1
		}
		return -1
	}
	return cmp.Compare(a.Expires, b.Expires)
}

// ipnsOf returns nil for a value of another kind.
func ipnsOf(r *pb.Record) *ipnspb.IpnsRecord {
	if !bytes.HasPrefix(r.Name, []byte(ipnsPrefix)) {
		return nil
	}
	entry := new(ipnspb.IpnsRecord)
	if proto.Unmarshal(r.Value, entry) != nil || len(entry.Data) == 0 {
		return nil
	}
	return entry
}

// signedPart strips an IPNS record of all that its signature does not cover, since
// boxo breaks ties by comparing encodings. Even the signature may have two forms.
func signedPart(r *pb.Record) []byte {
	if entry := ipnsOf(r); entry != nil {
		if raw, err := proto.Marshal(&ipnspb.IpnsRecord{SignatureV2: []byte{1}, Data: entry.Data}); err == nil {
			return raw
		}
	}
	return r.Value
}

// bringsKey is false for an IPNS record that only those can verify who already know
// its name's key, as its owners may and its readers may not.
func bringsKey(r *pb.Record) bool {
	entry := ipnsOf(r)
	if entry == nil || len(entry.PubKey) > 0 {
		return true
	}
	_, err := peer.ID(r.Name[len(ipnsPrefix):]).ExtractPublicKey()
	return err == nil
}
