package ncert

import (
	"bytes"
	"errors"
	"fmt"
	"slices"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/core"
	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

// Errors of [Verifier.Set] wrap these, or [cert.ErrForged].
var (
	ErrReplayed   = errors.New("the nCertSet was made for another request")
	ErrStale      = errors.New("the nCertSet is stale")
	ErrFalseOwner = errors.New("the nCertSet is not that of the key's owner")
)

// A Proof is what a verified set says of one key.
type Proof struct {
	// Accused is the nCert of the relay that made the set: the key's owner or, if
	// nobody has the key itself, the next relay after it.
	Accused *NCert
	// Owner is the relay at or before the key.
	Owner Neighbour
	// Holes counts the neighbours whose deliveries are missing. A proof with any shows
	// no key to be vacant until the authority confirms it, and its maker is not to be
	// blamed: a neighbour may have withheld them.
	Holes int
}

// Peek returns the nCert in a set, with no word on the rest of it.
func (v *Verifier) Peek(s *pb.Signed) (*NCert, error) {
	_, c, err := v.open(s)
	return c, err
}

func (v *Verifier) open(s *pb.Signed) (*pb.NCertSet, *NCert, error) {
	var body pb.NCertSet
	if proto.Unmarshal(s.GetPayload(), &body) != nil || len(body.Deliveries) > 2*MaxSide {
		return nil, nil, fmt.Errorf("the nCertSet is %w", cert.ErrForged)
	}
	c, err := v.NCert(body.Ncert)
	return &body, c, err
}

// Set verifies a set that was asked for, with the given nonce, at asked, and
// that has come by now. Both times are on the authority's scale.
func (v *Verifier) Set(s *pb.Signed, key cert.Key, nonce []byte, asked, now time.Time) (Proof, error) {
	body, accused, err := v.open(s)
	if err != nil {
		return Proof{}, err
	}
	made := time.UnixMilli(body.Time).Add(accused.ClockOffset)
	switch {
	case !accused.Holder.Signed(setDomain.signedBytes(v.charter.Network, s.Payload), s.Signature):
		return Proof{}, fmt.Errorf("the nCertSet is %w", cert.ErrForged)
	case !bytes.Equal(body.Nonce, nonce):
		return Proof{}, ErrReplayed
	case accused.Holder.Expired(now):
		return Proof{}, fmt.Errorf("%w: its maker's certificate has expired", ErrStale)
	case made.Before(asked.Add(-Tolerance)) || made.After(now.Add(Tolerance)):
		return Proof{}, fmt.Errorf("%w, or a clock is wrong: it is dated %v from now", ErrStale, made.Sub(now).Round(time.Second))
	}
	owner, adjacent := accused.Owner(key)
	if !adjacent {
		return Proof{}, fmt.Errorf("%w: its own lists show a better one", ErrFalseOwner)
	}

	missing := accused.Neighbours()
	for _, signed := range body.Deliveries {
		d, err := v.Delivery(signed)
		if err != nil {
			return Proof{}, err
		}
		i := slices.IndexFunc(missing, func(n Neighbour) bool { return n.ID == d.Holder.Peer })
		if i < 0 {
			return Proof{}, fmt.Errorf("the nCertSet is %w: it has an nCertDlv twice, or a stranger's", cert.ErrForged)
		}
		missing = slices.Delete(missing, i, i+1)
		if !d.FreshAt(made, Tolerance) {
			return Proof{}, fmt.Errorf("%w: the nCertDlv of %s is %v old", ErrStale, d.Holder.Key, made.Sub(d.Time).Round(time.Second))
		}
		// An older nCert may list a member that the authority has since seen off.
		better := func(n Neighbour) bool {
			return n.Key != owner.Key && (core.Range{Lo: owner.Key, Hi: key}).Contains(n.Key)
		}
		if d.Serial > accused.Serial && (slices.ContainsFunc(d.Predecessors, better) || slices.ContainsFunc(d.Successors, better)) {
			return Proof{}, fmt.Errorf("%w: %s knows a better one", ErrFalseOwner, d.Holder.Key)
		}
	}
	return Proof{Accused: accused, Owner: owner, Holes: len(missing)}, nil
}

// Owner returns the relay at or before key among those that c shows, and whether
// c's holder is next to the key: at it, or with nobody between them.
func (c *NCert) Owner(key cert.Key) (owner Neighbour, adjacent bool) {
	self := Neighbour{Key: c.Holder.Key}
	self.ID = c.Holder.Peer
	owner = OwnerAmong(slices.Concat(c.Predecessors, []Neighbour{self}, c.Successors), key)
	return owner, owner.ID == self.ID || owner.ID == c.Predecessors[0].ID && owner.Key != key
}

// OwnerAmong returns the relay at or before key. There must be one to choose.
func OwnerAmong(relays []Neighbour, key cert.Key) Neighbour {
	owner := relays[0]
	for _, n := range relays[1:] {
		if n.Key != owner.Key && (core.Range{Lo: owner.Key, Hi: key}).Contains(n.Key) {
			owner = n
		}
	}
	return owner
}
