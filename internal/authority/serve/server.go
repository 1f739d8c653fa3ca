package serve

import (
	"context"
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/libp2p/go-libp2p/core/host"

	"github.com/skipstone-net/skipstone/internal/authority/storage"
	"github.com/skipstone-net/skipstone/internal/base/clock"
	"github.com/skipstone-net/skipstone/internal/base/task"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/store"
)

// A Server is what the parts of one serving authority share. It serves under one key, and from one
// store. Its exported fields do not change.
type Server struct {
	Host host.Host
	// Founding is good only for the network's ID and parameters.
	Founding *cert.Charter
	// Began is who the authority was at the start. Its key is the host's.
	Began *storage.Identity
	// Shared is nil for a lone server.
	Shared store.Shared
	Wall   WallClock
	// Tasks ends with the server.
	Tasks *task.Group

	db      *storage.DB
	gate    *gate
	batches chan batched
	leading atomic.Bool
	ready   chan struct{}
}

// New returns a server that answers no call until [Server.SetReady]. Prepare is part of its
// first transaction.
func New(db *storage.DB, h host.Host, wall WallClock, prepare func(*storage.Tx) error) (*Server, error) {
	s := &Server{
		Host: h, Founding: db.Founding, Wall: wall,
		db: db, gate: newGate(db), batches: make(chan batched), ready: make(chan struct{}),
	}
	err := db.Update(func(tx *storage.Tx) error {
		s.Began = tx.Identity
		s.Shared = tx.Shared()
		if id := tx.Charter.Authority(); h.ID() != id {
			return fmt.Errorf("the host is %s, and the authority is %s: make the host with the authority's identity", h.ID(), id)
		}
		if tx.Key == nil {
			return storage.ErrNoKey
		}
		return prepare(tx)
	})
	if err != nil {
		return nil, err
	}
	s.Tasks = task.NewGroup()
	s.Tasks.Go(func() { s.gate.keep(s.Tasks) })
	s.Tasks.Go(s.keepCommitting)
	return s, nil
}

// SetReady lets calls in, once members may be given this server's time. Call it only once.
func (s *Server) SetReady() { close(s.ready) }

// WhenReady runs fn in the background once calls are let in.
func (s *Server) WhenReady(fn func()) {
	s.Tasks.Go(func() {
		if clock.Await(s.Tasks, s.ready) {
			fn()
		}
	})
}

// Lead runs the duties that need only one server, each in a goroutine, whenever this one leads. A
// lone server always does.
func (s *Server) Lead(duties ...func(context.Context)) {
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
	if s.Shared == nil {
		s.Tasks.Go(func() { whileElected(s.Tasks) })
	} else {
		s.Tasks.Go(func() { s.Shared.Lead(s.Tasks, whileElected) })
	}
}

// IsLeading reports whether this server runs the duties now.
func (s *Server) IsLeading() bool { return s.leading.Load() }

// Latest returns who the authority was in the last transaction.
func (s *Server) Latest() *storage.Identity { return s.db.Latest() }

// ErrRetired is the error of every transaction once a server must be replaced.
var ErrRetired = errors.New("the authority has a new key, or its state has moved to etcd")

// View reads the state, unless the server is retired.
func (s *Server) View(fn func(*storage.Tx) error) error { return s.db.View(s.whileInOffice(fn)) }

// Update changes the state, unless the server is retired.
func (s *Server) Update(fn func(*storage.Tx) error) error { return s.db.Update(s.whileInOffice(fn)) }

func (s *Server) whileInOffice(fn func(*storage.Tx) error) func(*storage.Tx) error {
	return func(tx *storage.Tx) error {
		if tx.Charter.Authority() != s.Host.ID() || tx.Shared() != s.Shared {
			return ErrRetired
		}
		return fn(tx)
	}
}

// Complain logs a failure, unless it only follows from the server's end.
func (s *Server) Complain(what string, err error) {
	if s.Tasks.Err() == nil && !errors.Is(err, ErrRetired) {
		log.Errorw(what, "err", err)
	}
}

// A WallClock is the machine's clock, or a test's.
type WallClock interface{ Now() time.Time }
