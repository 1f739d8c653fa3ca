package names_test

import (
	"context"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/ipfs/boxo/namesys"

	"github.com/skipstone-net/skipstone/internal/lab/testnet"
)

func TestARestoredRepoIsToldThatItIsBehindAndRollsNothingBack(t *testing.T) {
	const year = 365 * 24 * time.Hour
	for what, valid := range map[string]struct{ older, newer time.Duration }{
		"both are valid":        {year, year},
		"the newer has expired": {year, lifetime},
		"both have expired":     {lifetime, lifetime},
	} {
		t.Run(what, func(t *testing.T) {
			run(t, func(t *testing.T, n *testnet.Net, restored, lost *repo) {
				ctx, key, reader := t.Context(), restored.Keeper.Self, n.Members[2].DHT
				until := func(d time.Duration) namesys.PublishOption { return namesys.PublishWithEOL(time.Now().Add(d)) }
				n.Must(restored.Publish(ctx, key, file("older"), until(valid.older)))
				stop := restored.keep(t)
				time.Sleep(time.Second) // for the copy at home
				stop()
				n.Must(lost.Publish(ctx, key, file("newer"), until(valid.newer), namesys.PublishWithSequence(7)))
				time.Sleep(2 * lifetime)

				defer restored.keep(t)()
				n.Eventually("it is told", lifetime, func(context.Context) bool {
					return strings.Contains(fmt.Sprint(restored.Keeper.Err()), file("newer").String())
				})
				time.Sleep(lifetime)
				if holds(ctx, reader, key, "older") || holds(ctx, restored.Keeper.Home, key, "older") {
					t.Error("the name has gone back")
				}
				if restored.Keeper.Err() == nil {
					t.Error("the problem has gone by itself")
				}
				n.Must(restored.Publish(ctx, key, file("older")))
				if !holds(ctx, reader, key, "older") || restored.Keeper.Err() != nil {
					t.Errorf("a publish has not settled it: %v", restored.Keeper.Err())
				}
			})
		})
	}
}

func TestAPublishSupersedesARecordThatHasExpired(t *testing.T) {
	run(t, func(t *testing.T, n *testnet.Net, restored, lost *repo) {
		ctx, key := t.Context(), restored.Keeper.Self
		n.Must(lost.Publish(ctx, key, file("lost"), namesys.PublishWithEOL(time.Now().Add(lifetime)), namesys.PublishWithSequence(7)))
		time.Sleep(2 * lifetime)
		n.Must(restored.Publish(ctx, key, file("now")))
		if !holds(ctx, n.Members[2].DHT, key, "now") {
			t.Error("the name has not changed")
		}
	})
}
