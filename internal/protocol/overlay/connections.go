package overlay

import (
	"context"
	"math/rand/v2"
	"time"

	"github.com/libp2p/go-libp2p/p2p/net/connmgr"
	"golang.org/x/sync/errgroup"

	"github.com/skipstone-net/skipstone/internal/base/clock"
	"github.com/skipstone-net/skipstone/internal/base/frame"
	"github.com/skipstone-net/skipstone/internal/base/task"
)

// This file connects to listed members ahead of need, so that a shortcut takes one round
// trip. The connections have no tag or protection, so a manager trims them first.

const (
	// maxConnected is the limit where no connection manager sets a lower one.
	maxConnected = 256
	dialsAtOnce  = 8
	// A member that has started dials, and others then need not. The pause between its
	// rounds doubles, so that it soon meets those who started with it, and seldom
	// comes back to one that has hung up.
	firstRound = 3 * time.Second
	lastRound  = 15 * time.Minute
)

// KeepConnected runs until ctx ends.
func (b *Book) KeepConnected(ctx context.Context) {
	pauses := task.Backoff(firstRound, lastRound)
	pauses.RandomizationFactor = 1.0 / 3
	for clock.Sleep(ctx, pauses.NextBackOff()) {
		if b.Live(b.Self().Certificate) {
			b.connect(ctx)
		}
	}
}

// room returns how many more connections we may open. An eighth of what the manager
// allows is left to others, so that ours do not make it trim.
func (b *Book) room() int {
	limit := maxConnected
	if m, ok := b.Host.ConnManager().(interface{ GetInfo() connmgr.CMInfo }); ok && m.GetInfo().HighWater > 0 {
		limit = min(limit, m.GetInfo().HighWater*7/8)
	}
	return limit - len(b.Host.Network().Conns())
}

// connect draws whom to dial by lot, so that nobody can push in.
func (b *Book) connect(ctx context.Context) {
	tries, r := b.room(), b.roster()
	if tries <= 0 {
		return
	}
	var dials errgroup.Group
	dials.SetLimit(dialsAtOnce)
	listed := r.Around("", r.Len())
	for _, i := range rand.Perm(len(listed)) {
		id := listed[i].Peer
		if id == b.Host.ID() || b.connected(id) || r.Quiet(id) {
			continue
		}
		tries--
		if tries < 0 || ctx.Err() != nil || b.room() <= 0 { // others dial us meanwhile
			break
		}
		dials.Go(func() error {
			ctx, cancel := context.WithTimeout(ctx, writeTimeout)
			defer cancel()
			return frame.Dial(ctx, b.Host, b.whereIs(id))
		})
	}
	if err := dials.Wait(); err != nil {
		log.Debugw("cannot connect to a listed member", "err", err)
	}
}
