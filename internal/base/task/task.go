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
func NewGroup() *Group { return Within(context.Background()) }

// Within returns a group whose context also ends with the parent.
func Within(parent context.Context) *Group {
	g := new(Group)
	g.Context, g.cancel = context.WithCancel(parent)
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

// Stop ends the context, after which the group starts nothing more.
func (g *Group) Stop() {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.cancel()
}

// Close is [Group.Stop], and waits for the goroutines.
func (g *Group) Close() {
	g.Stop()
	g.work.Wait()
}
