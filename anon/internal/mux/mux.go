// Package mux carries streams over a circuit, or over a meeting with a hidden service.
// They are yamux, whose windows are the end-to-end flow control.
package mux

import (
	"context"
	"io"
	"net"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-yamux/v5"

	"github.com/skipstone-net/skipstone/anon/internal/room"
)

const (
	maxStreams = 256     // in one session
	maxWindow  = 4 << 20 // bytes in flight on one stream, which starts with 256 KiB unless it is wide
	// patience is how long a stream may carry nothing before it yields to a new one.
	patience = 15 * time.Second
)

func config() *yamux.Config {
	c := yamux.DefaultConfig()
	c.AcceptBacklog, c.MaxIncomingStreams, c.MaxStreamWindowSize = maxStreams, maxStreams, maxWindow
	c.KeepAliveInterval, c.MeasureRTTInterval, c.ConnectionWriteTimeout = 30*time.Second, time.Minute, 30*time.Second
	c.LogOutput, c.ReadBufSize = io.Discard, 0 // cells are buffered already
	c.MaxMessageSize = 60000                   // fills one batch of cells
	return c
}

// Client starts the end that opens streams.
func Client(conn net.Conn) (*yamux.Session, error) { return client(conn, config()) }

// WideClient is [Client] with the largest window from the start, which fills 100 Mbit/s through
// three relays 50 ms apart. One that has grown does not: go-yamux v5.1 loses half of its credit
// at each doubling, and the sender then waits a round trip after each half. The price is that
// on a slow link one busy stream holds up the others for longer.
func WideClient(conn net.Conn) (*yamux.Session, error) {
	c := config()
	c.InitialStreamWindowSize = maxWindow
	return client(conn, c)
}

func client(conn net.Conn, c *yamux.Config) (*yamux.Session, error) {
	c.MaxIncomingStreams = 0
	return yamux.Client(conn, c, nil)
}

// A Server is the other end of many sessions, among which it shares streams and memory.
// It is safe for concurrent use.
type Server struct {
	streams room.Room[*Session]
	growth  budget
}

// NewServer returns a server for so many streams at once.
func NewServer(streams int) *Server {
	return &Server{streams: room.Room[*Session]{Size: streams, Patience: patience}, growth: budget{left: serverGrowth}}
}

// A Session is all that one anonymous party is known by.
type Session struct {
	// Via is the member that the session has come through, if it is a circuit's.
	Via peer.ID
	// Touch is called whenever a stream carries data.
	Touch func()

	ctx    context.Context
	shared sync.Map
}

type sessionKey struct{}

// SessionOf returns the session of a stream's context.
func SessionOf(ctx context.Context) *Session {
	if s, ok := ctx.Value(sessionKey{}).(*Session); ok {
		return s
	}
	return &Session{ctx: ctx}
}

// Context ends with the session.
func (s *Session) Context() context.Context { return s.ctx }

// Shared returns the session's one value of a type, so that a limit holds for all its
// streams together.
func Shared[T any](ctx context.Context, create func() *T) *T {
	value, _ := SessionOf(ctx).shared.LoadOrStore((*T)(nil), create())
	return value.(*T)
}

// Serve gives each of a session's streams to accept, which must not block, until the session or ctx ends.
func (s *Server) Serve(ctx context.Context, conn net.Conn, session *Session, accept func(*Stream)) error {
	mux, err := yamux.Server(conn, config(), s.growth.forSession())
	if err != nil {
		return err
	}
	ctx, cancel := context.WithCancel(context.WithValue(ctx, sessionKey{}, session))
	defer cancel()
	context.AfterFunc(ctx, func() { _ = mux.Close() })
	for session.ctx = ctx; ; {
		raw, err := mux.AcceptStream()
		if err != nil {
			return err
		}
		stream := &Stream{Stream: raw, session: session}
		stream.ctx, stream.cancel = context.WithCancel(ctx)
		reset := func() { _ = stream.Reset() }
		stream.seat = s.streams.Enter(session, func() { go reset() })
		if stream.seat == nil {
			reset()
			continue
		}
		context.AfterFunc(stream.ctx, stream.seat.Leave)
		accept(stream)
	}
}

// A Stream has a seat at its server until it is closed, and is reset if it loses that.
type Stream struct {
	*yamux.Stream
	session *Session
	seat    *room.Seat
	ctx     context.Context
	cancel  context.CancelFunc
}

// Context ends when the stream is closed or reset at this end, or its session ends.
func (s *Stream) Context() context.Context { return s.ctx }

func (s *Stream) touch(n int, err error) (int, error) {
	s.seat.Touch()
	if s.session.Touch != nil {
		s.session.Touch()
	}
	return n, err
}

// Read implements [net.Conn].
func (s *Stream) Read(p []byte) (int, error) { return s.touch(s.Stream.Read(p)) }

// Write implements [net.Conn].
func (s *Stream) Write(p []byte) (int, error) { return s.touch(s.Stream.Write(p)) }

// Close implements [net.Conn].
func (s *Stream) Close() error {
	defer s.cancel()
	return s.Stream.Close()
}

// Reset ends the stream both ways, with an error.
func (s *Stream) Reset() error {
	defer s.cancel()
	return s.Stream.Reset()
}
