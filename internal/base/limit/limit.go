// Package limit bounds what each peer can make us do. All of it is safe for
// concurrent use.
package limit

import (
	"sync"

	lru "github.com/hashicorp/golang-lru/v2"
	"github.com/libp2p/go-libp2p/core/peer"
	"golang.org/x/time/rate"
)

// Rates is a token bucket for each of the 4,096 latest keys.
type Rates[K comparable] struct {
	perSecond rate.Limit
	burst     int
	buckets   *lru.Cache[K, *rate.Limiter]
}

// NewRates returns buckets that start full.
func NewRates[K comparable](perSecond float64, burst int) *Rates[K] {
	buckets, _ := lru.New[K, *rate.Limiter](4096) // fails only for a size below 1
	return &Rates[K]{rate.Limit(perSecond), burst, buckets}
}

// For returns a key's bucket.
func (r *Rates[K]) For(key K) *rate.Limiter {
	bucket, ok := r.buckets.Get(key)
	if !ok {
		bucket = rate.NewLimiter(r.perSecond, r.burst)
		if first, raced, _ := r.buckets.PeekOrAdd(key, bucket); raced {
			return first
		}
	}
	return bucket
}

// A Quota bounds work in progress, for each peer and in all. A bound of zero is
// no bound.
type Quota struct {
	PerPeer, Total int
	// Crowded takes the place of PerPeer once half of Total is in use.
	Crowded int

	mu    sync.Mutex
	held  map[peer.ID]int
	total int
}

// Take reports whether there is room for one more. If so, call Release after.
func (q *Quota) Take(id peer.ID) bool {
	q.mu.Lock()
	defer q.mu.Unlock()
	full := q.Total > 0 && q.total >= q.Total
	greedy := q.PerPeer > 0 && q.held[id] >= q.PerPeer
	crowding := q.Crowded > 0 && 2*q.total >= q.Total && q.held[id] >= q.Crowded
	if full || greedy || crowding {
		return false
	}
	if q.held == nil {
		q.held = map[peer.ID]int{}
	}
	q.held[id]++
	q.total++
	return true
}

// Release undoes one Take.
func (q *Quota) Release(id peer.ID) {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.total--
	q.held[id]--
	if q.held[id] == 0 {
		delete(q.held, id)
	}
}
