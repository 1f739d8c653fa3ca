package plugin

import (
	"context"
	"errors"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"
	"github.com/ipfs/go-cid"
	"golang.org/x/sync/semaphore"
)

const (
	rotRemedy = "add its file again, or read it again once a member that has it is running"

	// A rotten block that a peer has asked for is fetched again for mendTimeout. The pause is
	// longer, or two nodes with the same rot would set each other off for ever.
	mendTimeout = time.Minute
	mendPause   = 5 * time.Minute
	maxMends    = 64
)

// A mender fetches the rotten blocks that no reader of the node's own is waiting for.
type mender struct {
	router *router
	room   *semaphore.Weighted
	tried  *lru.Cache[cid.Cid, time.Time]
}

func newMender(r *router) mender {
	tried, _ := lru.New[cid.Cid, time.Time](64 * maxMends) // fails only for a size below 1
	return mender{r, semaphore.NewWeighted(maxMends), tried}
}

// mendSoon does nothing on an anonymous node, whose exchange would ask in the open.
func (m mender) mendSoon(c cid.Cid) {
	r := m.router
	if last, _ := m.tried.Get(c); r.settings.Anonymous || time.Since(last) < mendPause || !m.room.TryAcquire(1) {
		return
	}
	m.tried.Add(c, time.Now())
	go func() {
		defer m.room.Release(1)
		ctx, cancel := context.WithTimeout(r.ctx, mendTimeout)
		defer cancel()
		block, err := r.exchange.GetBlock(ctx, c)
		if err == nil {
			err = errors.Join(r.sound.Put(ctx, block), r.exchange.NotifyNewBlocks(ctx, block))
		}
		if err != nil {
			log.Warnw("cannot mend a rotten block", "cid", c, "err", err)
		}
	}()
}
