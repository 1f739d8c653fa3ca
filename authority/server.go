package authority

import (
	"context"
	"errors"
	"fmt"
	"io"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"
	"google.golang.org/protobuf/proto"

	"github.com/skipstone-net/skipstone/authority/cert"
	"github.com/skipstone-net/skipstone/authority/internal/pb"
	"github.com/skipstone-net/skipstone/authority/internal/store"
	"github.com/skipstone-net/skipstone/internal/base/frame"
	"github.com/skipstone-net/skipstone/internal/base/limit"
	"github.com/skipstone-net/skipstone/internal/base/metrics"
	"github.com/skipstone-net/skipstone/internal/protocol/admission"
	"github.com/skipstone-net/skipstone/internal/protocol/wire"
)

const (
	protocolID  protocol.ID = wire.AuthorityProtocol
	maxRequest              = 256 << 10
	maxResponse             = 1 << 20
	maxStanding             = 1024
	callTimeout             = 15 * time.Second

	// Each member's calls wait their turn beyond this rate. It is for each protocol, so that
	// what a relay carries for others does not hold up its own check-in.
	callsPerSecond = 20
	callBurst      = 100
	callsPerPeer   = 32 // at once
)

// A refusal is an answer to the caller, and no fault of the server's.
type refusal pb.Refusal

func (r refusal) Error() string { return pb.Refusal(r).String() }

// A server is an authority on a host.
type server struct {
	*Authority
	host    host.Host
	ring    *ring
	clerk   *clerk
	desk    desk
	gate    *gate
	lookout *lookout

	ctx    context.Context
	cancel context.CancelFunc
	work   sync.WaitGroup
}

// Serve answers members on h, which must have the authority's identity, until the
// result is closed.
func (a *Authority) Serve(h host.Host) (io.Closer, error) {
	if h.ID() != a.charter.Network {
		return nil, fmt.Errorf("the host is %s, and the authority is %s: make the host with the authority's identity", h.ID(), a.charter.Network)
	}
	s := &server{Authority: a, host: h, gate: newGate(a), lookout: newLookout()}
	var err error
	if s.ring, err = newRing(s); err != nil {
		return nil, err
	}
	s.ctx, s.cancel = context.WithCancel(context.Background())
	for _, kind := range []string{"join", "check-in"} { // so that alerts see their first rise
		metrics.AuthorityRequests.WithLabelValues(kind, pb.Refusal_NONE.String())
		metrics.AuthorityRequests.WithLabelValues(kind, pb.Refusal_FAILED.String())
	}
	s.clerk = newClerk(s)
	s.work.Go(func() { s.gate.keep(s.ctx) })
	s.listen(wire.RosterProtocol, func(ctx context.Context, call *incoming) error {
		_, err := call.wait(ctx, nil)
		if err == nil {
			s.clerk.serve(call.stream)
		}
		return err
	})
	s.work.Go(s.clerk.keep)
	handle(s, protocolID, s.respond)
	handle(s, wire.NeighbourhoodProtocol, s.ring.respond)
	handle(s, admission.RegistrationProtocol, s.confirm)
	s.work.Go(s.ring.keepReissuing)
	s.work.Go(s.spreadNews)
	return s, nil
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

// respond returns only once all that the response says is durable.
func (s *server) respond(ctx context.Context, c caller, request *pb.Request) *pb.Response {
	response, kind := new(pb.Response), "unknown"
	c.version = tidyVersion(request.Version)
	grant := func(change func(store.Tx) (*member, error)) error {
		return s.store.Update(func(tx store.Tx) error {
			m, err := change(tx)
			if err == nil && m != nil {
				response.Grant, err = s.grant(tx, m.Certificate)
			}
			return err
		})
	}
	var err error
	switch body := request.Body.(type) {
	case *pb.Request_Join:
		kind, err = "join", grant(func(tx store.Tx) (*member, error) {
			former, _ := s.member(tx, c.id) // join reports the error
			m, err := s.join(tx, c, body.Join.GetSecret())
			if m != nil && (!former.active() || former.Client && !m.Client) {
				s.noteAdmission(tx, c.id, "")
			}
			return m, err
		})
		if err != nil || response.Grant != nil {
			break
		}
		if kind = "apply"; body.Join.GetStood() {
			response.Grant, err = s.conclude(ctx, c, body.Join.GetSecret())
		} else {
			response.Grant, err = s.apply(c)
		}
	case *pb.Request_CheckIn:
		kind, err = "check-in", grant(func(tx store.Tx) (*member, error) {
			m, err := s.checkIn(tx, c, body.CheckIn)
			if err == nil {
				response.Twin = s.lookForTwin(tx, c, body.CheckIn.GetContact())
			}
			return m, err
		})
		if err == nil {
			s.clerk.seen(body.CheckIn.GetContact())
		}
	case *pb.Request_Leave:
		kind, err = "leave", s.ring.change(func(tx store.Tx) (cert.Key, error) {
			m, err := s.member(tx, c.id)
			if err != nil || !m.active() {
				return "", err
			}
			s.dismiss(tx, m, Left)
			s.clerk.review() // which reads the store after this commits
			return m.Key, nil
		})
	case *pb.Request_Standing:
		kind = "standing"
		response.Standing, err = s.standing(c, body.Standing.GetPeers())
	default:
		err = refusal(pb.Refusal_UNSUPPORTED)
	}
	if r, ok := errors.AsType[refusal](err); ok {
		log.Infow("refused", "peer", c.id, "reason", r)
		if pb.Refusal(r) == pb.Refusal_CANCELLED && c.version == "" {
			r = refusal(pb.Refusal_UNKNOWN_INVITATION)
		}
		response = &pb.Response{Refusal: pb.Refusal(r)}
	} else if err != nil {
		log.Errorw("cannot serve a request", "peer", c.id, "err", err)
		response = &pb.Response{Refusal: pb.Refusal_FAILED}
	}
	metrics.AuthorityRequests.WithLabelValues(kind, response.Refusal.String()).Inc()
	response.Time = time.Now().UnixMilli()
	return response
}

// grant returns all that a member needs. Without a certificate, it is for a newcomer.
func (a *Authority) grant(tx store.Tx, crt *cert.Certificate) (*pb.Grant, error) {
	s, err1 := readSettings(tx)
	addrs, err2 := s.dialAddrs()
	revoked, err3 := a.revocations(tx)
	g := &pb.Grant{
		Charter: a.charter.Bytes(), AuthorityAddrs: encodeAddrs(addrs), Introducers: a.introducers(tx, crt),
		Revocations: revoked.Bytes(), Policy: signedPolicy(tx),
	}
	if crt != nil {
		g.Certificate = crt.Bytes()
	}
	return g, errors.Join(err1, err2, err3)
}
