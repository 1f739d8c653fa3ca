package authority

import (
	"context"
	"errors"
	"fmt"
	"io"
	"sync"
	"sync/atomic"

	lru "github.com/hashicorp/golang-lru/v2"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"
	"google.golang.org/protobuf/proto"

	"github.com/skipstone-net/skipstone/internal/base/clock"
	"github.com/skipstone-net/skipstone/internal/base/frame"
	"github.com/skipstone-net/skipstone/internal/base/limit"
	"github.com/skipstone-net/skipstone/internal/base/metrics"
	"github.com/skipstone-net/skipstone/internal/protocol/admission"
	"github.com/skipstone-net/skipstone/internal/protocol/amendments"
	client "github.com/skipstone-net/skipstone/internal/protocol/member"
	callpb "github.com/skipstone-net/skipstone/internal/protocol/member/pb"
	"github.com/skipstone-net/skipstone/internal/protocol/store"
	"github.com/skipstone-net/skipstone/internal/protocol/wire"
)

const (
	protocolID  protocol.ID = wire.AuthorityProtocol
	maxRequest              = 256 << 10
	maxStanding             = 1024
	callTimeout             = client.CallTimeout

	// Each member's calls wait their turn beyond this rate. It is for each protocol, so that
	// what a relay carries for others does not hold up its own check-in.
	callsPerSecond = 20
	callBurst      = 100
	callsPerPeer   = 32 // at once
)

// A refusal is an answer to the caller, and no fault of the server's.
type refusal callpb.Refusal

func (r refusal) Error() string { return callpb.Refusal(r).String() }

// A server is an authority on a host. It serves under one key, and from one store.
type server struct {
	*Authority
	began      *term
	shared     store.Shared // nil for a lone server
	host       host.Host
	ring       *ring
	clerk      *clerk
	desk       desk
	gate       *gate
	lookout    *lookout
	oldCallers *lru.Cache[string, struct{}]
	exchanges  *amendments.Server
	amended    chan struct{}
	parts      chan part
	leading    atomic.Bool
	// ready is closed once members may be given this server's time.
	ready chan struct{}

	ctx    context.Context
	cancel context.CancelFunc
	work   sync.WaitGroup
}

// Serve answers members on h, which must have the authority's identity, until the
// result is closed. After a rotation it answers no more; [Authority.Run] follows one.
func (a *Authority) Serve(h host.Host) (io.Closer, error) {
	s, err := a.serve(h)
	if err != nil {
		return nil, err
	}
	close(s.ready)
	return s, nil
}

func (a *Authority) serve(h host.Host) (*server, error) {
	s := &server{
		Authority: a, host: h, gate: newGate(a), lookout: newLookout(), exchanges: amendments.NewServer(),
		oldCallers: newOldCallers(), amended: make(chan struct{}, 1), parts: make(chan part), ready: make(chan struct{}),
	}
	err := a.update(func(tx *txn) error {
		if s.began, s.shared = tx.term, tx.backing.shared; h.ID() != tx.charter.Authority() {
			return fmt.Errorf("the host is %s, and the authority is %s: make the host with the authority's identity", h.ID(), tx.charter.Authority())
		} else if tx.key == nil {
			return errNoKey
		}
		beginRecovery(tx)
		if err := a.migrateList(tx); err != nil {
			return err
		}
		return a.settle(tx)
	})
	if err != nil {
		return nil, err
	}
	if s.ring, err = newRing(s); err != nil {
		return nil, err
	}
	s.ctx, s.cancel = context.WithCancel(context.Background())
	for _, kind := range []string{"join", "check-in"} { // so that alerts see their first rise
		metrics.AuthorityRequests.WithLabelValues(kind, callpb.Refusal_NONE.String())
		metrics.AuthorityRequests.WithLabelValues(kind, callpb.Refusal_FAILED.String())
	}
	s.clerk = newClerk(s)
	s.work.Go(func() { s.gate.keep(s.ctx) })
	s.work.Go(s.keepCommitting)
	s.listen(wire.RosterProtocol, func(ctx context.Context, call *incoming) error {
		_, err := call.wait(ctx, nil)
		if err == nil {
			s.clerk.serve(call.stream)
		}
		return err
	})
	s.listen(wire.RosterReturnProtocol, s.takeBack)
	s.listen(wire.AmendmentsProtocol, s.serveAmendments)
	handle(s, protocolID, s.respond)
	handle(s, wire.NeighbourhoodProtocol, s.ring.respond)
	handle(s, admission.RegistrationProtocol, s.confirm)
	s.work.Go(func() {
		if clock.Await(s.ctx, s.ready) {
			s.spreadNews()
		}
	})
	if s.shared == nil {
		s.work.Go(func() { s.lead(s.ctx) })
	} else {
		s.work.Go(func() { s.shared.Lead(s.ctx, s.lead) })
	}
	return s, nil
}

// lead does the work that needs only one server.
func (s *server) lead(ctx context.Context) {
	s.leading.Store(true)
	defer s.leading.Store(false)
	var duties sync.WaitGroup
	duties.Go(func() { s.clerk.keep(ctx) })
	duties.Go(func() { s.ring.keepReissuing(ctx) })
	duties.Go(func() { s.spreadAmendments(ctx) })
	if s.shared != nil {
		duties.Go(func() { s.follow(ctx, s.doChores) })
	}
	duties.Wait()
}

// doChores takes up what the other servers have left to the leader.
func (s *server) doChores() (done bool) {
	s.clerk.review()
	err := s.update(func(tx *txn) error {
		s.tellTime(tx)
		s.ring.collect(tx)
		return nil
	})
	return err == nil
}

var errRetired = errors.New("the authority has a new key, or its state has moved to etcd")

func (s *server) view(fn func(*txn) error) error   { return s.Authority.view(s.whileInOffice(fn)) }
func (s *server) update(fn func(*txn) error) error { return s.Authority.update(s.whileInOffice(fn)) }

func (s *server) whileInOffice(fn func(*txn) error) func(*txn) error {
	return func(tx *txn) error {
		if tx.charter.Authority() != s.host.ID() || tx.backing.shared != s.shared {
			return errRetired
		}
		return fn(tx)
	}
}

// complain logs a failure, unless it only follows from the server's end.
func (s *server) complain(what string, err error) {
	if s.ctx.Err() == nil && !errors.Is(err, errRetired) {
		log.Errorw(what, "err", err)
	}
}

// Close implements [io.Closer].
func (s *server) Close() error {
	s.cancel()
	s.ring.mint.wait()
	s.work.Wait()
	return nil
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
		if s.ctx.Err() != nil || !calls.Take(c.id) {
			_ = stream.Reset()
			return
		}
		defer calls.Release(c.id)
		ctx, end := context.WithCancel(s.ctx)
		defer end()
		err := frame.Serve(ctx, stream, callTimeout, func(ctx context.Context) error {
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
