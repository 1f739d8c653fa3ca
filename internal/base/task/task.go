// Package task runs the goroutines of one part of a node, and ends them with it.
package task

import (
	"context"
	"sync"
)

// A Group is safe for concurrent use.
type Group struct {
	// Context ends when the group is closed.
	context.Context
	cancel context.CancelFunc

	mu   sync.Mutex // orders Go and Close
	work sync.WaitGroup
}

// NewGroup returns an open group.
func NewGroup() *Group {
	g := new(Group)
	g.Context, g.cancel = context.WithCancel(context.Background())
	return g
}

// Go runs fn in the background, unless the group is closed, and reports whether.
func (g *Group) Go(fn func()) bool {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.Err() != nil {
		return false
	}
	g.work.Go(fn)
	return true
}

// Close ends the context, and waits for the goroutines.
func (g *Group) Close() {
	g.mu.Lock()
	g.cancel()
	g.mu.Unlock()
	g.work.Wait()
}
