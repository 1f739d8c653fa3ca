package announce

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/ipfs/boxo/provider"
	"github.com/ipfs/go-datastore"
	"github.com/multiformats/go-multihash"

	"github.com/skipstone-net/skipstone/internal/base/clock"
	"github.com/skipstone-net/skipstone/internal/base/task"
)

var lastRoundKey = datastore.RawKey("/skipstone/v1/announce/round")

var errNotStarted = errors.New("announcing has not started")

const (
	// roundVersion is 0 in the rounds of edbd4f4 and 46913b8, whose announcements no owner takes any more.
	roundVersion = 1
	// roundBatch is how many keys the router gets at a time. New blocks wait for no more than those.
	roundBatch = 2 * pageKeys
	// identityPoll is how often the identity is looked at.
	identityPoll = 10 * time.Minute
)

// A lastRound is stored once the router has had all keys.
type lastRound struct {
	Version  int
	Started  time.Time
	Identity string
}

// A round is one giving of all keys to the router. They are not queued, so after a crash it begins again.
type round struct {
	started time.Time
	// removals is the queue's count when the round began. Once that has grown, a listed block may be gone.
	removals uint64

	// These are under the announcer's mutex.
	done, expected int
	err            error
}

// SetKeyProvider sets the list of all that is to stay announced.
func (q *Queue) SetKeyProvider(keys provider.KeyChanFunc) { q.keys.Store(&keys) }

// Stat returns what `ipfs provide stat` shows.
func (q *Queue) Stat() (provider.ReproviderStats, error) {
	a := q.running.Load()
	if a == nil {
		return provider.ReproviderStats{}, nil
	}
	a.mu.Lock()
	defer a.mu.Unlock()
	return a.stats, nil
}

// Reprovide announces all of the key provider's keys again. The work goes on if it fails or ctx ends.
func (q *Queue) Reprovide(ctx context.Context) error {
	a := q.running.Load()
	if a == nil {
		return errNotStarted
	}
	asked := time.Now()
	clock.Nudge(a.asked)
	for clock.Sleep(ctx, firstWait) {
		stats, _ := q.Stat()
		switch err := a.roundErr(); {
		case !stats.LastRun.Before(asked):
			return nil
		case a.work.Err() != nil:
			return errors.New("announcing has stopped")
		case err != nil:
			return fmt.Errorf("%w (it will be retried: see `ipfs skipstone status`)", err)
		}
	}
	return ctx.Err()
}

func (a *announcer) roundErr() error {
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.round == nil {
		return nil
	}
	return a.round.err
}

// lastRound reports false if there has been none that still counts.
func (a *announcer) lastRound(ctx context.Context) (last lastRound, valid bool) {
	raw, err := a.queue.ds.Get(ctx, lastRoundKey)
	valid = err == nil && json.Unmarshal(raw, &last) == nil && last.Version == roundVersion && last.Identity == a.Identity()
	return last, valid
}

// untilRound returns how long it is until one may be due.
func (a *announcer) untilRound(ctx context.Context) time.Duration {
	last, valid := a.lastRound(ctx)
	age := time.Since(last.Started)
	switch {
	case !valid:
		return 0
	case a.Interval == 0:
		return identityPoll
	case age < 0:
		return 0
	}
	return min(a.Interval-age, identityPoll)
}

func (a *announcer) keepReproviding(ctx context.Context) {
	for ctx.Err() == nil {
		if wait := a.untilRound(ctx); wait > 0 {
			select {
			case <-a.asked:
			case <-time.After(wait):
				continue
			case <-ctx.Done():
				return
			}
		}
		a.persist(ctx, func() error { return a.reprovide(ctx) })
		a.setRound(nil)
	}
}

func (a *announcer) setRound(r *round) {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.round = r
}

// persist tries a step of the round until it succeeds or ctx ends.
func (a *announcer) persist(ctx context.Context, step func() error) {
	retry := task.Backoff(minRetry, maxRetry)
	for first := true; ; first = false {
		err := step()
		a.mu.Lock()
		a.round.err = err
		a.mu.Unlock()
		if err == nil || ctx.Err() != nil {
			return
		}
		if first {
			log.Errorw("cannot announce the blocks again yet, and will retry", "err", err)
		}
		clock.Sleep(ctx, retry.NextBackOff())
	}
}

func (a *announcer) reprovide(ctx context.Context) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	r := &round{started: time.Now(), removals: a.queue.awaitChanges()}
	this := lastRound{roundVersion, r.started, a.Identity()}
	_, again := a.lastRound(ctx)
	if again {
		r.expected = a.Router.Announcements().Blocks
	}
	a.setRound(r)
	keys := a.queue.keys.Load()
	if keys == nil {
		return errNotStarted
	}

	err := batches(ctx, a.Roots, func(roots []multihash.Multihash) { a.giveAgain(ctx, r, a.queue.roots, roots) })
	if err != nil {
		return err
	}
	err = batches(ctx, *keys, func(batch []multihash.Multihash) {
		listed := len(batch)
		if !again && r.done == 0 && listed == roundBatch {
			a.work.Go(func() { a.count(ctx, r, *keys) })
		}
		a.giveAgain(ctx, r, a.queue.blocks, batch)
		a.mu.Lock()
		defer a.mu.Unlock()
		r.done += listed
	})
	if err != nil {
		return err
	}
	return a.finish(ctx, r, this)
}

// count lists the keys a second time, for a long round that has no earlier one to tell its length by.
func (a *announcer) count(ctx context.Context, r *round, keys provider.KeyChanFunc) {
	total := 0
	if batches(ctx, keys, func(batch []multihash.Multihash) { total += len(batch) }) == nil {
		a.mu.Lock()
		defer a.mu.Unlock()
		r.expected = total
	}
}

func (a *announcer) giveAgain(ctx context.Context, r *round, kind *lane, keys []multihash.Multihash) {
	q := a.queue
	keys = slices.DeleteFunc(keys, func(key multihash.Multihash) bool { return inline(key) || q.hidden(key) })
	a.persist(ctx, func() error {
		return a.inTurn(ctx, func() (err error) {
			offered := keys
			// Only the list of all blocks is read from the blocks themselves. A pin outlasts its block.
			if kind == q.roots || a.Strategy.Name != "all" || q.removals.Load() != r.removals {
				offered, _, err = q.sift(ctx, keys)
			}
			if err == nil {
				_, err = a.give(ctx, kind, offered)
			}
			return err
		})
	})
	clock.Nudge(q.added)
}

func (a *announcer) finish(ctx context.Context, r *round, this lastRound) error {
	raw, err := json.Marshal(this)
	if err != nil {
		return err
	}
	a.persist(ctx, func() error { return a.queue.ds.Put(ctx, lastRoundKey, raw) })
	a.mu.Lock()
	defer a.mu.Unlock()
	s, took := &a.stats, time.Since(r.started)
	s.TotalReprovides += uint64(r.done)
	s.LastReprovideBatchSize, s.LastReprovideDuration, s.LastRun = uint64(r.done), took, r.started
	s.AvgReprovideDuration = took / time.Duration(max(1, r.done))
	return nil
}

// batches calls fn with all of a list's keys, a batch at a time.
func batches(ctx context.Context, list provider.KeyChanFunc, fn func([]multihash.Multihash)) error {
	cids, err := list(ctx)
	if err != nil {
		return fmt.Errorf("cannot list the blocks: %w", err)
	}
	var batch []multihash.Multihash
	for c := range cids {
		batch = append(batch, c.Hash())
		if len(batch) == roundBatch {
			fn(batch)
			batch = nil
		}
	}
	if len(batch) > 0 {
		fn(batch)
	}
	return ctx.Err()
}
