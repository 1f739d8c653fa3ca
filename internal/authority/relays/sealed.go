package relays

import (
	"encoding/binary"
	"errors"
	"time"

	"github.com/skipstone-net/skipstone/internal/authority/internal/pb"
	"github.com/skipstone-net/skipstone/internal/authority/registry"
	"github.com/skipstone-net/skipstone/internal/authority/storage"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/core"
	"github.com/skipstone-net/skipstone/internal/protocol/ibe"
	wirepb "github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

// This file answers those who ask through a circuit, and whom we cannot know.

const (
	// sectorGroup makes a sector 2^6 slots, so that asking for one says little of
	// which relay is being verified.
	sectorGroup = 6
	maxSector   = 1024
	// maxEpochs is how many keys a reply has: those of a default lifetime, in a sealed reply of the usual size.
	maxEpochs = 40
)

func (r *Service) unseal(box []byte) ([]byte, error) {
	request, c, err := r.sealing.Open(box)
	if err != nil {
		return nil, err
	}
	reply := new(wirepb.SealedReply)
	switch body := request.Body.(type) {
	case *wirepb.SealedRequest_Sector:
		err = r.server.View(func(tx *storage.Tx) error {
			reply.Sector = sector(tx, cert.Key(body.Sector))
			return nil
		})
	case *wirepb.SealedRequest_Exists:
		err = r.server.View(func(tx *storage.Tx) error {
			reply.Taken = leased(tx, body.Exists) != nil
			return nil
		})
	case *wirepb.SealedRequest_Register:
		err = r.register(body.Register, c, reply)
	default:
		err = errors.New("the authority is too old for this request")
	}
	if err != nil {
		reply = &wirepb.SealedReply{Error: err.Error()}
	}
	return c.SealReply(reply)
}

func sector(tx *storage.Tx, key cert.Key) *wirepb.Sector {
	var slots pb.Slots
	tx.Get(storage.MetaBucket, storage.SlotsKey, &slots)
	within := ^uint64(0) >> max(0, len(slots.Assigned)-1-sectorGroup)
	lo := binary.BigEndian.AppendUint64(nil, key.Position()&^within)
	keys := core.Range{Lo: cert.Key(lo), Hi: cert.Key(binary.BigEndian.AppendUint64(nil, key.Position()|within))}

	s := &wirepb.Sector{Lo: []byte(keys.Lo), Hi: []byte(keys.Hi)}
	add := func(key string) {
		n, _ := relayAt(tx, key)
		s.Relays = append(s.Relays, &wirepb.Neighbour{Key: n.Key, Peer: n.Peer})
	}
	for before := range tx.Before(storage.RelaysBucket, string(lo)) {
		add(before)
		break
	}
	for next := range tx.Around(storage.RelaysBucket, string(lo)) {
		add(next)
		if !keys.Contains(cert.Key(next)) {
			break
		}
		if len(s.Relays) == maxSector {
			s.Hi = []byte(next)
			break
		}
	}
	return s
}

// epochKeys returns an identity's keys from an epoch on, but none of the past.
func (r *Service) epochKeys(kind ibe.Kind, name string, from ibe.Epoch, until time.Time) (keys []*wirepb.EpochKey) {
	charter := r.server.Founding
	first := max(from, ibe.EpochAt(time.Now(), charter.Epoch))
	last := registry.LastEpoch(charter, until)
	for e := first; e <= last && len(keys) < maxEpochs; e++ {
		key := r.master.Extract(ibe.Identity{Network: charter.Network, Kind: kind, Name: name, Epoch: e})
		keys = append(keys, &wirepb.EpochKey{Epoch: uint64(e), Key: key})
	}
	return keys
}
