package testnet

import (
	"context"
	"sync"

	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"
)

// A Tap records all that some hosts read from their streams. It is safe for
// concurrent use.
type Tap struct {
	mu    sync.Mutex
	reads []*Read
	last  map[network.Stream]*Read
}

// A Read is what one host has read from one stream.
type Read struct {
	By, From peer.ID
	Protocol protocol.ID
	Data     []byte
}

// Take returns what has been read since the last call, by the time of each first byte.
func (t *Tap) Take() (reads []Read) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, r := range t.reads {
		reads = append(reads, *r)
	}
	t.reads, t.last = nil, nil
	return reads
}

// Wrap is for [Config.Wrap].
func (t *Tap) Wrap(h host.Host) host.Host { return tappedHost{h, t} }

type tappedHost struct {
	host.Host
	tap *Tap
}

func (h tappedHost) SetStreamHandler(id protocol.ID, handle network.StreamHandler) {
	h.Host.SetStreamHandler(id, func(s network.Stream) { handle(tappedStream{s, h.tap}) })
}

func (h tappedHost) NewStream(ctx context.Context, to peer.ID, ids ...protocol.ID) (network.Stream, error) {
	s, err := h.Host.NewStream(ctx, to, ids...)
	if err != nil {
		return nil, err
	}
	return tappedStream{s, h.tap}, nil
}

type tappedStream struct {
	network.Stream
	tap *Tap
}

func (s tappedStream) Read(p []byte) (int, error) {
	n, err := s.Stream.Read(p)
	t := s.tap
	t.mu.Lock()
	defer t.mu.Unlock()
	if n == 0 {
		return n, err
	} else if t.last == nil {
		t.last = map[network.Stream]*Read{}
	}
	if t.last[s.Stream] == nil {
		t.last[s.Stream] = &Read{By: s.Conn().LocalPeer(), From: s.Conn().RemotePeer(), Protocol: s.Protocol()}
		t.reads = append(t.reads, t.last[s.Stream])
	}
	t.last[s.Stream].Data = append(t.last[s.Stream].Data, p[:n]...)
	return n, err
}
