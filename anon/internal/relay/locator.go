package relay

import (
	"context"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"
	"github.com/libp2p/go-libp2p/core/network"
	"golang.org/x/time/rate"

	"github.com/skipstone-net/skipstone/internal/base/metrics"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/pathing"
)

const locatedFor = 10 * time.Minute

// A Locator finds the members around a slot while giving away as little as it can:
// a lookup tells everyone on its way that we seek that slot.
type Locator struct {
	common
	located *lru.Cache[cert.Key, location]
	lookups *rate.Limiter
}

type location struct {
	owners []*cert.Certificate
	at     time.Time
}

func newLocator(m common) *Locator {
	located, _ := lru.New[cert.Key, location](2048) // fails only for a size below 1
	return &Locator{m, located, rate.NewLimiter(50, 200)}
}

// known answers from the table, or with a listed holder whose connection shows that it runs.
func (l *Locator) known(key cert.Key) []*cert.Certificate {
	table, _ := l.overlay.Table()
	if owners := pathing.Known(table, key); owners != nil {
		return owners
	}
	for _, m := range l.view.Roster().Around(key, 2) {
		if m.Key == key && l.overlay.Host().Network().Connectedness(m.Peer) == network.Connected {
			return []*cert.Certificate{m}
		}
	}
	return nil
}

// Owners makes a lookup only if it has to, and answers with nil if it cannot tell.
func (l *Locator) Owners(ctx context.Context, key cert.Key) []*cert.Certificate {
	if owners := l.known(key); owners != nil {
		return owners
	}
	if known, ok := l.located.Get(key); ok && time.Since(known.at) < locatedFor {
		return known.owners
	}
	return l.LookUp(ctx, key)
}

// LookUp hides the lookup among others for random slots, whose results it keeps too.
// The certificates may have only a key and a peer.
func (l *Locator) LookUp(ctx context.Context, key cert.Key) []*cert.Certificate {
	defer metrics.CircuitStep("lookup")()
	if !l.lookups.Allow() { // anyone's circuit can use these up, and must not hold up the others
		if listed := l.view.Roster().HeardAround(key, l.view.Charter().K); len(listed) > 0 {
			return listed
		} else if l.lookups.Wait(ctx) != nil {
			return nil
		}
	}
	found := make(chan []*cert.Certificate, 1)
	known := func(slot cert.Key) bool { return l.known(slot) != nil }
	for _, slot := range pathing.Cover(pathing.Random, l.view.Slots(), key, known) {
		l.work.Go(func() {
			result, err := l.overlay.Lookup(l.work, slot)
			if err == nil {
				l.located.Add(slot, location{result.Owners, time.Now()})
			}
			if slot == key {
				found <- result.Owners
			}
		})
	}
	select {
	case owners := <-found:
		return owners
	case <-ctx.Done():
	case <-l.work.Done():
	}
	return nil
}
