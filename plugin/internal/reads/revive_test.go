package reads

import (
	"context"
	"testing"
	"time"

	"github.com/ipfs/boxo/bitswap"
	"github.com/ipfs/boxo/bitswap/network/bsnet"
	"github.com/ipfs/boxo/exchange"
	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipstone-net/skipstone/internal/lab/testnet"
)

// A session is brought to drop its only peer, here by wants that this cannot meet.
func TestASessionThatHasDroppedItsPeerIsRevived(t *testing.T) {
	testnet.Run(t, testnet.Config{}, func(t *testing.T, n *testnet.Net) {
		g, from, to := newGiver(), n.Host(), n.Host()
		defer bitswap.New(t.Context(), bsnet.NewFromIpfsHost(from), nil, g.store).Close()
		client := bitswap.New(t.Context(), bsnet.NewFromIpfsHost(to), nil, newStore())
		defer client.Close()
		n.Must(to.Connect(t.Context(), peer.AddrInfo{ID: from.ID(), Addrs: from.Addrs()}))

		fetchesAfterwards := func(source exchange.SessionExchange) bool {
			ctx, end := context.WithTimeout(t.Context(), time.Minute)
			defer end()
			session := source.NewSession(ctx)
			must(session.GetBlock(ctx, g.small().Cid()))
			briefly, stop := context.WithTimeout(ctx, stuckAfter/2)
			defer stop()
			absent := newGiver().folder(40, newGiver().small)
			<-must(session.GetBlocks(briefly, several(30, func(i int) cid.Cid { return absent.Links()[10+i].Cid })))
			_, err := session.GetBlock(ctx, g.small().Cid())
			return err == nil
		}
		if fetchesAfterwards(client) {
			t.Error("Bitswap's own session does not get stuck, and needs no revival")
		}
		if !fetchesAfterwards(Reviving(client)) {
			t.Error("it is stuck")
		}
	})
}
