package dht

import (
	"bytes"
	"crypto/sha256"
	"errors"
	"fmt"
	"slices"
	"time"

	p2precord "github.com/libp2p/go-libp2p-record"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipstone-net/skipstone/authority/cert"
	"github.com/skipstone-net/skipstone/byzskip"
	"github.com/skipstone-net/skipstone/internal/base/memo"
	"github.com/skipstone-net/skipstone/internal/base/metrics"
	"github.com/skipstone-net/skipstone/internal/protocol/wire"
	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

const (
	maxName  = 1 << 10
	maxValue = 32 << 10
	// clockSlack lets a publisher's clock be a little ahead.
	clockSlack = time.Minute
)

func keyOf(name []byte) cert.Key {
	sum := sha256.Sum256(name)
	return cert.Key(sum[:])
}

// A record has been verified, or made here. It is immutable.
type record struct {
	*pb.Record
	publisher cert.Contact
}

func (r record) key() cert.Key { return cert.Key(r.Key) }

func expired(r *pb.Record, now time.Time) bool { return r.Expires <= now.UnixMilli() }

func summarize(r *pb.Record) *pb.Summary {
	s := &pb.Summary{Kind: r.Kind, Key: r.Key, Publisher: r.Publisher, Expires: r.Expires}
	if r.Kind == pb.RecordKind_VALUE {
		s.Digest = []byte(keyOf(r.Value))
	}
	return s
}

// A codec signs, packs and verifies records. It is safe for concurrent use.
type codec struct {
	node      *byzskip.Node
	validator p2precord.Validator
	verified  *memo.Cache[struct{}] // batches whose signature has been checked
}

func newCodec(node *byzskip.Node, validator p2precord.Validator) *codec {
	return &codec{node, validator, memo.New[struct{}](4096)}
}

// sign completes drafts that have their kind, key and contents.
func (c *codec) sign(drafts []*pb.Record, lifetime time.Duration) ([]record, error) {
	self, h := c.node.Self(), c.node.Host()
	if err := wire.SignRecords(h.Peerstore().PrivKey(h.ID()), self.Certificate, c.node.Now().Add(lifetime), drafts); err != nil {
		return nil, err
	}
	records := make([]record, len(drafts))
	for i, r := range drafts {
		records[i] = record{r, self}
	}
	return records, nil
}

// pack sends each publisher along once, with the newest addresses that we know.
func (c *codec) pack(records []record) *pb.Records {
	packed, seen := new(pb.Records), map[peer.ID]bool{}
	for _, r := range records {
		if !seen[r.publisher.Peer] {
			seen[r.publisher.Peer] = true
			packed.Publishers = append(packed.Publishers, c.newest(r.publisher).Bytes())
		}
		packed.Records = append(packed.Records, r.Record)
	}
	return packed
}

func (c *codec) newest(contact cert.Contact) cert.Contact {
	if known := c.node.Contact(contact.Certificate); !contact.Addresses.Newer(known.Addresses) {
		return known
	}
	return contact
}

// unpack returns the records that verify, and the place of each in packed. It
// stops at the first forgery: no honest member passes one on, and checking the
// rest would be at our expense.
func (c *codec) unpack(packed *pb.Records) (records []record, places []int) {
	if len(packed.GetRecords()) > pageRecords || len(packed.GetPublishers()) > len(packed.GetRecords()) {
		return nil, nil
	}
	publishers := map[peer.ID]cert.Contact{}
	for _, raw := range packed.GetPublishers() {
		contact, err := c.node.OpenContact(raw)
		if errors.Is(err, cert.ErrForged) {
			break
		} else if err == nil {
			publishers[contact.Peer] = contact
		}
	}
	for i, raw := range packed.GetRecords() {
		r := record{raw, publishers[peer.ID(raw.Publisher)]}
		err := c.check(r)
		if err == nil {
			raw.ProtoReflect().SetUnknown(nil) // nobody signed those
			records, places = append(records, r), append(places, i)
			continue
		}
		metrics.RecordsRefused.WithLabelValues("invalid").Inc()
		log.Debugw("dropped a record", "err", err)
		if errors.Is(err, cert.ErrForged) {
			break
		}
	}
	return records, places
}

func (c *codec) check(r record) error {
	now, expires := c.node.Now(), time.UnixMilli(r.Expires)
	switch {
	case r.publisher.Certificate == nil:
		return errors.New("its publisher has no valid certificate")
	case c.revoked(r.Record):
		return errors.New("its publisher has been revoked")
	case expired(r.Record, now):
		return errors.New("it has expired")
	case expires.After(now.Add(MaxLifetime + clockSlack)):
		return errors.New("it would live too long, or a clock is wrong")
	case expires.After(r.publisher.Expires.Add(MaxLifetime)):
		return errors.New("it was made after its publisher's certificate expired")
	}
	signed := wire.RecordSignedBytes(r.publisher.Network, r.Record)
	if signed == nil || !wellFormed(r.Record) {
		return cert.ErrForged
	}
	batch := sha256.Sum256(slices.Concat(signed, r.Publisher, r.Signature))
	if _, ok := c.verified.Get(batch); !ok {
		if !r.publisher.Signed(signed, r.Signature) {
			return cert.ErrForged
		}
		c.verified.Add(batch, &struct{}{})
	}
	return c.validate(r.Record)
}

// revoked spares values, which stand on the validator's word and not the publisher's.
func (c *codec) revoked(r *pb.Record) bool {
	return r.Kind != pb.RecordKind_VALUE && c.node.Revoked(peer.ID(r.Publisher))
}

func wellFormed(r *pb.Record) bool {
	bare := len(r.Name) == 0 && len(r.Value) == 0
	switch r.Kind {
	case pb.RecordKind_PROVIDER:
		return bare
	case pb.RecordKind_PEER:
		return bare && keyOf(r.Publisher) == cert.Key(r.Key)
	case pb.RecordKind_VALUE:
		return len(r.Name) <= maxName && len(r.Value) <= maxValue && keyOf(r.Name) == cert.Key(r.Key)
	}
	return false
}

// validate asks the validator, whose verdict on a value may change with time.
func (c *codec) validate(r *pb.Record) error {
	if r.Kind != pb.RecordKind_VALUE {
		return nil
	}
	if err := c.validator.Validate(string(r.Name), r.Value); err != nil {
		return fmt.Errorf("the value is not valid: %w", err)
	}
	return nil
}

// better reports whether a should replace b, which is valid and in the same slot.
func (c *codec) better(a, b *pb.Record) bool {
	if bytes.Equal(a.Value, b.Value) {
		return a.Expires > b.Expires
	}
	best, err := c.validator.Select(string(a.Name), [][]byte{b.Value, a.Value})
	return err == nil && best == 1
}
