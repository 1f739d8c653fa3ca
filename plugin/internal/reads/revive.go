package reads

import (
	"context"
	"sync"
	"time"

	"github.com/ipfs/boxo/exchange"
	blockformat "github.com/ipfs/go-block-format"
	"github.com/ipfs/go-cid"
	logging "github.com/ipfs/go-log/v2"

	"github.com/skipstone-net/skipstone/internal/base/clock"
)

var log = logging.Logger("skipstone/ahead")

// A session that has had no block for stuckAfter gets a revival, which may take revivalTime.
const (
	stuckAfter  = 500 * time.Millisecond
	revivalTime = 5 * time.Second
)

// Reviving returns Bitswap with sessions that do not get stuck.
//
// A session drops a peer that is late with 16 wants in a row, as a busy one is with many
// wants at once. If that was its last peer, and has delivered meanwhile, the session sends
// its later wants to nobody. It takes the peer back when that answers one of them, so
// one is made again outside the session.
func Reviving(bitswap exchange.SessionExchange) exchange.SessionExchange { return reviving{bitswap} }

type reviving struct{ exchange.SessionExchange }

func (r reviving) NewSession(ctx context.Context) exchange.Fetcher {
	s := &revivedSession{session: r.SessionExchange.NewSession(ctx), wanted: map[cid.Cid]time.Time{}}
	go func() {
		for clock.Sleep(ctx, stuckAfter) {
			if c := s.stuckOn(); c.Defined() {
				log.Debugw("reviving a session", "cid", c)
				revival, end := context.WithTimeout(ctx, revivalTime)
				_, _ = r.GetBlock(revival, c) // the session gets it too
				end()
			}
		}
	}()
	return s
}

type revivedSession struct {
	session exchange.Fetcher

	mu     sync.Mutex
	wanted map[cid.Cid]time.Time // since when
	heard  time.Time             // zero until the first block
}

// stuckOn returns any block that is overdue, if none has come of late.
func (s *revivedSession) stuckOn() cid.Cid {
	s.mu.Lock()
	defer s.mu.Unlock()
	if !s.heard.IsZero() && time.Since(s.heard) >= stuckAfter {
		for c, since := range s.wanted {
			if time.Since(since) >= stuckAfter {
				return c
			}
		}
	}
	return cid.Undef
}

func (s *revivedSession) want(cids ...cid.Cid) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, c := range cids {
		s.wanted[c] = time.Now()
	}
}

func (s *revivedSession) settle(arrived bool, cids ...cid.Cid) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, c := range cids {
		delete(s.wanted, c)
	}
	if arrived {
		s.heard = time.Now()
	}
}

func (s *revivedSession) GetBlock(ctx context.Context, c cid.Cid) (blockformat.Block, error) {
	s.want(c)
	block, err := s.session.GetBlock(ctx, c)
	s.settle(err == nil, c)
	return block, err
}

func (s *revivedSession) GetBlocks(ctx context.Context, cids []cid.Cid) (<-chan blockformat.Block, error) {
	arrivals, err := s.session.GetBlocks(ctx, cids)
	if err != nil {
		return nil, err
	}
	s.want(cids...)
	lacking, out := cid.NewSet(), make(chan blockformat.Block)
	for _, c := range cids {
		lacking.Add(c)
	}
	go func() {
		defer close(out)
		for block := range arrivals {
			lacking.Remove(block.Cid())
			s.settle(true, block.Cid())
			select {
			case out <- block:
			case <-ctx.Done():
			}
		}
		s.settle(false, lacking.Keys()...)
	}()
	return out, nil
}
