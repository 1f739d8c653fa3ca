package overlay

import (
	"context"
	"time"

	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/core"
)

// A Node is a byzskip.Node, for packages that must not import it.
type Node interface {
	Book() *Book
	Self() cert.Contact
	Table() (*core.Table, <-chan struct{})
}

// SleepWhile waits for d, or for a signal from wake, but only while self is the
// node's certificate and addresses. It reports false if ctx ends first.
func SleepWhile(ctx context.Context, n Node, self cert.Contact, d time.Duration, wake <-chan struct{}) bool {
	for due := time.After(d); ; {
		_, changed := n.Table() // which it also does when the node's contact does
		if n.Self() != self {
			return ctx.Err() == nil
		}
		select {
		case <-changed:
			continue
		case <-wake:
		case <-due:
		case <-ctx.Done():
		}
		return ctx.Err() == nil
	}
}
