package reads

import (
	"context"
	"errors"
	"net/http"
	"sync/atomic"
	"testing"
	"time"

	"github.com/ipfs/boxo/exchange"
	"github.com/ipfs/go-cid"
)

// counting counts the sessions of a giver.
type counting struct {
	*giver
	sessions atomic.Int32
}

func (c *counting) NewSession(ctx context.Context) exchange.Fetcher {
	c.sessions.Add(1)
	return c.giver.NewSession(ctx)
}

func TestAReadHasOneSession(t *testing.T) {
	inVirtualTime(t, "a command, and a request", func(t *testing.T, g *giver) {
		source := &counting{giver: g}
		k := newTaker(source)
		ctx, _ := Begin(t.Context(), Unknown)
		for range 3 {
			must(k.dag.Get(ctx, g.small().Cid()))
			must(k.fetcher.Exchange().NewSession(ctx).GetBlock(ctx, g.small().Cid()))
		}
		browse(http.MethodGet, "/"+nameOf(3)+"?format=tar")(t.Context(), k, nested(g))
		if got := source.sessions.Load(); got != 2 {
			t.Errorf("%d sessions", got)
		}
	})
}

func TestAHopelessWaitEndsWithItsCause(t *testing.T) {
	errOut := errors.New("routing is out")
	start := func(t *testing.T, g *giver, after time.Duration) (context.Context, *Read, exchange.Fetcher) {
		ctx, read := Begin(t.Context(), Unknown)
		return ctx, read, New(Config{Store: newStore(), Source: g, Hopeless: func(_ []cid.Cid, waited time.Duration) error {
			if waited >= after {
				return errOut
			}
			return nil
		}}).Exchange()
	}
	inVirtualTime(t, "at once", func(t *testing.T, g *giver) {
		ctx, _, from := start(t, g, 0)
		if _, err := from.GetBlock(ctx, g.small().Cid()); !errors.Is(err, errOut) || g.wanted() > 0 {
			t.Error(err)
		}
	})
	inVirtualTime(t, "where a channel has no room for it", func(t *testing.T, g *giver) {
		g.perBlock = time.Hour
		ctx, read, from := start(t, g, 8*time.Second)
		began := time.Now()
		if block := <-must(from.GetBlocks(ctx, []cid.Cid{g.small().Cid()})); block != nil || !errors.Is(read.Cause(), errOut) || time.Since(began) != 8*time.Second {
			t.Errorf("after %v: %v", time.Since(began), read.Cause())
		}
	})
	inVirtualTime(t, "but not while blocks come, or the caller is slow", func(t *testing.T, g *giver) {
		g.perBlock = 5 * time.Second
		ctx, read, from := start(t, g, 8*time.Second)
		got := 0
		for range must(from.GetBlocks(ctx, several(6, func(int) cid.Cid { return g.small().Cid() }))) {
			if got++; got == 4 {
				time.Sleep(time.Minute)
			}
		}
		if got != 6 || read.Cause() != nil {
			t.Errorf("%d blocks: %v", got, read.Cause())
		}
	})
}
