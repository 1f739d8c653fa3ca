package overlay

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"

	"github.com/skipstone-net/skipstone/authority/cert"
	"github.com/skipstone-net/skipstone/internal/frame"
	"github.com/skipstone-net/skipstone/internal/wire"
	"github.com/skipstone-net/skipstone/internal/wire/pb"
)

const helloTimeout = 10 * time.Second

// A StreamHandler serves a stream from a certified peer, and closes it.
type StreamHandler func(from *cert.Certificate, s network.Stream)

// NewStream opens a stream to a member, and says hello on it as self.
func (b *Book) NewStream(ctx context.Context, self cert.Contact, to *cert.Certificate, id protocol.ID) (network.Stream, error) {
	s, err := frame.Open(ctx, b.Host, b.Contact(to).AddrInfo(), id)
	if err != nil {
		return nil, err
	}
	defer context.AfterFunc(ctx, func() { _ = s.Reset() })()
	if err := frame.Write(s, &pb.Hello{Contact: self.Bytes()}); err != nil {
		return nil, errors.Join(err, s.Reset())
	}
	return s, nil
}

// SetStreamHandler serves a protocol to peers whose hello holds a live
// certificate of their own, with at most perPeer streams from each.
func (b *Book) SetStreamHandler(id protocol.ID, perPeer int, handle StreamHandler) {
	open := Quota{PerPeer: perPeer}
	b.Host.SetStreamHandler(id, func(s network.Stream) {
		remote := s.Conn().RemotePeer()
		if !open.Take(remote) {
			_ = s.ResetWithError(network.StreamRateLimited)
			return
		}
		defer open.Release(remote)

		var hello pb.Hello
		var from *cert.Certificate
		timeout := time.AfterFunc(helloTimeout, func() { _ = s.Reset() })
		err := frame.Read(s, wire.MaxHello, &hello)
		if timeout.Stop(); err == nil {
			from, err = b.openSender(remote, hello.Contact)
		}
		if err != nil {
			log.Debugw("refused a stream", "peer", remote, "protocol", id, "err", err)
			_ = s.Reset()
			return
		}
		handle(from, s)
	})
}

// A Quota bounds work in progress, for each peer and in all. A bound of zero is
// no bound. It is safe for concurrent use.
type Quota struct {
	PerPeer, Total int

	mu    sync.Mutex
	held  map[peer.ID]int
	total int
}

// Take reports whether there is room for one more. If so, call Release after.
func (q *Quota) Take(id peer.ID) bool {
	q.mu.Lock()
	defer q.mu.Unlock()
	if q.PerPeer > 0 && q.held[id] >= q.PerPeer || q.Total > 0 && q.total >= q.Total {
		return false
	}
	if q.held == nil {
		q.held = map[peer.ID]int{}
	}
	q.held[id]++
	q.total++
	return true
}

// Release undoes one Take.
func (q *Quota) Release(id peer.ID) {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.total--
	if q.held[id]--; q.held[id] == 0 {
		delete(q.held, id)
	}
}
