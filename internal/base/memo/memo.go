// Package memo remembers documents that have been verified, so that a signature is
// checked once however often it is seen.
package memo

import (
	"crypto/sha256"
	"sync"
	"time"

	"github.com/hashicorp/golang-lru/v2/simplelru"
)

// idle is how long a document is kept unused. Under churn, most are never seen again.
const idle = 2 * time.Minute

// A Digest names a document by its bytes.
type Digest = [sha256.Size]byte

// A Cache is safe for concurrent use. It has no goroutine: adding makes room.
type Cache[T any] struct {
	mu      sync.Mutex
	entries *simplelru.LRU[Digest, *entry[T]]
}

type entry[T any] struct {
	doc  *T
	used time.Time
}

// New returns a cache of at most size documents, which must be positive.
func New[T any](size int) *Cache[T] {
	entries, _ := simplelru.NewLRU[Digest, *entry[T]](size, nil)
	return &Cache[T]{entries: entries}
}

// Get returns a document, if it is still there.
func (c *Cache[T]) Get(d Digest) (*T, bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	e, ok := c.entries.Get(d)
	if !ok {
		return nil, false
	}
	e.used = time.Now()
	return e.doc, true
}

// Add remembers a document, and forgets those that have been idle.
func (c *Cache[T]) Add(d Digest, doc *T) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, e, ok := c.entries.GetOldest(); ok && time.Since(e.used) > idle; _, e, ok = c.entries.GetOldest() {
		c.entries.RemoveOldest()
	}
	c.entries.Add(d, &entry[T]{doc, time.Now()})
}
