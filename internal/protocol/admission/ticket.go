// Package admission is the members' vote on a newcomer to an open network, which
// limits the members at one address without taking the authority's word for it.
//
// The newcomer shows its ticket to the registrars of its address. Each judges it,
// weighs the others' judgements, and sends its decision to the jurors: the owners
// of a key that the ticket names. Each of those weighs the decisions and signs a
// verdict, which the authority collects. A vote against comes with the
// registrations that fill the address, and whoever can check those refuses too.
package admission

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
	manet "github.com/multiformats/go-multiaddr/net"
	"google.golang.org/protobuf/proto"

	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

const maxTicket = 512

// An Address is an IPv4 address or an IPv6 /64.
type Address string

// AddressOf returns the address of a direct connection. One through a relay has none.
func AddressOf(remote ma.Multiaddr) (Address, bool) {
	raw, err := manet.ToIP(remote)
	ip, ok := netip.AddrFromSlice(raw)
	if _, relayed := remote.ValueForProtocol(ma.P_CIRCUIT); err != nil || !ok || relayed == nil {
		return "", false
	}
	ip = ip.Unmap()
	if ip.Is4() {
		return Address(ip.String()), true
	}
	return Address(netip.PrefixFrom(ip, 64).Masked().String()), true
}

// seat returns the key of an address's j-th registrar.
func (a Address) seat(network peer.ID, j int) cert.Key {
	sum := sha256.Sum256(fmt.Appendf(nil, "skipstone/registrar/1 %s %d %s", network, j, a))
	return cert.Key(sum[:])
}

// A Ticket is the authority's word that a peer at an address asks to join.
type Ticket struct {
	Peer    peer.ID
	Address Address
	// Jury is the key whose owners give the verdicts.
	Jury    cert.Key
	Expires time.Time

	network peer.ID
	raw     []byte
}

func ticketBytes(signer peer.ID, payload []byte) []byte {
	return slices.Concat([]byte("skipstone/ticket/1"), []byte(signer), payload)
}

// SignTicket returns t as signed by the authority. If that is not the network's first, open the
// result before using it.
func SignTicket(authority crypto.PrivKey, t Ticket) (*Ticket, error) {
	payload, err1 := proto.Marshal(&pb.Ticket{
		Peer: []byte(t.Peer), Address: string(t.Address), Jury: []byte(t.Jury), Expires: t.Expires.UnixMilli(),
	})
	signer, err2 := peer.IDFromPrivateKey(authority)
	signature, err3 := authority.Sign(ticketBytes(signer, payload))
	raw, err4 := proto.Marshal(&pb.Signed{Payload: payload, Signature: signature})
	t.network, t.raw = signer, raw
	return &t, errors.Join(err1, err2, err3, err4)
}

// OpenTicket verifies a ticket, whatever its age.
func OpenTicket(c *cert.Charter, raw []byte) (*Ticket, error) {
	var signed pb.Signed
	var body pb.Ticket
	if len(raw) > maxTicket || proto.Unmarshal(raw, &signed) != nil || proto.Unmarshal(signed.Payload, &body) != nil {
		return nil, fmt.Errorf("the ticket is %w", cert.ErrForged)
	}
	// One ticket has one encoding, or each would start a vote of its own.
	canonical, err := proto.Marshal(&pb.Signed{Payload: signed.Payload, Signature: signed.Signature})
	for _, signer := range c.Trusted() { // a registration outlasts a planned rotation
		if key, _ := signer.ExtractPublicKey(); key != nil && err == nil {
			if ok, _ := key.Verify(ticketBytes(signer, signed.Payload), signed.Signature); ok {
				return &Ticket{
					peer.ID(body.Peer), Address(body.Address), cert.Key(body.Jury),
					time.UnixMilli(body.Expires), c.Network, canonical,
				}, nil
			}
		}
	}
	return nil, fmt.Errorf("the ticket is %w", cert.ErrForged)
}

// Bytes returns the signed ticket. The caller must not change it.
func (t *Ticket) Bytes() []byte { return t.raw }

func (t *Ticket) ballotBytes(stage pb.Ballot_Stage, aye bool) []byte {
	return fmt.Appendf(nil, "skipstone/ballot/1 %s %x %d %t", t.network, sha256.Sum256(t.raw), stage, aye)
}

// Ballot signs a vote on the ticket.
func (t *Ticket) Ballot(key crypto.PrivKey, stage pb.Ballot_Stage, aye bool) *pb.Ballot {
	signature, _ := key.Sign(t.ballotBytes(stage, aye)) // without one it is no vote
	return &pb.Ballot{Stage: stage, Aye: aye, Signature: signature}
}

// SignedBy reports whether b is the voter's ballot on the ticket.
func (t *Ticket) SignedBy(voter *cert.Certificate, b *pb.Ballot) bool {
	return voter.Signed(t.ballotBytes(b.GetStage(), b.GetAye()), b.GetSignature())
}
