package anon

import (
	"errors"
	"io"
	"sync"
	"time"

	"github.com/libp2p/go-yamux/v5"
)

// Streams over a circuit are yamux, whose windows are the end-to-end flow control.

const (
	maxStreams = 256     // on one circuit, or one session with a hidden service
	maxWindow  = 4 << 20 // bytes in flight on one stream
	// The windows of all circuits that end at a relay, and of each, add up to at
	// most these. A stream starts with 256 KiB.
	relayMemory   = 512 << 20
	sessionMemory = 80 << 20
)

func muxConfig() *yamux.Config {
	c := yamux.DefaultConfig()
	c.AcceptBacklog, c.MaxIncomingStreams, c.MaxStreamWindowSize = maxStreams, maxStreams, maxWindow
	c.KeepAliveInterval, c.MeasureRTTInterval, c.ConnectionWriteTimeout = 30*time.Second, time.Minute, 30*time.Second
	c.LogOutput, c.ReadBufSize = io.Discard, 0 // cells are buffered already
	c.MaxMessageSize = 60000                   // fills one batch of cells
	return c
}

// A budget is memory that may be promised to senders. It is safe for concurrent use.
type budget struct {
	parent *budget

	mu   sync.Mutex
	left int
}

// take refuses to leave less than reserve. A negative size gives memory back.
func (b *budget) take(size, reserve int) bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	if size > 0 && b.left-size < reserve || b.parent != nil && !b.parent.take(size, 4*reserve) {
		return false
	}
	b.left -= size
	return true
}

// forSession returns what makes the memory manager of each of a session's streams.
func (b *budget) forSession() func() (yamux.MemoryManager, error) {
	session := &budget{parent: b, left: sessionMemory}
	return func() (yamux.MemoryManager, error) { return &span{budget: session}, nil }
}

type span struct {
	budget *budget

	mu    sync.Mutex
	taken int
}

func (s *span) ReserveMemory(size int, priority uint8) error {
	reserve := sessionMemory * 3 / 4 // growing a window must not keep new streams out
	if priority == 255 {
		reserve = 0
	}
	if !s.budget.take(size, reserve) {
		return errors.New("the relay's memory for circuits is used up")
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
	s.budget.take(-size, 0)
}

func (s *span) Done() { s.ReleaseMemory(sessionMemory) }
