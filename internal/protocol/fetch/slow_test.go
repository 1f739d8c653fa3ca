package fetch_test

import (
	"context"
	"fmt"
	"testing"
	"time"

	"github.com/ipfs/boxo/blockstore"
	blockformat "github.com/ipfs/go-block-format"
	"github.com/ipfs/go-cid"
	ipld "github.com/ipfs/go-ipld-format"

	"github.com/skipstone-net/skipstone/internal/base/clock"
)

// A slowStore takes so long for each block.
type slowStore struct {
	blockstore.Blockstore
	takes func(cid.Cid) time.Duration
}

func (s slowStore) Get(ctx context.Context, c cid.Cid) (blockformat.Block, error) {
	if !clock.Sleep(ctx, s.takes(c)) {
		return nil, ipld.ErrNotFound{Cid: c}
	}
	return s.Blockstore.Get(ctx, c)
}

func TestLiarsWhoOnceSentSlowlyHoldUpNoRead(t *testing.T) {
	for _, liars := range []int{2, 12} {
		t.Run(fmt.Sprint(liars), func(t *testing.T) {
			inSwarm(t, func(t *testing.T, s *swarm) {
				h := s.Host()
				x := s.node(h, nil)
				target := file(t, s.store, "target", 1, 0)
				for i := range liars {
					own, liar := newStore(), s.Host()
					file(t, own, "target", 1, 0)
					s.node(liar, slowStore{own, func(c cid.Cid) time.Duration {
						if c == target[0] {
							return time.Hour
						}
						return 3 * time.Second
					}})
					s.connect(h, liar)
					for _, c := range file(t, own, fmt.Sprint("bait ", i), 4, 0) {
						get(t, x, []cid.Cid{c})
					}
				}
				time.Sleep(time.Minute)
				provider, _ := s.provider()
				s.distance.Set(provider.ID(), 25*time.Millisecond)
				s.connect(h, provider)
				if took := get(t, x, target); took > 1500*time.Millisecond {
					t.Errorf("one block takes %v", took)
				}
			})
		})
	}
}

func TestTwoSlowHonestProvidersWithholdNothing(t *testing.T) {
	inSwarm(t, func(t *testing.T, s *swarm) {
		h := s.Host()
		x := s.node(h, nil)
		for _, takes := range []time.Duration{3 * time.Second, 6 * time.Second} {
			provider := s.Host()
			s.node(provider, slowStore{s.store, func(cid.Cid) time.Duration { return takes }})
			s.connect(h, provider)
		}
		get(t, x, file(t, s.store, "file", 20, 0))
		time.Sleep(5 * time.Minute)
		for _, source := range x.Sources() {
			if source.Withheld > 0 {
				t.Errorf("%+v, with %d duplicates", source, x.Duplicates().Blocks)
			}
		}
	})
}
