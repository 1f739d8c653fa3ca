package router

import (
	"context"

	pin "github.com/ipfs/boxo/pinning/pinner"
	"github.com/ipfs/go-cid"
	ipld "github.com/ipfs/go-ipld-format"
	"github.com/ipfs/kubo/config"

	"github.com/skipstone-net/skipstone/plugin/internal/announce"
	"github.com/skipstone-net/skipstone/plugin/internal/settings"
)

// Pinner returns one that queues each new pin as a root, if the strategy announces pins.
func Pinner(cfg *config.Config, stock pin.Pinner, queue *announce.Queue) pin.Pinner {
	if !settings.AnnouncesPins(cfg) {
		return stock
	}
	return announcingPinner{stock, queue}
}

type announcingPinner struct {
	pin.Pinner
	queue *announce.Queue
}

func (p announcingPinner) Pin(ctx context.Context, node ipld.Node, recursive bool, name string) error {
	if err := p.Pinner.Pin(ctx, node, recursive, name); err != nil {
		return err
	}
	return p.queue.ProvideRoots(node.Cid().Hash())
}

func (p announcingPinner) PinWithMode(ctx context.Context, c cid.Cid, mode pin.Mode, name string) error {
	if err := p.Pinner.PinWithMode(ctx, c, mode, name); err != nil {
		return err
	}
	return p.queue.ProvideRoots(c.Hash())
}

func (p announcingPinner) Update(ctx context.Context, from, to cid.Cid, unpin bool) error {
	if err := p.Pinner.Update(ctx, from, to, unpin); err != nil {
		return err
	}
	return p.queue.ProvideRoots(to.Hash())
}
