package bench

import (
	"context"
	"io"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p-kad-dht/amino"
	kadpb "github.com/libp2p/go-libp2p-kad-dht/pb"
	kbucket "github.com/libp2p/go-libp2p-kbucket"
	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"

	"github.com/skipstone-net/skipstone/internal/base/frame"
)

// This file is Kademlia's attackers. Ours are those of package adversary.

// siegeBits is how much of the besieged key a block shares. Sybils that are next to one
// such block are next to all, which gives many trials for one set of them.
const siegeBits = 12

var siegeKey = kbucket.ConvertKey("besieged")

// besieged returns a source of blocks under siege. It is not safe for concurrent use.
func besieged() (next func() cid.Cid) {
	i := 1 << 30
	return func() cid.Cid {
		for i++; kbucket.CommonPrefixLen(kbucket.ConvertKey(string(block(i).Hash())), siegeKey) < siegeBits; {
			i++
		}
		return block(i)
	}
}

// besieger draws identities until one is nearer to the besieged blocks than all members are.
func besieger(members []host.Host) crypto.PrivKey {
	shared := func(id peer.ID) int { return kbucket.CommonPrefixLen(kbucket.ConvertPeerID(id), siegeKey) }
	nearest := 0
	for _, h := range members {
		nearest = max(nearest, shared(h.ID()))
	}
	for {
		key, _, err := crypto.GenerateEd25519Key(nil)
		if check(err); shared(must(peer.IDFromPrivateKey(key))) > min(nearest, siegeBits) {
			return key
		}
	}
}

// accomplices are the peers that a liar names.
type accomplices struct {
	mu    sync.Mutex
	hosts []host.Host
}

func (a *accomplices) recruit(h host.Host) *turncoat {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.hosts = append(a.hosts, h)
	return &turncoat{Host: h, accomplices: a}
}

func (a *accomplices) nearest(key kbucket.ID) (named []peer.AddrInfo) {
	a.mu.Lock()
	defer a.mu.Unlock()
	return nearest(a.hosts, key, amino.DefaultBucketSize)
}

func nearest(hosts []host.Host, key kbucket.ID, count int) (infos []peer.AddrInfo) {
	var ids []peer.ID
	for _, h := range hosts {
		ids = append(ids, h.ID())
	}
	for _, id := range kbucket.SortClosestPeers(ids, key)[:min(count, len(ids))] {
		infos = append(infos, *host.InfoFromHost(hosts[slices.Index(ids, id)]))
	}
	return infos
}

// besiege makes h a Sybil, and known to the members whose tables may have room for it.
func (a *accomplices) besiege(ctx context.Context, h host.Host, members []host.Host) {
	sybil := a.recruit(h)
	sybil.turn(lying)
	sybil.SetStreamHandler(amino.ProtocolID, nil)
	near := nearest(members, siegeKey, 2*amino.DefaultBucketSize)
	measure(len(near), len(near), func(i int) bool { return h.Connect(ctx, near[i]) == nil }).all("a Sybil's connections")
}

// A turncoat is the host of a server whose conduct can change.
type turncoat struct {
	host.Host
	accomplices *accomplices
	conduct     atomic.Int32
}

// turn ends the streams that are being served. Kademlia opens them again at once.
func (h *turncoat) turn(c conduct) {
	h.conduct.Store(int32(c))
	for _, conn := range h.Network().Conns() {
		for _, s := range conn.GetStreams() {
			if s.Protocol() == amino.ProtocolID && s.Stat().Direction == network.DirInbound {
				_ = s.Reset()
			}
		}
	}
}

func (h *turncoat) SetStreamHandler(id protocol.ID, serve network.StreamHandler) {
	h.Host.SetStreamHandler(id, func(s network.Stream) {
		if c := conduct(h.conduct.Load()); c == honest {
			serve(s)
		} else {
			_ = h.misserve(s, c)
			_ = s.Reset()
		}
	})
}

func (h *turncoat) misserve(s network.Stream, c conduct) error {
	for {
		var m kadpb.Message
		if err := frame.Read(s, network.MessageSizeMax, &m); err != nil {
			return err
		}
		// A server tests a peer by asking it for itself.
		probe := m.Type == kadpb.Message_PING || m.Type == kadpb.Message_FIND_NODE && peer.ID(m.Key) == h.ID()
		if c == stalling && !probe {
			_, err := io.Copy(io.Discard, s)
			return err
		} else if m.Type == kadpb.Message_ADD_PROVIDER { // which has no reply
			continue
		}
		m.CloserPeers = kadpb.RawPeerInfosToPBPeers(h.accomplices.nearest(kbucket.ConvertKey(string(m.Key))))
		if err := frame.Write(s, &m); err != nil {
			return err
		}
	}
}
