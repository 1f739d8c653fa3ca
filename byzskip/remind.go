package byzskip

import (
	"context"

	"github.com/libp2p/go-libp2p/core/peer"
	"google.golang.org/protobuf/types/known/emptypb"

	"github.com/skipstone-net/skipstone/internal/base/clock"
	"github.com/skipstone-net/skipstone/internal/base/frame"
	"github.com/skipstone-net/skipstone/internal/protocol/roster"
	"github.com/skipstone-net/skipstone/internal/protocol/wire"
	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

// This file tells a restored authority who has left since its backup.

// keepReminding hands back what an edition of the roster overlooks, once for each edition.
func (n *Node) keepReminding() {
	var reminded uint64
	for clock.Await(n.ctx, n.remindNow) {
		edition := n.driver.Roster().Mark().Edition
		if edition == reminded || len(n.driver.Roster().Overlooked()) == 0 {
			continue
		}
		// In a large network, the first few to call leave the rest nothing to say.
		clock.Sleep(n.ctx, min(n.reportDelay(), maxRetry/4))
		if err := n.remind(); err != nil {
			log.Infow("cannot tell the restored authority who has left", "err", err)
			clock.Sleep(n.ctx, maxRetry/4)
			clock.Nudge(n.remindNow)
			continue
		}
		reminded = edition
	}
}

func (n *Node) remind() error {
	credential := n.Credential()
	authority := peer.AddrInfo{ID: credential.Charter.Authority(), Addrs: credential.AuthorityAddrs}
	for _, page := range n.driver.Roster().Overlooked() {
		if err := n.returnPage(authority, page); err != nil {
			return err
		}
	}
	return nil
}

func (n *Node) returnPage(to peer.AddrInfo, page *pb.Signed) error {
	ctx, cancel := context.WithTimeout(n.ctx, roster.Timeout)
	defer cancel()
	s, err := frame.Open(ctx, n.Host(), to, wire.RosterReturnProtocol)
	if err != nil {
		return err
	}
	return frame.Call(ctx, s, page, &emptypb.Empty{}, 1)
}
