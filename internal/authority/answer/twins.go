package answer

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

	"github.com/skipstone-net/skipstone/internal/authority/internal/pb"
	"github.com/skipstone-net/skipstone/internal/authority/registry"
	"github.com/skipstone-net/skipstone/internal/authority/serve"
	"github.com/skipstone-net/skipstone/internal/authority/storage"
	"github.com/skipstone-net/skipstone/internal/base/frame"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/wire"
)

// This file finds identities that run twice, as a copied repo does. Each run of a node
// signs its addresses anew, and never shows older ones again. So check-ins that go back
// to an earlier record come from two nodes.

const (
	maxRuns = 4 // of one peer
)

// A nodeRun is the check-ins that showed one record of addresses.
type nodeRun struct {
	contact cert.Contact
	conn    network.Conn // of the last
	seen    time.Time
	// first and last number the check-ins among those of all peers.
	first, last uint64
}

// A twinFinder remembers the latest runs of as many peers as can be connected.
type twinFinder struct {
	mu       sync.Mutex
	runs     *lru.Cache[peer.ID, []*nodeRun]
	checkIns uint64
}

func newTwinFinder() *twinFinder {
	runs, _ := lru.New[peer.ID, []*nodeRun](2 * serve.MaxConns) // fails only for a size below 1
	return &twinFinder{runs: runs}
}

// note returns another run that overlaps the caller's, if there is one, and the
// connections of those that should check in now: to show that they still run, or to be told.
func (l *twinFinder) note(contact cert.Contact, conn network.Conn) (twin *nodeRun, ask []network.Conn) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.checkIns++
	runs, _ := l.runs.Get(contact.Peer)
	own := &nodeRun{contact: contact, first: l.checkIns}
	if i := slices.IndexFunc(runs, func(r *nodeRun) bool { return r.contact.Addresses.Seq == contact.Addresses.Seq }); i >= 0 {
		own = runs[i]
		runs = slices.Delete(runs, i, i+1)
	}
	for _, other := range runs {
		if other.conn == conn || other.conn.IsClosed() || time.Since(other.seen) > registry.RunAbsence {
			continue
		}
		if own.first < other.last {
			twin = new(*other)
		}
		if own.last < other.first { // this is our first check-in since it appeared
			ask = append(ask, other.conn)
		}
	}
	own.conn = conn
	own.seen = time.Now()
	own.last = l.checkIns
	l.runs.Add(contact.Peer, append(runs[max(0, len(runs)+1-maxRuns):], own))
	return twin, ask
}

// lookForTwin returns another node that runs with the caller's identity, or nil.
func (r *Responder) lookForTwin(c serve.Caller, rawContact []byte) *nodeRun {
	contact, err := r.server.Latest().Verifier.Contact(rawContact)
	if err != nil || contact.Addresses == nil {
		return nil
	}
	twin, ask := r.twins.note(contact, c.Conn)
	for _, conn := range ask {
		r.server.Tasks.Go(func() { r.summon(conn) })
	}
	return twin
}

// noteTwin keeps the finding for the operator, and returns the twin's contact.
func noteTwin(tx *storage.Tx, c serve.Caller, twin *nodeRun) []byte {
	known := tx.Get(storage.DuplicatesBucket, string(c.ID), new(pb.DuplicateState))
	if twin == nil {
		if known {
			tx.Delete(storage.DuplicatesBucket, string(c.ID))
		}
		return nil
	}
	from := []ma.Multiaddr{c.Addr, twin.conn.RemoteMultiaddr()}
	slices.SortFunc(from, ma.Multiaddr.Compare)
	if !known {
		tx.After(func() {
			log.Errorw("two nodes run with one identity, as when a repo is copied", "peer", c.ID, "from", from)
		})
	}
	tx.Put(storage.DuplicatesBucket, string(c.ID), &pb.DuplicateState{From: wire.EncodeAddrs(from), Seen: time.Now().UnixMilli()})
	return twin.contact.Bytes()
}

// summon has the node at one connection check in. The host would pick any of the peer'r.
func (r *Responder) summon(conn network.Conn) {
	ctx, cancel := context.WithTimeout(r.server.Tasks, serve.ProbeTimeout)
	defer cancel()
	stream, err := conn.NewStream(ctx)
	if err != nil {
		return
	}
	_ = frame.Serve(ctx, stream, serve.ProbeTimeout, func(ctx context.Context) error {
		if err := multistream.SelectProtoOrFail(wire.NoticeProtocol, stream); err != nil {
			return err
		}
		return frame.Exchange(ctx, stream, &emptypb.Empty{}, &emptypb.Empty{}, serve.MaxRequest)
	})
}
