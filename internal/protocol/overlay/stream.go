package overlay

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"

	"github.com/skipstone-net/skipstone/internal/base/frame"
	"github.com/skipstone-net/skipstone/internal/base/limit"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/trust"
	"github.com/skipstone-net/skipstone/internal/protocol/wire"
	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

const (
	helloTimeout = 10 * time.Second
	// handOverGrace is how long a member that has left may still bring others' records.
	handOverGrace = 10 * time.Minute
)

// A StreamHandler serves a stream from a certified peer, and closes it.
type StreamHandler func(from *cert.Certificate, s network.Stream)

func (b *Book) connected(id peer.ID) bool {
	return b.Host.Network().Connectedness(id) == network.Connected
}

// whereIs returns where to dial a member, if that is needed.
func (b *Book) whereIs(id peer.ID) peer.AddrInfo {
	info := peer.AddrInfo{ID: id}
	if known := b.Addresses(id); known != nil {
		info = known.AddrInfo
	}
	if !b.connected(id) {
		info.Addrs = b.Dialable(slices.Concat(info.Addrs, b.roster().Addrs(id))) // either may be the newer
	}
	return info
}

// NewStream opens a stream to a member, and says hello on it as self.
func (b *Book) NewStream(ctx context.Context, self cert.Contact, to peer.ID, id protocol.ID) (network.Stream, error) {
	open := frame.Open
	if id == wire.OverlayProtocol || id == wire.CataloguesProtocol { // callers wait for these, and survive a lost message
		open = frame.OpenEager
	}
	s, err := open(ctx, b.Host, b.whereIs(to), id)
	if err != nil {
		return nil, err
	}
	defer context.AfterFunc(ctx, func() { _ = s.Reset() })()
	if err := frame.Write(s, &pb.Hello{Contact: self.Bytes()}); err != nil {
		return nil, errors.Join(err, s.Reset())
	}
	if id == wire.CircuitProtocol {
		return heldStream{s, b.hold(s, id)}, nil
	}
	return s, nil
}

// Guards reports whether a protocol is served by [Book.SetStreamHandler].
func (b *Book) Guards(id protocol.ID) bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.guarded[id]
}

// SetStreamHandler serves a protocol to peers whose hello holds a live
// certificate of their own, with at most perPeer streams from each.
func (b *Book) SetStreamHandler(id protocol.ID, perPeer int, handle StreamHandler) {
	b.mu.Lock()
	b.guarded[id] = true
	b.mu.Unlock()
	open := limit.Quota{PerPeer: perPeer}
	var grace time.Duration
	if wire.HandsOver(id) {
		grace = handOverGrace
	}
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
		timeout.Stop()
		if err == nil {
			from, err = b.openSender(remote, hello.Contact, grace)
		}
		if err != nil {
			log.Debugw("refused a stream", "peer", remote, "protocol", id, "err", err)
			_ = s.Reset()
			return
		}
		defer b.hold(s, id)()
		handle(from, guardedStream{s, b, from, grace})
	})
}

// A guardedStream brings nothing more once its sender's certificate has been ended, and
// any time of grace is over. Otherwise one could open streams first, and ask later.
type guardedStream struct {
	network.Stream
	book  *Book
	from  *cert.Certificate
	grace time.Duration
}

func (s guardedStream) Read(p []byte) (int, error) {
	n, err := s.Stream.Read(p)
	now := s.book.Now()
	verdict := s.book.Trust().Check(s.from, now)
	inGrace := verdict.Status == trust.Left && s.grace > 0 && now.Sub(verdict.Since) <= s.grace
	if n > 0 && verdict.Ended() && !inGrace {
		return 0, errors.Join(verdict.Err(), s.Reset())
	}
	return n, err
}
