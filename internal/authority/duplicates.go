package authority

import (
	"context"
	"slices"
	"sync"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	ma "github.com/multiformats/go-multiaddr"
	"github.com/multiformats/go-multistream"
	"google.golang.org/protobuf/types/known/emptypb"

	"github.com/skipstone-net/skipstone/authority/cert"
	"github.com/skipstone-net/skipstone/internal/authority/internal/pb"
	"github.com/skipstone-net/skipstone/internal/base/frame"
	client "github.com/skipstone-net/skipstone/internal/protocol/member"
	"github.com/skipstone-net/skipstone/internal/protocol/store"
	"github.com/skipstone-net/skipstone/internal/protocol/wire"
)

// This file finds identities that run twice, as a copied repo does. Each run of a node
// signs its addresses anew, and never shows older ones again. So check-ins that go back
// to an earlier record come from two nodes.

const duplicatesBucket store.Bucket = "duplicates"

const (
	maxRuns = 4 // of one peer
	// runAbsence is how long after its last check-in a node counts as running.
	runAbsence = client.CheckInInterval + time.Minute
)

// A run is the check-ins that showed one record of addresses.
type run struct {
	contact cert.Contact
	conn    network.Conn // of the last
	seen    time.Time
	// first and last number the check-ins among those of all peers.
	first, last uint64
}

// A lookout remembers the latest runs of as many peers as can be connected.
type lookout struct {
	mu       sync.Mutex
	runs     *lru.Cache[peer.ID, []*run]
	checkIns uint64
}

func newLookout() *lookout {
	runs, _ := lru.New[peer.ID, []*run](2 * maxConns) // fails only for a size below 1
	return &lookout{runs: runs}
}

// note returns another run that overlaps the caller's, if there is one, and the
// connections of those that should check in now: to show that they still run, or to be told.
func (l *lookout) note(contact cert.Contact, conn network.Conn) (twin *run, ask []network.Conn) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.checkIns++
	runs, _ := l.runs.Get(contact.Peer)
	own := &run{contact: contact, first: l.checkIns}
	if i := slices.IndexFunc(runs, func(r *run) bool { return r.contact.Addresses.Seq == contact.Addresses.Seq }); i >= 0 {
		own = runs[i]
		runs = slices.Delete(runs, i, i+1)
	}
	for _, other := range runs {
		if other.conn == conn || other.conn.IsClosed() || time.Since(other.seen) > runAbsence {
			continue
		}
		if own.first < other.last {
			twin = new(*other)
		}
		if own.last < other.first { // this is our first check-in since it appeared
			ask = append(ask, other.conn)
		}
	}
	own.conn, own.seen, own.last = conn, time.Now(), l.checkIns
	l.runs.Add(contact.Peer, append(runs[max(0, len(runs)+1-maxRuns):], own))
	return twin, ask
}

// lookForTwin returns another node that runs with the caller's identity, or nil.
func (r *responder) lookForTwin(c caller, rawContact []byte) *run {
	contact, err := r.server.latest().verifier.Contact(rawContact)
	if err != nil || contact.Addresses == nil {
		return nil
	}
	twin, ask := r.lookout.note(contact, c.conn)
	for _, conn := range ask {
		go r.summon(conn)
	}
	return twin
}

// noteTwin keeps the finding for the operator, and returns the twin's contact.
func noteTwin(tx *txn, c caller, twin *run) []byte {
	known := tx.Get(duplicatesBucket, string(c.id), new(pb.DuplicateState))
	if twin == nil {
		if known {
			tx.Delete(duplicatesBucket, string(c.id))
		}
		return nil
	}
	from := []ma.Multiaddr{c.addr, twin.conn.RemoteMultiaddr()}
	if slices.SortFunc(from, ma.Multiaddr.Compare); !known {
		tx.after(func() {
			log.Errorw("two nodes run with one identity, as when a repo is copied", "peer", c.id, "from", from)
		})
	}
	tx.Put(duplicatesBucket, string(c.id), &pb.DuplicateState{From: wire.EncodeAddrs(from), Seen: time.Now().UnixMilli()})
	return twin.contact.Bytes()
}

// summon has the node at one connection check in. The host would pick any of the peer'r.
func (r *responder) summon(conn network.Conn) {
	ctx, cancel := context.WithTimeout(r.server.tasks, probeTimeout)
	defer cancel()
	stream, err := conn.NewStream(ctx)
	if err != nil {
		return
	}
	_ = frame.Serve(ctx, stream, probeTimeout, func(ctx context.Context) error {
		if err := multistream.SelectProtoOrFail(wire.NoticeProtocol, stream); err != nil {
			return err
		}
		return frame.Exchange(ctx, stream, &emptypb.Empty{}, &emptypb.Empty{}, maxRequest)
	})
}

// Duplicates returns the members whose identity two nodes are running with, and the
// addresses from which those call.
func doDuplicates(tx *txn) (duplicates []peer.AddrInfo, err error) {
	for id := range tx.Around(duplicatesBucket, "") {
		from, err := duplicatesOf(tx, peer.ID(id))
		if err != nil {
			return nil, err
		} else if from != nil {
			duplicates = append(duplicates, peer.AddrInfo{ID: peer.ID(id), Addrs: from})
		}
	}
	return duplicates, nil
}

func duplicatesOf(tx *txn, id peer.ID) ([]ma.Multiaddr, error) {
	var state pb.DuplicateState
	if tx.Get(duplicatesBucket, string(id), &state); time.Since(time.UnixMilli(state.Seen)) > runAbsence {
		return nil, nil
	}
	return wire.DecodeAddrs(state.From)
}
