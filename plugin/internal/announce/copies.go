package announce

import (
	"sync"
	"time"

	"github.com/multiformats/go-multihash"
)

// The keys of copies wait in memory for so long, or until they are so many.
const (
	copiesDelay = 500 * time.Millisecond
	maxCopies   = 4096
)

// copies are the keys of blocks that the node has only because it has read them.
type copies struct {
	storing sync.Map // has those that are being stored, as strings

	mu      sync.Mutex
	allowed bool // while the queue runs, and so will be closed
	keys    []multihash.Multihash
	timer   *time.Timer
}

// StoreCopy runs store, during which [Queue.StartProviding] does not wait for the disk with
// this key. A reader would wait for that at each block. If the node crashes meanwhile,
// the next reprovide announces the copy.
func (q *Queue) StoreCopy(key multihash.Multihash, store func() error) error {
	q.copies.storing.Store(string(key), struct{}{})
	defer q.copies.storing.Delete(string(key))
	return store()
}

// gatherCopy reports whether the key is that of a copy, and is taken care of.
func (q *Queue) gatherCopy(key multihash.Multihash) bool {
	c := &q.copies
	if _, ok := c.storing.Load(string(key)); !ok {
		return false
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if !c.allowed {
		return false
	}
	c.keys = append(c.keys, key)
	switch len(c.keys) {
	case 1:
		c.timer = time.AfterFunc(copiesDelay, q.saveCopies)
	case maxCopies:
		q.saveCopiesLocked()
	}
	return true
}

func (q *Queue) allowCopies(allowed bool) {
	q.copies.mu.Lock()
	defer q.copies.mu.Unlock()
	q.copies.allowed = allowed
	q.saveCopiesLocked()
}

func (q *Queue) saveCopies() {
	q.copies.mu.Lock()
	defer q.copies.mu.Unlock()
	q.saveCopiesLocked()
}

func (q *Queue) saveCopiesLocked() {
	c := &q.copies
	if len(c.keys) == 0 {
		return
	}
	c.timer.Stop()
	if err := q.add(c.keys); err != nil {
		log.Errorw("cannot queue the blocks that have been read", "err", err)
	}
	c.keys = nil
}
