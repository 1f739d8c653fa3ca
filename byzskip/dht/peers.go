package dht

import (
	"cmp"
	"context"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/routing"

	"github.com/skipstone-net/skipstone/internal/base/task"
	"github.com/skipstone-net/skipstone/internal/protocol/overlay"
	"github.com/skipstone-net/skipstone/internal/protocol/records"
	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

const (
	minRetry = time.Second
	maxRetry = 10 * time.Minute
)

// FindPeer returns the newest addresses that a member or client has signed, or
// [routing.ErrNotFound].
func (d *DHT) FindPeer(ctx context.Context, id peer.ID) (peer.AddrInfo, error) {
	if err := id.Validate(); err != nil {
		return peer.AddrInfo{}, err
	}
	h := d.node.Host()
	connected := h.Network().Connectedness(id) == network.Connected
	table, _ := d.node.Table()
	for _, m := range append(table.Neighbours(), table.Self()) {
		if contact := d.node.Book().Contact(m); m.Peer == id && (connected || id == h.ID()) && contact.Addresses != nil {
			return addrInfo(contact), nil
		}
	}

	read := d.codec.NewRead(pb.RecordKind_PEER, records.KeyOf([]byte(id)))
	interrupted := d.run(ctx, read, nil)
	best, _, err := read.Best()
	newest, err := best.By, cmp.Or(interrupted, unanswered(err))
	switch {
	case newest.Addresses != nil:
		return addrInfo(newest), nil
	case connected: // outside the network, or only just in
		return h.Peerstore().PeerInfo(id), nil
	case err != nil:
		return peer.AddrInfo{}, err
	}
	return peer.AddrInfo{}, routing.ErrNotFound
}

// keepFindable publishes our own peer record: at the start, when our addresses or
// certificate change, and well before it expires.
func (d *DHT) keepFindable() {
	pauses := task.Backoff(minRetry, time.Minute)
	for {
		self, wait := d.node.Self(), d.lifetime/3
		if err := d.publish(d.work, &pb.Record{Kind: pb.RecordKind_PEER, Key: []byte(records.KeyOf([]byte(self.Peer)))}); err != nil {
			log.Debugw("cannot publish our addresses", "err", err)
			wait = min(wait, pauses.NextBackOff())
		} else {
			pauses.Reset()
		}
		if !overlay.SleepWhile(d.work, d.node, self, wait, nil) {
			return
		}
	}
}
