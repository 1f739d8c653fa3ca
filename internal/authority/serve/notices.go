package serve

import (
	"context"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"
	"google.golang.org/protobuf/types/known/emptypb"

	"github.com/skipstone-net/skipstone/internal/base/frame"
	"github.com/skipstone-net/skipstone/internal/protocol/wire"
)

// TellIfConnected has a peer check in.
func (s *Server) TellIfConnected(id peer.ID) {
	if len(s.Host.Network().ConnsToPeer(id)) > 0 {
		s.Tasks.Go(func() { s.ping(s.Tasks, peer.AddrInfo{ID: id}, wire.NoticeProtocol) })
	}
}

// Notify reports whether it has reached any of the members, or there are none.
func (s *Server) Notify(contacts [][]byte, notice protocol.ID) bool {
	reached := make(chan bool)
	for _, raw := range contacts {
		go func() {
			contact, err := s.Latest().Verifier.Contact(raw)
			reached <- err == nil && s.ping(s.Tasks, contact.AddrInfo(), notice)
		}()
	}
	some := len(contacts) == 0
	for range contacts {
		some = <-reached || some
	}
	return some
}

// ping gives a member a notice, and reports whether it has heard.
func (s *Server) ping(ctx context.Context, to peer.AddrInfo, notice protocol.ID) bool {
	ctx, cancel := context.WithTimeout(ctx, ProbeTimeout)
	defer cancel()
	stream, err := frame.Open(ctx, s.Host, to, notice)
	return err == nil && frame.Call(ctx, stream, &emptypb.Empty{}, &emptypb.Empty{}, MaxRequest) == nil
}

// ProbeTimeout bounds a call of ours to a member.
const ProbeTimeout = 5 * time.Second
