package multipath

import (
	"context"
	"fmt"
	"slices"

	"github.com/cloudflare/circl/group"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipstone-net/skipstone/authority/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/core"
	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

// This file is how an end knows who is at the other. Anyone can put a certificate into
// a share, and the paths prove little when the initiator asks for few of many shares.
// So each end signs its value, and one that does not is refused.

// Lookups that one initiator may cause.
const (
	inquiriesPerSecond = 1
	inquiryBurst       = 16
)

func senderBytes(network peer.ID, share *pb.Share, value group.Element) []byte {
	return fmt.Appendf(nil, "skipstone/multipath-sender/1 %s %d %x %x %x %d %d %x",
		network, share.Stage, share.Session, share.Initiator, share.Responder, share.Shares, share.Threshold, encode(value))
}

// sign puts our signature of value into the share.
func (s *Service) sign(share *pb.Share, value group.Element) (err error) {
	h := s.node.Host()
	share.Signature, err = h.Peerstore().PrivKey(h.ID()).Sign(senderBytes(s.node.Charter().Network, share, value))
	return err
}

func signedBy(sender *cert.Certificate, share *pb.Share, value group.Element) bool {
	return sender.Signed(senderBytes(sender.Network, share, value), share.Signature)
}

// holdsItsPlace reports whether the overlay knows no other peer at the initiator's key.
// A signature rests on the authority's, and the terms were the initiator's to choose.
func (s *Service) holdsItsPlace(initiator *cert.Certificate) bool {
	there := func(c *cert.Certificate) bool { return c.Key == initiator.Key }
	table, _ := s.node.Table()
	known := table.Neighbours()
	if !slices.ContainsFunc(known, there) {
		ctx, cancel := context.WithTimeout(s.work, attemptTimeout)
		defer cancel()
		if s.inquiries.For(initiator.Peer).Wait(ctx) != nil {
			return false
		}
		result, err := s.node.Lookup(s.work, initiator.Key)
		if err != nil {
			return false
		}
		known = result.Owners
	}
	i := slices.IndexFunc(known, there)
	if i >= 0 && known[i].Peer != initiator.Peer {
		s.node.Book().Report(core.Conflict{Incumbent: known[i], Rival: initiator})
		return false
	}
	return true
}
