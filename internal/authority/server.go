package authority

import (
	"context"
	"errors"
	"fmt"
	"sync/atomic"

	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"
	"google.golang.org/protobuf/proto"

	"github.com/skipstone-net/skipstone/authority/cert"
	"github.com/skipstone-net/skipstone/internal/base/clock"
	"github.com/skipstone-net/skipstone/internal/base/frame"
	"github.com/skipstone-net/skipstone/internal/base/limit"
	"github.com/skipstone-net/skipstone/internal/base/task"
	client "github.com/skipstone-net/skipstone/internal/protocol/member"
	callpb "github.com/skipstone-net/skipstone/internal/protocol/member/pb"
	"github.com/skipstone-net/skipstone/internal/protocol/store"
)

const (
	maxRequest  = 256 << 10
	maxStanding = 1024

	// Each member's calls wait their turn beyond this rate. It is for each protocol, so that
	// what a relay carries for others does not hold up its own check-in.
	callsPerSecond = 20
	callBurst      = 100
	callsPerPeer   = 32 // at once
)

// A refusal is an answer to the caller, and no fault of the server's.
type refusal callpb.Refusal

func (r refusal) Error() string { return callpb.Refusal(r).String() }

// A server is what the parts of one serving authority share. It serves under one key, and from one
// store. Its exported fields do not change.
type server struct {
	host host.Host
	// founding is good only for the network's ID and parameters.
	founding *cert.Charter
	// began is who the authority was at the start. Its key is the host's.
	began *term
	// shared is nil for a lone server.
	shared store.Shared
	wall   wallClock
	// tasks ends with the server.
	tasks *task.Group

	db      *database
	gate    *gate
	parts   chan part
	leading atomic.Bool
	ready   chan struct{}
}

// newServer returns a server that answers no call until [server.setReady]. Prepare is part of its
// first transaction.
func newServer(db *database, h host.Host, wall wallClock, prepare func(*txn) error) (*server, error) {
	s := &server{host: h, founding: db.founding, wall: wall, db: db, gate: newGate(db), parts: make(chan part), ready: make(chan struct{})}
	err := db.update(func(tx *txn) error {
		s.began, s.shared = tx.term, tx.shared()
		if id := tx.charter.Authority(); h.ID() != id {
			return fmt.Errorf("the host is %s, and the authority is %s: make the host with the authority's identity", h.ID(), id)
		}
		if tx.key == nil {
			return errNoKey
		}
		return prepare(tx)
	})
	if err != nil {
		return nil, err
	}
	s.tasks = task.NewGroup()
	s.tasks.Go(func() { s.gate.keep(s.tasks) })
	s.tasks.Go(s.keepCommitting)
	return s, nil
}

// setReady lets calls in, once members may be given this server's time. Call it only once.
func (s *server) setReady() { close(s.ready) }

// whenReady runs fn in the background once calls are let in.
func (s *server) whenReady(fn func()) {
	s.tasks.Go(func() {
		if clock.Await(s.tasks, s.ready) {
			fn()
		}
	})
}

// lead runs the duties that need only one server, each in a goroutine, whenever this one leads. A
// lone server always does.
func (s *server) lead(duties ...func(context.Context)) {
	whileElected := func(ctx context.Context) {
		s.leading.Store(true)
		defer s.leading.Store(false)
		work := task.Within(ctx)
		defer work.Close()
		for _, duty := range duties {
			work.Go(func() { duty(work) })
		}
		<-work.Done()
	}
	if s.shared == nil {
		s.tasks.Go(func() { whileElected(s.tasks) })
	} else {
		s.tasks.Go(func() { s.shared.Lead(s.tasks, whileElected) })
	}
}

// isLeading reports whether this server runs the duties now.
func (s *server) isLeading() bool { return s.leading.Load() }

// latest returns who the authority was in the last transaction.
func (s *server) latest() *term { return s.db.latest() }

// errRetired is the error of every transaction once a server must be replaced.
var errRetired = errors.New("the authority has a new key, or its state has moved to etcd")

// view reads the state, unless the server is retired.
func (s *server) view(fn func(*txn) error) error { return s.db.view(s.whileInOffice(fn)) }

// update changes the state, unless the server is retired.
func (s *server) update(fn func(*txn) error) error { return s.db.update(s.whileInOffice(fn)) }

func (s *server) whileInOffice(fn func(*txn) error) func(*txn) error {
	return func(tx *txn) error {
		if tx.charter.Authority() != s.host.ID() || tx.shared() != s.shared {
			return errRetired
		}
		return fn(tx)
	}
}

// complain logs a failure, unless it only follows from the server's end.
func (s *server) complain(what string, err error) {
	if s.tasks.Err() == nil && !errors.Is(err, errRetired) {
		log.Errorw(what, "err", err)
	}
}

// handle serves a protocol of one request and one response.
func handle[Request any, P interface {
	*Request
	proto.Message
}, Response proto.Message](s *server, id protocol.ID, respond func(context.Context, caller, P) Response) {
	s.listen(id, func(ctx context.Context, call *incoming) error {
		request := P(new(Request))
		if err := frame.Read(call.stream, maxRequest, request); err != nil {
			return err
		}
		done, err := call.wait(ctx, request)
		if err != nil {
			return err
		}
		response := respond(ctx, call.caller, request)
		done()
		return frame.Write(call.stream, response)
	})
}

// listen serves a protocol behind the gate. Serve must wait for the call's turn before it
// does any work.
func (s *server) listen(id protocol.ID, serve func(context.Context, *incoming) error) {
	calls, pace := limit.Quota{PerPeer: callsPerPeer}, limit.NewRates[peer.ID](callsPerSecond, callBurst)
	s.host.SetStreamHandler(id, func(stream network.Stream) {
		c := callerOf(stream)
		if s.tasks.Err() != nil || !calls.Take(c.id) {
			_ = stream.Reset()
			return
		}
		defer calls.Release(c.id)
		ctx, end := context.WithCancel(s.tasks)
		defer end()
		err := frame.Serve(ctx, stream, client.CallTimeout, func(ctx context.Context) error {
			if !clock.Await(ctx, s.ready) {
				return ctx.Err()
			}
			call, err := s.gate.open(ctx, stream, pace, end)
			if err != nil {
				return err
			}
			defer call.leaveLobby()
			return serve(ctx, call)
		})
		if err != nil {
			log.Debugw("call failed", "peer", c.id, "err", err)
		}
	})
}
