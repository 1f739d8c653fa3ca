package fetch

import (
	"context"
	"time"

	"github.com/ipfs/boxo/bitswap"
	"github.com/ipfs/boxo/bitswap/message"
	bitswapnet "github.com/ipfs/boxo/bitswap/network"
	"github.com/ipfs/boxo/blockstore"
	"github.com/ipfs/go-cid"
	"github.com/ipfs/go-datastore"
	"github.com/libp2p/go-libp2p/core/peer"
)

// This file keeps one reader from holding boxo's server up for the others. That has a few
// workers, who each wait until their peer has taken a message on a stream of its own.

const (
	// DefaultOutstandingBytes gives a peer one worker at most. That only puts a block into
	// the peer's lane, which keeps the link busy.
	DefaultOutstandingBytes = 1
	// DefaultWorkers is how many peers it takes to occupy all.
	DefaultWorkers = 256

	// A yamux stream loses credit each time that its window doubles, and then idles for a
	// round trip after every few MiB. Another stream keeps the link busy meanwhile.
	laneStreams = 2
	// laneBytes is how much is gathered into one message, unless a single block is larger.
	laneBytes = 128 << 10
	// laneTimeout is how long a block waits for room in a lane. The server gives a peer
	// that has had nothing for 10 s the next turn, and serves nobody until it can.
	laneTimeout = 8 * time.Second
)

func (x *Exchange) startServer(config Config) {
	x.answers = newOutbox(x.work, laneStreams, func(ctx context.Context, to peer.ID) (bitswapnet.MessageSender, error) {
		return config.Network.NewMessageSender(ctx, to, senderOptions)
	}, func(id peer.ID) { x.answers.drop(id) })

	options := []bitswap.Option{bitswap.MaxOutstandingBytesPerPeer(DefaultOutstandingBytes), bitswap.TaskWorkerCount(DefaultWorkers)}
	options = append(options, config.Server...)
	store := config.Store
	if store == nil || config.Network == nil {
		store = blockstore.NewBlockstore(datastore.NewNullDatastore())
		options = append(options, bitswap.WithServerEnabled(false))
	}
	x.Bitswap = bitswap.New(x.work, serverNetwork{x.network, x.answers}, nil, servedStore{store}, options...)
}

// A serverNetwork is the exchange's, which starts and stops it.
type serverNetwork struct {
	bitswapnet.BitSwapNetwork
	answers *outbox
}

func (serverNetwork) Start(...bitswapnet.Receiver) {}
func (serverNetwork) Stop()                        {}

func (n serverNetwork) SendMessage(ctx context.Context, to peer.ID, m message.BitSwapMessage) error {
	ctx, cancel := context.WithTimeout(ctx, laneTimeout)
	defer cancel()
	return n.answers.addWhenTaken(ctx, to, m.Size(), laneBytes, func(next message.BitSwapMessage) {
		for _, block := range m.Blocks() {
			next.AddBlock(block)
		}
		for _, presence := range m.BlockPresences() {
			next.AddBlockPresence(presence.Cid, presence.Type)
		}
		next.SetPendingBytes(m.PendingBytes())
	})
}

// A servedStore gives the empty block a size, since the server takes zero for "not found".
type servedStore struct{ blockstore.Blockstore }

func (s servedStore) GetSize(ctx context.Context, c cid.Cid) (int, error) {
	size, err := s.Blockstore.GetSize(ctx, c)
	if err == nil && size == 0 {
		return 1, nil
	}
	return size, err
}
