package circuit

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"net"
	"slices"
	"sync"
	"time"

	"github.com/libp2p/go-yamux/v5"
	"google.golang.org/protobuf/proto"

	"github.com/skipstone-net/skipstone/anon/internal/mux"
	"github.com/skipstone-net/skipstone/internal/base/clock"
	"github.com/skipstone-net/skipstone/internal/base/frame"
	"github.com/skipstone-net/skipstone/internal/protocol/wire"
	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

// A Circuit is a path through relays to the last of them. It is safe for concurrent use.
type Circuit struct {
	client  *Client
	session *yamux.Session
	relays  []Relay
	trial   Trial
	used    chan struct{} // wakes the watch

	mu      sync.Mutex
	streams map[*stream]bool
	closed  bool // by its user
	stalled bool
	// When a stream was last opened, closed and read from, and when a cell last came.
	asked, rested, read, heard time.Time
}

// Open makes the last relay the end of the circuit. The trial is told what becomes of it.
func (p *Path) Open(trial Trial) (*Circuit, error) {
	c := &Circuit{
		client: p.client, relays: p.relays, trial: trial,
		used: make(chan struct{}, 1), streams: map[*stream]bool{}, rested: time.Now(),
	}
	// A failure here shows in the session, and counts as any other loss.
	_ = frame.Write(p.conn, &pb.Step{Body: &pb.Step_Open{Open: true}})
	var err error
	c.session, err = mux.WideClient(heeded{p.conn, c})
	if err != nil {
		return nil, err
	}
	p.client.mu.Lock()
	p.client.open = append(p.client.open, c)
	p.client.mu.Unlock()
	if !p.client.work.Go(c.watch) {
		return nil, errors.Join(net.ErrClosed, c.session.Close())
	}
	return c, nil
}

// Relays returns the circuit's relays, the guard first.
func (c *Circuit) Relays() []Relay { return slices.Clone(c.relays) }

// Last returns the last relay.
func (c *Circuit) Last() Relay { return c.relays[len(c.relays)-1] }

// Done is closed when the circuit has been torn down.
func (c *Circuit) Done() <-chan struct{} { return c.session.CloseChan() }

// Ended reports whether the circuit takes no more streams.
func (c *Circuit) Ended() bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.closed || c.session.IsClosed()
}

// Idle returns how long the circuit has had no stream.
func (c *Circuit) Idle() time.Duration {
	c.mu.Lock()
	defer c.mu.Unlock()
	if len(c.streams) > 0 {
		return 0
	}
	return time.Since(c.rested)
}

// touch notes that a stream is about to be opened.
func (c *Circuit) touch() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.rested = time.Now()
}

// Open returns a connection to a service of the last relay. It costs no round trip.
func (c *Circuit) Open(ctx context.Context, service string) (net.Conn, error) {
	raw, err := c.session.OpenStream(ctx)
	if err != nil {
		return nil, fmt.Errorf("the circuit has ended: %w", err)
	}
	s := &stream{Stream: raw, circuit: c}
	c.mu.Lock()
	c.streams[s], c.asked = true, time.Now()
	if c.closed {
		err = net.ErrClosed
	}
	c.mu.Unlock()
	if err == nil {
		c.trial.Use()
		clock.Nudge(c.used)
		err = frame.Write(s, &pb.Service{Name: service})
	}
	if err != nil {
		return nil, errors.Join(fmt.Errorf("the circuit has ended: %w", err), s.Reset())
	}
	return s, nil
}

// Begin opens a service, and exchanges one frame each way. The connection goes on.
func (c *Circuit) Begin(ctx context.Context, service string, request, reply proto.Message) (net.Conn, error) {
	conn, err := c.Open(ctx, service)
	if err != nil {
		return nil, err
	}
	stop := context.AfterFunc(ctx, func() { _ = conn.Close() })
	err = frame.Write(conn, request)
	if err == nil {
		err = frame.Read(conn, wire.MaxFrame, reply)
	}
	if !stop() || err != nil {
		return nil, errors.Join(errors.New("the last relay does not answer"), err, ctx.Err(), conn.Close())
	}
	return conn, nil
}

// Call is [Circuit.Begin] for a service that has no more to say.
func (c *Circuit) Call(ctx context.Context, service string, request, reply proto.Message) error {
	conn, err := c.Begin(ctx, service, request, reply)
	if err == nil {
		_ = conn.Close()
	}
	return err
}

// Post sends one frame to a service that does not answer.
func (c *Circuit) Post(ctx context.Context, service string, msg proto.Message) error {
	conn, err := c.Open(ctx, service)
	if err != nil {
		return err
	}
	return errors.Join(frame.Write(conn, msg), conn.Close())
}

// Close ends the circuit and its connections. If the last that was asked of it has had no
// answer, it stays until the watch has found out why.
func (c *Circuit) Close() error {
	c.mu.Lock()
	c.closed = c.closed || !c.session.IsClosed()
	streams, unanswered := slices.Collect(maps.Keys(c.streams)), c.asked.After(c.heard)
	c.mu.Unlock()
	if !unanswered || !c.trial.Open() {
		return c.session.Close()
	}
	for _, s := range streams {
		go func() { _ = s.Reset() }() // it may wait to be sent
	}
	clock.Nudge(c.used)
	return nil
}

// Abort ends a connection that [Circuit.Open] has returned. Unlike closing, it also stops
// the last relay from sending.
func Abort(conn net.Conn) { _ = conn.(*stream).Reset() }

type stream struct {
	*yamux.Stream
	circuit *Circuit
	carried sync.Once
}

func (s *stream) Read(p []byte) (int, error) {
	n, err := s.Stream.Read(p)
	if n > 0 {
		s.carried.Do(s.circuit.trial.Carried)
		s.circuit.mu.Lock()
		defer s.circuit.mu.Unlock()
		s.circuit.read = time.Now()
	}
	return n, err
}

func (s *stream) Close() error {
	s.leave()
	return s.Stream.Close()
}

func (s *stream) Reset() error {
	s.leave()
	return s.Stream.Reset()
}

func (s *stream) leave() {
	c := s.circuit
	c.mu.Lock()
	defer c.mu.Unlock()
	delete(c.streams, s)
	c.rested = time.Now()
}
