package fetching

import (
	"context"
	"errors"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"
	"github.com/ipfs/go-cid"
	"golang.org/x/sync/semaphore"

	"github.com/skipstone-net/skipstone/internal/base/task"
	"github.com/skipstone-net/skipstone/internal/protocol/fetch"
	"github.com/skipstone-net/skipstone/plugin/internal/integrity"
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
	work     *task.Group
	store    *integrity.Store
	exchange *fetch.Exchange // which is made from the mender
	room     *semaphore.Weighted
	tried    *lru.Cache[cid.Cid, time.Time]
}

func newMender(work *task.Group, store *integrity.Store) *mender {
	tried, _ := lru.New[cid.Cid, time.Time](64 * maxMends) // fails only for a size below 1
	return &mender{work: work, store: store, room: semaphore.NewWeighted(maxMends), tried: tried}
}

func (m *mender) mendSoon(c cid.Cid) {
	last, _ := m.tried.Get(c)
	if time.Since(last) < mendPause {
		return
	}
	if !m.room.TryAcquire(1) {
		return
	}
	m.tried.Add(c, time.Now())
	m.work.Go(func() {
		defer m.room.Release(1)
		ctx, cancel := context.WithTimeout(m.work, mendTimeout)
		defer cancel()
		block, err := m.exchange.GetBlock(ctx, c)
		if err == nil {
			err = errors.Join(m.store.Put(ctx, block), m.exchange.NotifyNewBlocks(ctx, block))
		}
		if err != nil {
			log.Warnw("cannot mend a rotten block", "cid", c, "err", err)
		}
	})
}
