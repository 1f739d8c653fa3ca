package announce

import (
	"context"
	"encoding/json"
	"errors"
	"time"

	"github.com/ipfs/boxo/provider"
	"github.com/ipfs/go-datastore"
	"github.com/multiformats/go-multihash"

	"github.com/skipstone-net/skipstone/internal/base/clock"
)

var lastRoundKey = datastore.RawKey("/skipstone/v1/announce/round")

// identityRest keeps addresses that flap from announcing everything each time.
const identityRest = 10 * time.Minute

// A round is one queueing of all keys.
type round struct {
	Started  time.Time
	Identity string
}

// SetKeyProvider sets the list of all that is to stay announced.
func (q *Queue) SetKeyProvider(keys provider.KeyChanFunc) {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.keys = keys
}

// Stat returns what `ipfs provide stat` shows.
func (q *Queue) Stat() (provider.ReproviderStats, error) {
	q.mu.Lock()
	defer q.mu.Unlock()
	return q.stats, nil
}

func (q *Queue) keepReproviding(ctx context.Context, interval time.Duration) {
	for {
		var last round
		if raw, err := q.ds.Get(ctx, lastRoundKey); err == nil {
			_ = json.Unmarshal(raw, &last) // a round that cannot be read is overdue
		}
		age := time.Since(last.Started)
		if age < 0 || age >= interval || last.Identity != q.identity() {
			began := time.Now()
			if err := q.Reprovide(ctx); err != nil && ctx.Err() == nil {
				log.Errorw("cannot list the blocks to announce again", "err", err)
			}
			age = time.Since(began)
		}
		if !clock.Sleep(ctx, min(interval-age, identityRest)) {
			return
		}
	}
}

// Reprovide queues all of the key provider's keys.
func (q *Queue) Reprovide(ctx context.Context) error {
	q.mu.Lock()
	list, identity := q.keys, q.identity
	q.noRoom = 0
	q.mu.Unlock()
	if list == nil || identity == nil {
		return errors.New("announcing has not started")
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	this := round{time.Now(), identity()}
	cids, err := list(ctx)
	if err != nil {
		return err
	}
	var batch []multihash.Multihash
	var total uint64
	for c := range cids {
		total++
		batch = append(batch, c.Hash())
		if len(batch) == batchSize {
			if err := q.add(batch); err != nil {
				return err
			}
			batch = nil
		}
	}
	raw, err := json.Marshal(this)
	if err := errors.Join(err, ctx.Err(), q.add(batch)); err != nil {
		return err
	}

	q.mu.Lock()
	s, took := &q.stats, time.Since(this.Started)
	s.TotalReprovides += total
	s.LastReprovideBatchSize, s.LastReprovideDuration, s.LastRun = total, took, this.Started
	s.AvgReprovideDuration = took / time.Duration(max(1, total))
	q.mu.Unlock()
	return q.ds.Put(ctx, lastRoundKey, raw)
}
