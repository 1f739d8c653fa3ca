// Package ncert proves a member's position on the ring without a word to anyone
// but that member, after Nakai, Nonoyama, Saito and Matsuo.
//
// The authority signs an nCert that lists each relay's neighbours. Each relay
// delivers its nCert to those neighbours at intervals, with the time. Asked for
// proof, a relay shows the set of its neighbours' latest deliveries. To hide a
// member it would have to forge one, show a stale one, or leave a hole.
package ncert

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"
	ma "github.com/multiformats/go-multiaddr"
	"google.golang.org/protobuf/proto"

	"github.com/skipstone-net/skipstone/internal/base/memo"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

const (
	// MaxSide is the most neighbours on each side of an nCert.
	MaxSide = 8
	// MaxSize bounds a signed nCert or delivery, in bytes.
	MaxSize = 16 << 10
	// MaxSetSize bounds a set.
	MaxSetSize = (2*MaxSide + 2) * MaxSize

	// Tolerance allows for delay and for error in clock offsets.
	Tolerance = 5 * time.Second
)

type domain string

const (
	nCertDomain    domain = "skipstone/ncert/1"
	deliveryDomain domain = "skipstone/ncert-delivery/1"
	setDomain      domain = "skipstone/ncert-set/1"
)

func (d domain) signedBytes(network peer.ID, payload []byte) []byte {
	return slices.Concat([]byte(d), []byte{0}, []byte(network), payload)
}

func (d domain) sign(key crypto.PrivKey, network peer.ID, body proto.Message) (*pb.Signed, error) {
	payload, err := proto.Marshal(body)
	if err != nil {
		return nil, err
	}
	signature, err := key.Sign(d.signedBytes(network, payload))
	return &pb.Signed{Payload: payload, Signature: signature}, err
}

// A Neighbour is an entry of an nCert's lists.
type Neighbour struct {
	Key cert.Key
	peer.AddrInfo
}

// Neighbours decodes a list.
func Neighbours(list []*pb.Neighbour) []Neighbour {
	out := make([]Neighbour, len(list))
	for i, n := range list {
		out[i] = Neighbour{cert.Key(n.Key), peer.AddrInfo{ID: peer.ID(n.Peer), Addrs: decodeAddrs(n.Addrs)}}
	}
	return out
}

// decodeAddrs leaves out those that this version cannot read.
func decodeAddrs(raw [][]byte) (addrs []ma.Multiaddr) {
	for _, b := range raw {
		if addr, err := ma.NewMultiaddrBytes(b); err == nil {
			addrs = append(addrs, addr)
		}
	}
	return addrs
}

// An NCert has been verified. It is immutable.
type NCert struct {
	// Signer is the authority, or the one before a planned rotation.
	Signer peer.ID
	Holder *cert.Certificate
	Addrs  []ma.Multiaddr
	// Subnet is where the holder is; see [Subnet].
	Subnet netip.Prefix
	// Predecessors and Successors are nearest first. On a small ring they overlap.
	Predecessors, Successors []Neighbour
	Serial                   uint64
	Issued                   time.Time
	ClockOffset              time.Duration
	FirstDelivery            time.Time
	Interval                 time.Duration

	Signed *pb.Signed
}

// Sign is the authority's issuing of an nCert.
func Sign(authority crypto.PrivKey, network peer.ID, body *pb.NCert) (*pb.Signed, error) {
	return nCertDomain.sign(authority, network, body)
}

// Neighbours returns each member of the two lists once.
func (c *NCert) Neighbours() []Neighbour {
	all := slices.Clone(c.Predecessors)
	for _, n := range c.Successors {
		if !slices.ContainsFunc(c.Predecessors, func(p Neighbour) bool { return p.ID == n.ID }) {
			all = append(all, n)
		}
	}
	return all
}

// Lists reports whether a peer is a neighbour.
func (c *NCert) Lists(id peer.ID) bool {
	is := func(n Neighbour) bool { return n.ID == id }
	return slices.ContainsFunc(c.Predecessors, is) || slices.ContainsFunc(c.Successors, is)
}

// A Delivery is a verified nCertDlv.
type Delivery struct {
	*NCert
	// Time is on the authority's scale.
	Time   time.Time
	Signed *pb.Signed
}

// Deliver signs c for its neighbours. The time is on the holder's own clock.
func (c *NCert) Deliver(key crypto.PrivKey, local time.Time) (*pb.Signed, error) {
	return deliveryDomain.sign(key, c.Holder.Network, &pb.NCertDelivery{Ncert: c.Signed, Time: local.UnixMilli()})
}

// FreshAt reports whether no later delivery was due by the given time, less slack.
func (d *Delivery) FreshAt(t time.Time, slack time.Duration) bool {
	return !d.Time.Before(t.Add(-d.Interval-slack)) && !d.Time.After(t.Add(slack))
}

// Prove signs c with its neighbours' deliveries and the verifier's nonce.
func (c *NCert) Prove(key crypto.PrivKey, local time.Time, nonce []byte, deliveries []*pb.Signed) (*pb.Signed, error) {
	return setDomain.sign(key, c.Holder.Network, &pb.NCertSet{
		Ncert: c.Signed, Deliveries: deliveries, Time: local.UnixMilli(), Nonce: nonce,
	})
}

// A Verifier opens one network's documents. It remembers the latest nCerts and
// deliveries, each of which turns up in many sets. It is safe for concurrent use.
type Verifier struct {
	charter    *cert.Charter
	members    *cert.Verifier
	nCerts     *memo.Cache[NCert]
	deliveries *memo.Cache[Delivery]
}

// NewVerifier returns a verifier for the charter's network.
func NewVerifier(c *cert.Charter) (*Verifier, error) {
	_, err := c.Authority().ExtractPublicKey()
	v := &Verifier{charter: c, members: cert.NewVerifier(c)}
	v.nCerts, v.deliveries = memo.New[NCert](256), memo.New[Delivery](256)
	return v, err
}

func digest(s *pb.Signed) [sha256.Size]byte {
	payload := sha256.Sum256(s.GetPayload())
	return sha256.Sum256(append(payload[:], s.GetSignature()...))
}

// signer returns the trusted authority that has signed an nCert, if any.
func (v *Verifier) signer(s *pb.Signed) peer.ID {
	for _, id := range v.charter.Trusted() {
		if key, err := id.ExtractPublicKey(); err == nil {
			if ok, _ := key.Verify(nCertDomain.signedBytes(v.charter.Network, s.GetPayload()), s.GetSignature()); ok {
				return id
			}
		}
	}
	return ""
}

// Charter returns the one by which it verifies.
func (v *Verifier) Charter() *cert.Charter { return v.charter }

// NCert verifies an nCert.
func (v *Verifier) NCert(s *pb.Signed) (*NCert, error) {
	sum := digest(s)
	if c, ok := v.nCerts.Get(sum); ok {
		return c, nil
	}
	var body pb.NCert
	signer := v.signer(s)
	if signer == "" || proto.Unmarshal(s.Payload, &body) != nil {
		return nil, fmt.Errorf("an nCert is %w", cert.ErrForged)
	}
	holder, err := v.members.Certificate(body.Certificate)
	if err != nil {
		return nil, err
	}
	if signer != v.charter.Authority() && signer != holder.Issuer() { // so that an old key's end with its certificates
		return nil, fmt.Errorf("an nCert is %w", cert.ErrVoid)
	}
	if body.Interval <= 0 || len(body.Predecessors) != len(body.Successors) || len(body.Successors) > MaxSide {
		return nil, errors.New("an nCert has no interval, or lists of the wrong length")
	}
	c := &NCert{
		Signer:        signer,
		Holder:        holder,
		Addrs:         decodeAddrs(body.Addrs),
		Subnet:        Subnet(body.Observed, decodeAddrs(body.Addrs)),
		Issued:        time.UnixMilli(body.Issued),
		Predecessors:  Neighbours(body.Predecessors),
		Successors:    Neighbours(body.Successors),
		Serial:        body.Serial,
		ClockOffset:   time.Duration(body.ClockOffset) * time.Millisecond,
		FirstDelivery: time.UnixMilli(body.FirstDelivery),
		Interval:      time.Duration(body.Interval) * time.Millisecond,
		Signed:        &pb.Signed{Payload: s.Payload, Signature: s.Signature},
	}
	v.nCerts.Add(sum, c)
	return c, nil
}

// Delivery verifies a delivery, whatever its age.
func (v *Verifier) Delivery(s *pb.Signed) (*Delivery, error) {
	sum := digest(s)
	if d, ok := v.deliveries.Get(sum); ok {
		return d, nil
	}
	var body pb.NCertDelivery
	if len(s.GetPayload()) > MaxSize || proto.Unmarshal(s.GetPayload(), &body) != nil {
		return nil, fmt.Errorf("an nCertDlv is %w", cert.ErrForged)
	}
	c, err := v.NCert(body.Ncert)
	if err != nil {
		return nil, err
	}
	if !c.Holder.Signed(deliveryDomain.signedBytes(v.charter.Network, s.Payload), s.Signature) {
		return nil, fmt.Errorf("an nCertDlv is %w", cert.ErrForged)
	}
	d := &Delivery{c, time.UnixMilli(body.Time).Add(c.ClockOffset), &pb.Signed{Payload: s.Payload, Signature: s.Signature}}
	v.deliveries.Add(sum, d)
	return d, nil
}
