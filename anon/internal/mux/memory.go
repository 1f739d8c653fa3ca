package mux

import (
	"errors"
	"math"
	"sync"

	"github.com/libp2p/go-yamux/v5"
)

// A stream's first window comes with its seat. These are what windows may grow by, at one
// server and in one session.
const (
	serverGrowth  = 128 << 20
	sessionGrowth = 20 << 20
)

// A budget is memory that may be promised to senders. It is safe for concurrent use.
type budget struct {
	parent *budget

	mu   sync.Mutex
	left int
}

// take gives memory back if size is negative.
func (b *budget) take(size int) bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	if size > b.left || b.parent != nil && !b.parent.take(size) {
		return false
	}
	b.left -= size
	return true
}

// forSession returns what makes the memory manager of each of a session's streams.
func (b *budget) forSession() func() (yamux.MemoryManager, error) {
	session := &budget{parent: b, left: sessionGrowth}
	return func() (yamux.MemoryManager, error) { return &span{budget: session}, nil }
}

type span struct {
	budget *budget

	mu    sync.Mutex
	taken int
}

func (s *span) ReserveMemory(size int, priority uint8) error {
	if priority == math.MaxUint8 { // a first window, and refusing that would end the session
		return nil
	} else if !s.budget.take(size) {
		return errors.New("the memory for larger windows is used up")
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.taken += size
	return nil
}

func (s *span) ReleaseMemory(size int) {
	s.mu.Lock()
	defer s.mu.Unlock()
	size = min(size, s.taken)
	s.taken -= size
	s.budget.take(-size)
}

func (s *span) Done() { s.ReleaseMemory(sessionGrowth) }
