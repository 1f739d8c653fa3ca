package multipath

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/cloudflare/circl/group"
	"github.com/libp2p/go-libp2p/core/peer"
	"golang.org/x/time/rate"

	"github.com/skipstone-net/skipstone/authority/cert"
	"github.com/skipstone-net/skipstone/internal/base/limit"
	"github.com/skipstone-net/skipstone/internal/protocol/core"
	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

// This file is how an end knows who is at the other. Anyone can put a certificate into
// a share, and the paths prove little when the initiator asks for few of many shares.
//
// So an end signs its value. One that does not may be an old member, or anyone claiming
// to be: it is sent so many shares by its peer ID, which libp2p authenticates, that all
// the others together are too few.

// Lookups that one initiator may cause, and all that do not sign together.
const (
	inquiriesPerSecond = 1
	inquiryBurst       = 16
)

var errUnsigned = errors.New("the responder has not signed its value")

func senderBytes(network peer.ID, share *pb.Share, value group.Element) []byte {
	return fmt.Appendf(nil, "skipstone/multipath-sender/1 %s %d %x %x %x %d %d %x",
		network, share.Stage, share.Session, share.Initiator, share.Responder, share.Shares, share.Threshold, encode(value))
}

func (s *Service) sign(share *pb.Share, value group.Element) []byte {
	h := s.node.Host()
	signature, _ := h.Peerstore().PrivKey(h.ID()).Sign(senderBytes(s.node.Charter().Network, share, value)) // without one we pass for old
	return signature
}

func signedBy(sender *cert.Certificate, share *pb.Share, value group.Element) bool {
	return sender.Signed(senderBytes(sender.Network, share, value), share.Signature)
}

// indispensable returns how many of n shares leave the rest below the threshold.
func indispensable(n, threshold int) int { return n - threshold + 1 }

// widen adds indispensable shares to the terms, so that as many as before must still
// come by the paths. Where that would be too many, there are fewer paths.
func widen(t Terms) (wider Terms, direct int) {
	threshold := min(t.Threshold, maxShares-1)
	paths := min(t.Shares, (maxShares-1+threshold)/2)
	direct = indispensable(paths, threshold)
	t.Shares, t.Threshold = paths+direct, threshold+direct
	return t, direct
}

type inquiries struct {
	signed   *limit.Rates[peer.ID]
	unsigned *rate.Limiter
}

func newInquiries() inquiries {
	return inquiries{limit.NewRates[peer.ID](inquiriesPerSecond, inquiryBurst), rate.NewLimiter(inquiriesPerSecond, inquiryBurst)}
}

// holdsItsPlace reports whether the overlay knows no other peer at the initiator's key.
// A signature rests on the authority's, and the terms were the initiator's to choose.
func (s *Service) holdsItsPlace(initiator *cert.Certificate, pace *rate.Limiter) bool {
	there := func(c *cert.Certificate) bool { return c.Key == initiator.Key }
	table, _ := s.node.Table()
	known := table.Neighbours()
	if !slices.ContainsFunc(known, there) {
		ctx, cancel := context.WithTimeout(s.ctx, attemptTimeout)
		defer cancel()
		if pace.Wait(ctx) != nil {
			return false
		}
		result, err := s.node.Lookup(s.ctx, initiator.Key)
		if err != nil {
			return false
		}
		known = result.Owners
	}
	if i := slices.IndexFunc(known, there); i >= 0 && known[i].Peer != initiator.Peer {
		s.node.Report(core.Conflict{Incumbent: known[i], Rival: initiator})
		return false
	}
	return true
}
