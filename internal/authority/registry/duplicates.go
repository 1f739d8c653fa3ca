package registry

import (
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
	ma "github.com/multiformats/go-multiaddr"

	"github.com/skipstone-net/skipstone/internal/authority/internal/pb"
	"github.com/skipstone-net/skipstone/internal/authority/storage"
	"github.com/skipstone-net/skipstone/internal/protocol/member"
	"github.com/skipstone-net/skipstone/internal/protocol/wire"
)

// RunAbsence is how long after its last check-in a node counts as running.
const RunAbsence = member.CheckInInterval + time.Minute

// Duplicates returns the members whose identity two nodes are running with, and the
// addresses from which those call.
func Duplicates(tx *storage.Tx) (duplicates []peer.AddrInfo, err error) {
	for id := range tx.Around(storage.DuplicatesBucket, "") {
		from, err := DuplicatesOf(tx, peer.ID(id))
		if err != nil {
			return nil, err
		}
		if from != nil {
			duplicates = append(duplicates, peer.AddrInfo{ID: peer.ID(id), Addrs: from})
		}
	}
	return duplicates, nil
}

// DuplicatesOf returns the addresses from which two nodes call with one identity, or nil.
func DuplicatesOf(tx *storage.Tx, id peer.ID) ([]ma.Multiaddr, error) {
	var state pb.DuplicateState
	tx.Get(storage.DuplicatesBucket, string(id), &state)
	if time.Since(time.UnixMilli(state.Seen)) > RunAbsence {
		return nil, nil
	}
	return wire.DecodeAddrs(state.From)
}
