// Package blocks fetches IPFS blocks through circuits. The last relay fetches for
// the reader, who checks each block against its hash, and turns to another circuit
// when one withholds. That relay learns what is read, and not by whom.
package blocks

import (
	"context"
	"time"

	"github.com/ipfs/boxo/exchange"
	blockformat "github.com/ipfs/go-block-format"
	"github.com/ipfs/go-cid"

	"github.com/skipstone-net/skipstone/anon"
)

// These are what a reader and a relay agree on.
const (
	service = "skipstone/blocks/1"
	// maxBlock is the most that a Bitswap message holds, and maxFrame leaves room for the CID.
	maxBlock = 4 << 20
	maxFrame = maxBlock + 1<<10
	// maxWants is how many blocks one request asks for. All are on their way at once.
	maxWants = 256
	// A relay gives up when it has found nothing for searchTimeout, and a reader on
	// a circuit that has brought nothing for a little longer.
	searchTimeout = 5 * time.Second
	replyTimeout  = 3 * searchTimeout
)

// An Exchange fetches blocks anonymously. It sends no want of its own, and tells
// nobody of the blocks that it has.
//
// Each session, and each call outside one, has circuits of its own. To share them among
// related reads, give their contexts one label with [anon.Isolate].
type Exchange struct{ node *anon.Node }

var _ exchange.SessionExchange = Exchange{}

// NewExchange returns an exchange on the node's circuits.
func NewExchange(node *anon.Node) Exchange { return Exchange{node} }

// NewSession returns a fetcher for related blocks, whose relay then looks for
// providers only once. It ends with ctx.
//
// The fetcher also has a method Err() error, which says why its GetBlocks last left a block out.
func (e Exchange) NewSession(ctx context.Context) exchange.Fetcher { return newSession(ctx, e.node) }

// GetBlock fetches one block. The error wraps [anon.ErrNoCircuit], or is that of
// [ipld.IsNotFound] if several relays have not found it.
func (e Exchange) GetBlock(ctx context.Context, c cid.Cid) (blockformat.Block, error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	return e.NewSession(ctx).GetBlock(ctx, c)
}

// GetBlocks fetches blocks, in any order, and closes the channel when no more can be had.
func (e Exchange) GetBlocks(ctx context.Context, cids []cid.Cid) (<-chan blockformat.Block, error) {
	ctx, cancel := context.WithCancel(ctx)
	return newSession(ctx, e.node).stream(ctx, cids, cancel)
}

// NotifyNewBlocks tells nobody.
func (Exchange) NotifyNewBlocks(context.Context, ...blockformat.Block) error { return nil }

// Close leaves the node open.
func (Exchange) Close() error { return nil }
