package cases

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/ipfs/go-cid"
	"github.com/multiformats/go-multihash"

	"github.com/skipstone-net/skipstone/byzskip"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
)

// patience is how long one find, or the wait for the next multicast, may take.
const patience = 20 * time.Second

// tried is how many providers Kubo tries, among which the true one has to be.
const tried = 10

func blockOf(publisher *cert.Certificate) cid.Cid {
	sum, _ := multihash.Sum([]byte(publisher.Peer), multihash.SHA2_256, -1) // fails only for an unknown hash
	return cid.NewCidV1(cid.Raw, sum)
}

// provide leaves a failure to show in the finds.
func (m *participant) provide(ctx context.Context) error {
	if began := time.Now(); m.Faulty == nil && m.DHT.Provide(ctx, blockOf(m.Certificate()), true) == nil {
		m.Time("provide", began)
	}
	return m.Meet(ctx, "provided")
}

// find looks for each publisher's block, a few at once.
func (m *participant) find(ctx context.Context, publishers []*cert.Certificate) (s score) {
	if m.Faulty != nil {
		return s
	}
	var mu sync.Mutex
	for batch := range slices.Chunk(publishers, 8) {
		var finds sync.WaitGroup
		for _, publisher := range batch {
			finds.Go(func() {
				ctx, cancel := context.WithTimeout(ctx, patience)
				defer cancel()
				began := time.Now()
				found := false
				for provider := range m.DHT.FindProvidersAsync(ctx, blockOf(publisher), tried) {
					found = provider.ID == publisher.Peer
					if found {
						break
					}
				}
				mu.Lock()
				defer mu.Unlock()
				m.Time("find", began)
				s.add(found)
			})
		}
		finds.Wait()
	}
	return s
}

// provideAndFind has each correct member announce a block, and find all the others'.
func provideAndFind(ctx context.Context, m *participant) error {
	if err := m.provide(ctx); err != nil {
		return err
	}
	return m.judge(ctx, "found", m.find(ctx, m.correct))
}

// churn has a sixth of the members, k-1 at most, crash in each round and come back
// as strangers. Nothing is announced again, and all must still be found.
func churn(ctx context.Context, m *participant) error {
	publishers := m.correct
	err := m.provide(ctx)
	for round := 0; round < m.rounds && err == nil; round++ {
		crashes := min(m.Count/6, m.params.K-1)
		if m.Faulty == nil && (m.Seq+round*crashes)%m.Count < crashes {
			_ = m.Crash()
			m.Member = nil
			if m.join(ctx, nil, "") != nil {
				return fmt.Errorf("cannot join again in round %d", round)
			}
		}
		err = m.callRoll(ctx, fmt.Sprint("members-", round), nil)
		if err == nil {
			err = m.settle(ctx, fmt.Sprint("settled-", round))
		}
		if err == nil {
			err = m.judge(ctx, fmt.Sprint("found-after-round-", round+1), m.find(ctx, publishers))
		}
	}
	return err
}

// multicast has each correct member send to the half of the ring that starts at its
// key. Each must get those messages that are for it, once, and no others.
func multicast(ctx context.Context, m *participant) error {
	ring := slices.SortedFunc(slices.Values(m.all), func(a, b *cert.Certificate) int { return strings.Compare(string(a.Key), string(b.Key)) })
	halfFrom := func(origin *cert.Certificate) byzskip.Range {
		at := slices.IndexFunc(ring, func(c *cert.Certificate) bool { return c.Key == origin.Key })
		return byzskip.Range{Lo: ring[(at+1)%len(ring)].Key, Hi: ring[(at+len(ring)/2)%len(ring)].Key}
	}
	if m.Faulty != nil {
		if err := m.Meet(ctx, "subscribed"); err != nil {
			return err
		}
		return m.judge(ctx, "delivered", score{})
	}
	messages := m.Node.Subscribe("plan")
	defer messages.Close()
	if err := m.Meet(ctx, "subscribed"); err != nil {
		return err
	}
	began := time.Now()
	if err := m.Node.Multicast(ctx, halfFrom(m.Certificate()), "plan", []byte(m.Host.ID())); err != nil {
		return err
	}
	due := slices.DeleteFunc(slices.Clone(m.correct), func(c *cert.Certificate) bool { return !halfFrom(c).Contains(m.Certificate().Key) })
	for s := (score{Tried: len(due)}); ; s.Succeeded++ {
		wait := patience
		if len(due) == 0 {
			m.Time("last-delivery", began)
			wait = time.Second // for any that should not come
		}
		waiting, cancel := context.WithTimeout(ctx, wait)
		msg, err := messages.Next(waiting)
		cancel()
		if err != nil {
			return m.judge(ctx, "delivered", s)
		}
		i := slices.IndexFunc(due, func(c *cert.Certificate) bool { return c.Peer == msg.From.Peer && string(c.Peer) == string(msg.Data) })
		if i < 0 {
			return fmt.Errorf("a message from %s came twice, changed, or to the wrong member", msg.From.Peer)
		}
		due = slices.Delete(due, i, i+1)
	}
}
