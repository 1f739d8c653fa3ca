package fence

import (
	"strings"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"
	"github.com/libp2p/go-libp2p/p2p/protocol/autonatv2"
	"github.com/libp2p/go-libp2p/p2p/protocol/identify"

	"github.com/skipstone-net/skipstone/internal/protocol/wire"
)

// This file lists all that passes without a certificate.

// A use is what a stream is for.
type use struct {
	peer     peer.ID
	dir      network.Direction
	protocol protocol.ID
}

func useOf(s network.Stream) use { return use{s.Conn().RemotePeer(), s.Stat().Direction, s.Protocol()} }

// free reports whether connecting or joining needs the stream, whoever the peer is.
func (u use) free() bool {
	switch u.protocol {
	case identify.ID, identify.IDPush:
		return true
	case wire.AmendmentsProtocol: // which takes them from anyone, and gives none without a certificate
		return true
	case wire.AuthorityProtocol, wire.AdmissionProtocol:
		return u.dir == network.DirOutbound
	case autonatv2.DialBackProtocol: // a member calls back under another identity, and gets only "OK"
		return u.dir == network.DirInbound
	}
	return false
}

// public reports whether a stream is one that a peer needs no certificate for.
func (c *Checker) public(u use) bool {
	return u.free() || u.protocol == wire.AdmissionProtocol && c.node.Trust().Charter().OpenAdmission ||
		u.peer == c.node.Trust().Charter().Authority() && strings.HasPrefix(string(u.protocol), "/skipstone/")
}

// routing reports whether a stream is one that lookups run on, and so cannot wait for one. An
// inbound one begins with the peer's certificate, and an outbound one goes to a peer that the
// authority has named.
func (u use) routing() bool {
	switch u.protocol {
	case wire.OverlayProtocol, wire.CertificateProtocol, wire.RosterProtocol,
		wire.RecordsProtocol, wire.PlacesProtocol, wire.CataloguesProtocol:
		return true
	}
	return false
}

// calling reports whether a stream is of our own routing. That goes on when our certificate
// has ended, so that we can hand records over.
func (c *Checker) calling(u use) bool {
	return u.dir == network.DirOutbound && u.routing() && !c.node.Trust().Revoked(u.peer)
}

// guarded reports whether a stream's handler demands the peer's certificate.
func (c *Checker) guarded(u use) bool {
	return u.dir == network.DirInbound && c.node.Guards(u.protocol)
}

// inquiry reports whether a stream is for showing certificates.
func (u use) inquiry() bool { return u.protocol == wire.CertificateProtocol }

// handOver reports whether a stream may be that on which a member that has left brings others' records.
func (u use) handOver() bool {
	return u.dir == network.DirInbound && wire.HandsOver(u.protocol)
}
