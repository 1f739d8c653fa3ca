package records

import (
	"errors"
	"time"

	"github.com/ipfs/boxo/ipns"
	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/peerstore"
	"google.golang.org/protobuf/proto"

	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

// This file is what sets IPNS names apart from other values. A name stands on its own
// key: the record around it says only whose room it takes. Once its validity has ended,
// it still proves that the versions before it are superseded.

// remembrance is how long owners keep a name after its validity has ended.
const remembrance = 365 * 24 * time.Hour

// signedEnd returns the end of a name's validity, unless the record is no name that everyone can verify.
func signedEnd(r *pb.Record) (end time.Time, ok bool) {
	if ipnsOf(r) == nil || !bringsKey(r) {
		return time.Time{}, false
	}
	name, err := ipns.UnmarshalRecord(r.Value)
	if err != nil {
		return time.Time{}, false
	}
	end, err = name.Validity()
	return end, err == nil
}

// lasting reports whether a record outlasts its expiry and its publisher's certificate.
func lasting(r *pb.Record) bool {
	_, ok := signedEnd(r)
	return ok
}

func forgotten(r *pb.Record, now time.Time) bool {
	end, ok := signedEnd(r)
	return ok && now.Sub(end) > remembrance
}

// authentic is [Codec.Validate] for a lasting record, but for the end of its validity.
func (c *Codec) authentic(r *pb.Record) error {
	err := c.Validate(r)
	if !errors.Is(err, ipns.ErrExpiredRecord) {
		return err
	}
	// boxo checks the signature before the time, which another validator may not do, and the TTL after it.
	if proofErr := (ipns.Validator{}).Validate(string(r.Name), r.Value); !errors.Is(proofErr, ipns.ErrExpiredRecord) {
		return err
	}
	name, _ := ipns.UnmarshalRecord(r.Value) // the validator has done so
	if ttl, _ := name.TTL(); ttl < 0 {
		return err
	}
	return nil
}

// EmbedKey adds its name's key to the draft of an IPNS record that lacks it, if the key is
// known. That needs no signature, and the name would otherwise outlive the key's own record.
func EmbedKey(draft *pb.Record, keys peerstore.KeyBook) {
	if bringsKey(draft) {
		return
	}
	key := keys.PubKey(peer.ID(draft.Name[len(ipnsPrefix):]))
	if key == nil {
		return
	}
	entry := ipnsOf(draft)
	entry.PubKey, _ = crypto.MarshalPublicKey(key) // a key that has been read can be encoded
	if value, err := proto.Marshal(entry); err == nil && len(value) <= ipns.MaxRecordSize {
		draft.Value = value
	}
}
