package serve

import (
	"context"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"
	ma "github.com/multiformats/go-multiaddr"
	"google.golang.org/protobuf/proto"

	"github.com/skipstone-net/skipstone/internal/authority/registry"
	"github.com/skipstone-net/skipstone/internal/base/clock"
	"github.com/skipstone-net/skipstone/internal/base/frame"
	"github.com/skipstone-net/skipstone/internal/base/limit"
	"github.com/skipstone-net/skipstone/internal/protocol/member"
)

// A Caller is a peer, and the connection that its call has come by.
type Caller struct {
	registry.Peer
	Addr ma.Multiaddr
	Conn network.Conn
}

func callerOf(s network.Stream) Caller {
	conn := s.Conn()
	return Caller{Peer: registry.Peer{ID: conn.RemotePeer(), Key: conn.RemotePublicKey()}, Addr: conn.RemoteMultiaddr(), Conn: conn}
}

// MaxRequest is the most bytes that are read of one message.
const MaxRequest = 256 << 10

const (
	// Each member's calls wait their turn beyond this rate. It is for each protocol, so that
	// what a relay carries for others does not hold up its own check-in.
	callsPerSecond = 20
	callBurst      = 100
	callsPerPeer   = 32 // at once
)

// Handle serves a protocol of one request and one response.
func Handle[Request any, P interface {
	*Request
	proto.Message
}, Response proto.Message](s *Server, id protocol.ID, respond func(context.Context, Caller, P) Response) {
	s.Listen(id, func(ctx context.Context, call *Call) error {
		request := P(new(Request))
		if err := frame.Read(call.Stream, MaxRequest, request); err != nil {
			return err
		}
		done, err := call.Wait(ctx, request)
		if err != nil {
			return err
		}
		response := respond(ctx, call.Caller, request)
		done()
		return frame.Write(call.Stream, response)
	})
}

// Listen serves a protocol behind the gate. Serve must wait for the call's turn before it
// does any work.
func (s *Server) Listen(id protocol.ID, serve func(context.Context, *Call) error) {
	calls := limit.Quota{PerPeer: callsPerPeer}
	pace := limit.NewRates[peer.ID](callsPerSecond, callBurst)
	s.Host.SetStreamHandler(id, func(stream network.Stream) {
		c := callerOf(stream)
		if s.Tasks.Err() != nil || !calls.Take(c.ID) {
			_ = stream.Reset()
			return
		}
		defer calls.Release(c.ID)
		ctx, end := context.WithCancel(s.Tasks)
		defer end()
		err := frame.Serve(ctx, stream, member.CallTimeout, func(ctx context.Context) error {
			if !clock.Await(ctx, s.ready) {
				return ctx.Err()
			}
			call, err := s.gate.open(ctx, stream, pace, end)
			if err != nil {
				return err
			}
			defer call.leaveLobby()
			if room, ok := s.Host.ConnManager().(*room); ok { // a program's own host has none
				room.reseat(c.Conn, call.Member)
			}
			return serve(ctx, call)
		})
		if err != nil {
			log.Debugw("call failed", "peer", c.ID, "err", err)
		}
	})
}
