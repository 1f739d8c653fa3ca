package registry

import (
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipstone-net/skipstone/internal/authority/internal/pb"
	"github.com/skipstone-net/skipstone/internal/authority/storage"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/wire"
	wirepb "github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

// maxAddrBytes is how much of a member's addresses goes into the roster and into nCerts.
const maxAddrBytes = 256

// EntryOf returns a member as nCerts and the roster list it.
func EntryOf(c cert.Contact) *wirepb.Neighbour {
	entry := &wirepb.Neighbour{Key: []byte(c.Key), Peer: []byte(c.Peer), Generation: c.Generation}
	size := 0
	for _, addr := range wire.EncodeAddrs(c.AddrInfo().Addrs) {
		if size+len(addr) <= maxAddrBytes {
			entry.Addrs = append(entry.Addrs, addr)
			size = size + len(addr)
		}
	}
	return entry
}

// RemoveRelay takes a key off the ring of relays, if the peer holds it there.
func RemoveRelay(tx *storage.Tx, key cert.Key, id peer.ID) {
	if entry := new(pb.RelayState); key != "" && tx.Get(storage.RelaysBucket, string(key), entry) && peer.ID(entry.Peer) == id {
		tx.Delete(storage.RelaysBucket, string(key))
		AdvanceSerial(tx)
	}
}

// AdvanceSerial follows the clock, so that the serial still rises after a restore.
func AdvanceSerial(tx *storage.Tx) {
	var state pb.RingState
	tx.Get(storage.MetaBucket, storage.RingKey, &state)
	tx.Put(storage.MetaBucket, storage.RingKey, &pb.RingState{Serial: max(state.Serial+1, uint64(time.Now().UnixMilli()))})
}
