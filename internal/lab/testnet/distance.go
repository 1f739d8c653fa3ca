package testnet

import (
	"bytes"
	"context"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"
)

// A Distance puts one host far from all others. A mock link's own latency cannot do
// that where time is short: its streams have only two writes in flight, so a third
// takes twice as long. It is safe for concurrent use.
type Distance struct {
	mu    sync.Mutex
	far   peer.ID
	delay time.Duration
}

// Set makes whatever is written to or by a peer take oneWay to arrive.
func (d *Distance) Set(far peer.ID, oneWay time.Duration) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.far, d.delay = far, oneWay-Latency
}

// Wrap is for [Config.Wrap].
func (d *Distance) Wrap(h host.Host) host.Host { return distantHost{h, d} }

func (d *Distance) opened(s network.Stream, err error) (network.Stream, error) {
	if err != nil {
		return nil, err
	}
	return &distantStream{Stream: s, distance: d}, nil
}

type distantHost struct {
	host.Host
	distance *Distance
}

func (h distantHost) Network() network.Network { return distantNetwork{h.Host.Network(), h.distance} }

func (h distantHost) SetStreamHandler(id protocol.ID, handle network.StreamHandler) {
	h.Host.SetStreamHandler(id, func(s network.Stream) { handle(&distantStream{Stream: s, distance: h.distance}) })
}

func (h distantHost) NewStream(ctx context.Context, to peer.ID, ids ...protocol.ID) (network.Stream, error) {
	return h.distance.opened(h.Host.NewStream(ctx, to, ids...))
}

type distantNetwork struct {
	network.Network
	distance *Distance
}

func (n distantNetwork) NewStream(ctx context.Context, to peer.ID) (network.Stream, error) {
	return n.distance.opened(n.Network.NewStream(ctx, to))
}

type distantStream struct {
	network.Stream
	// distance.mu guards the rest.
	distance *Distance
	last     chan struct{} // closed when the last step that was put off is done
	failed   error
}

// send takes a step after the delay and after all earlier ones. If it is put off, a
// later step returns its error.
func (s *distantStream) send(step func() error) error {
	d, conn := s.distance, s.Conn()
	d.mu.Lock()
	if conn.LocalPeer() != d.far && conn.RemotePeer() != d.far {
		d.mu.Unlock()
		return step()
	}
	defer d.mu.Unlock()
	before, done := s.last, make(chan struct{})
	s.last = done
	time.AfterFunc(d.delay, func() {
		defer close(done)
		if before != nil {
			<-before
		}
		if err := step(); err != nil {
			d.mu.Lock()
			defer d.mu.Unlock()
			s.failed = err
		}
	})
	return s.failed
}

func (s *distantStream) Write(p []byte) (int, error) {
	p = bytes.Clone(p)
	if err := s.send(func() error {
		_, err := s.Stream.Write(p)
		return err
	}); err != nil {
		return 0, err
	}
	return len(p), nil
}

func (s *distantStream) CloseWrite() error { return s.send(s.Stream.CloseWrite) }
func (s *distantStream) Close() error      { return s.send(s.Stream.Close) }
