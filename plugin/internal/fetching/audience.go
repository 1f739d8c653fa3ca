package fetching

import (
	"context"
	"math/rand/v2"
	"slices"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"
	"github.com/ipfs/boxo/peering"
	"github.com/ipfs/kubo/config"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	ma "github.com/multiformats/go-multiaddr"
	manet "github.com/multiformats/go-multiaddr/net"

	"github.com/skipstone-net/skipstone/internal/base/task"
	"github.com/skipstone-net/skipstone/internal/protocol/overlay"
	"github.com/skipstone-net/skipstone/internal/protocol/wire"
	"github.com/skipstone-net/skipstone/plugin/internal/membership"
	"github.com/skipstone-net/skipstone/plugin/internal/settings"
)

const (
	// A connected peer is asked for its certificate once in inquiryPause, which it has to answer.
	inquiryPause = 30 * time.Second
	maxInquiries = 1024
)

// An audience is the connected peers who are told the node's wants: members, clients and
// Peering partners, as far as BroadcastControl allows.
type audience struct {
	work     *task.Group
	members  *membership.Supervisor
	control  config.BitswapBroadcastControl
	inquired *lru.Cache[peer.ID, time.Time]
}

func newAudience(work *task.Group, members *membership.Supervisor, cfg *config.Config) *audience {
	inquired, _ := lru.New[peer.ID, time.Time](maxInquiries) // fails only for a size below 1
	return &audience{work, members, settings.BroadcastControl(cfg), inquired}
}

func (a *audience) peers(hasSent func(peer.ID) bool) (peers []peer.ID) {
	running := a.members.Running()
	if running == nil || settings.Silent(a.control) {
		return nil
	}
	h, book := running.Overlay.Host(), running.Overlay.Book()
	for _, id := range h.Network().Peers() {
		if h.Network().Connectedness(id) == network.Connected && (peered(h, id) || a.certified(book, id)) {
			peers = append(peers, id)
		}
	}
	if !a.control.Enable.WithDefault(config.DefaultBroadcastControlEnable) {
		return peers
	}

	// These are Kubo's rules.
	rand.Shuffle(len(peers), func(i, j int) { peers[i], peers[j] = peers[j], peers[i] })
	others := a.control.MaxRandomPeers.WithDefault(config.DefaultBroadcastControlMaxRandomPeers)
	peers = slices.DeleteFunc(peers, func(id peer.ID) bool {
		if hasSent(id) || a.exempt(h, id) {
			return false
		}
		others--
		return others < 0
	})
	if most := a.control.MaxPeers.WithDefault(-1); most >= 0 && int64(len(peers)) > most {
		return peers[:most]
	}
	return peers
}

// exempt reports whether a peer always hears. LocalPeers and PeeredPeers true take that away.
func (a *audience) exempt(h host.Host, id peer.ID) bool {
	return a.control.LocalPeers != config.True && local(h, id) || a.control.PeeredPeers != config.True && peered(h, id)
}

// certified reports whether a peer is known to have a live certificate. One that may have
// is asked for it, and so hears the next broadcast.
func (a *audience) certified(book *overlay.Book, id peer.ID) bool {
	if book.Live(book.Certificate(id)) {
		return true
	}
	if last, _ := a.inquired.Get(id); time.Since(last) < inquiryPause {
		return false
	}
	if spoken, _ := book.Host.Peerstore().FirstSupportedProtocol(id, wire.CertificateProtocol); spoken != "" {
		a.inquired.Add(id, time.Now())
		a.work.Go(func() {
			ctx, cancel := context.WithTimeout(a.work, inquiryPause)
			defer cancel()
			_, _ = book.AskCertificate(ctx, id) // the book keeps it
		})
	}
	return false
}

func peered(h host.Host, id peer.ID) bool { return h.ConnManager().IsProtected(id, peering.ConnmgrTag) }

func local(h host.Host, id peer.ID) bool {
	return slices.ContainsFunc(h.Peerstore().Addrs(id), func(addr ma.Multiaddr) bool {
		return manet.IsPrivateAddr(addr) || manet.IsIPLoopback(addr)
	})
}
