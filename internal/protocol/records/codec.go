package records

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"slices"
	"time"

	p2precord "github.com/libp2p/go-libp2p-record"
	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipstone-net/skipstone/internal/base/memo"
	"github.com/skipstone-net/skipstone/internal/base/metrics"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/trust"
	"github.com/skipstone-net/skipstone/internal/protocol/wire"
	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

// These let a publisher's clock be a little ahead. Readers allow more, or a record
// could be made that owners prefer and readers refuse.
const (
	OwnerSlack  = time.Minute
	ReaderSlack = 2 * time.Minute
)

// A Codec signs, packs and verifies records. It is safe for concurrent use if its
// member is.
type Codec struct {
	member    Member
	validator p2precord.Validator
	verified  *memo.Cache[struct{}] // records whose signature has been checked
}

// NewCodec returns the codec of a member, whose values the validator judges.
func NewCodec(m Member, validator p2precord.Validator) *Codec {
	return &Codec{m, validator, memo.New[struct{}](4096)}
}

// Sign completes a draft that has its kind, key and contents.
func (c *Codec) Sign(draft *pb.Record, lifetime time.Duration) (Record, error) {
	self := c.member.Self()
	return Record{draft, self}, wire.SignRecord(c.member, self.Certificate, c.member.Now().Add(lifetime), draft)
}

// Pack sends each publisher along once, with the newest addresses that we know.
func (c *Codec) Pack(records []Record) *pb.Records {
	packed, seen := new(pb.Records), map[peer.ID]bool{}
	for _, r := range records {
		if !seen[r.By.Peer] {
			seen[r.By.Peer] = true
			packed.Publishers = append(packed.Publishers, c.member.SealContact(Newest(c.member, r.By)))
		}
		packed.Records = append(packed.Records, r.Record)
	}
	return packed
}

// Newest returns a contact with the newest addresses that it or a member has.
func Newest(m Member, contact cert.Contact) cert.Contact {
	if known := m.Contact(contact.Certificate); !contact.Addresses.Newer(known.Addresses) {
		return known
	}
	return contact
}

// Best returns the better certificate and the newer addresses of two contacts of one publisher. The dates of
// certificates come second, as a thief of the authority's key can write a void one with any.
func Best(m Member, known, met cert.Contact) cert.Contact {
	if met.Addresses.Newer(known.Addresses) {
		known.Addresses = met.Addresses
	}
	if known.Certificate == nil || known.Certificate == met.Certificate {
		return cert.Contact{Certificate: met.Certificate, Addresses: known.Addresses}
	}
	status, before := m.Check(met.Certificate, m.Now()).Status, m.Check(known.Certificate, m.Now()).Status
	if status < before || status == before && met.Issued.After(known.Issued) {
		known.Certificate = met.Certificate
	}
	return known
}

// unpack returns the records that verify, and the index of each in packed. It
// stops at the first forgery: no honest member passes one on, and checking the
// rest would be at our expense.
func (c *Codec) unpack(packed *pb.Records, slack time.Duration) (records []Record, indices []int) {
	if len(packed.GetRecords()) > PageRecords || len(packed.GetPublishers()) > len(packed.GetRecords()) {
		return nil, nil
	}
	publishers := map[peer.ID]cert.Contact{}
	for _, raw := range packed.GetPublishers() {
		contact, err := c.member.OpenContact(raw)
		if err != nil {
			break
		}
		publishers[contact.Peer] = contact
	}
	records, indices = slices.Grow(records, len(packed.GetRecords())), slices.Grow(indices, len(packed.GetRecords()))
	for i, raw := range packed.GetRecords() {
		r := Record{raw, publishers[peer.ID(raw.Publisher)]}
		err := c.check(r, slack)
		if err == nil {
			raw.ProtoReflect().SetUnknown(nil) // nobody signed those
			raw.Spare = false
			records, indices = append(records, r), append(indices, i)
			continue
		}
		metrics.RecordsRefused.WithLabelValues("invalid").Inc()
		log.Debugw("dropped a record", "err", err)
		if errors.Is(err, cert.ErrForged) {
			break
		}
	}
	return records, indices
}

func (c *Codec) check(r Record, slack time.Duration) error {
	now := c.member.Now()
	switch {
	case r.By.Certificate == nil:
		return errors.New("its publisher has no valid certificate")
	case time.UnixMilli(r.Expires).After(now.Add(MaxLifetime + slack)):
		return errors.New("it would live too long, or a clock is wrong")
	case !wellFormed(r.Record) || Padded(r.By.Certificate, r.Signature) || !c.genuine(r):
		return cert.ErrForged
	}
	return c.judge(r, now)
}

func (c *Codec) genuine(r Record) bool {
	signed := wire.SignedRecord(r.By.Network, r.Record)
	claim := sha256.Sum256(slices.Concat(signed, r.Publisher, r.Signature))
	if _, known := c.verified.Get(claim); known {
		return true
	}
	if !c.member.Verify(r.By.Certificate, signed, r.Signature) {
		return false
	}
	c.verified.Add(claim, &struct{}{})
	return true
}

// judge says why a genuine record no longer counts, or nil. Owners and readers share it, since
// an owner that preferred what a reader drops would hide the records behind that.
func (c *Codec) judge(r Record, now time.Time) error {
	if lasting(r.Record) {
		return c.authentic(r.Record)
	}
	switch verdict := c.member.Check(r.By.Certificate, now); {
	case expired(r.Record, now):
		return errors.New("it has expired")
	case outcast(verdict.Status), verdict.Ended() && r.Kind != pb.RecordKind_VALUE:
		return verdict.Err()
	case !verdict.Live() && time.UnixMilli(r.Expires).After(verdict.Since.Add(MaxLifetime+OwnerSlack)):
		return errors.New("it was made after its publisher's certificate ended")
	}
	return c.Validate(r.Record)
}

// outcast reports whether a publisher has been put out, and has not just gone.
func outcast(s trust.Status) bool { return s == trust.Void || s == trust.Revoked }

// Padded reports whether a signature is longer than its scheme needs. Some ignore what
// follows one, and a record too large to send would hide those behind it.
func Padded(by *cert.Certificate, signature []byte) bool {
	const maxRSA, maxOther = 1 << 10, 160
	return len(signature) > maxOther && (len(signature) > maxRSA || by.PublicKey.Type() != crypto.RSA)
}

func wellFormed(r *pb.Record) bool {
	switch r.Kind {
	case pb.RecordKind_PEER:
		return len(r.Name) == 0 && len(r.Value) == 0 && KeyOf(r.Publisher) == cert.Key(r.Key)
	case pb.RecordKind_VALUE:
		return len(r.Name) <= MaxName && len(r.Value) <= MaxValue && KeyOf(r.Name) == cert.Key(r.Key)
	}
	return false
}

// Validate asks the validator, whose verdict on a value may change with time.
func (c *Codec) Validate(r *pb.Record) error {
	if r.Kind != pb.RecordKind_VALUE {
		return nil
	}
	if err := c.validator.Validate(string(r.Name), r.Value); err != nil {
		return fmt.Errorf("the value is not valid: %w", err)
	}
	return nil
}
