package byzskip

import (
	"context"
	"time"

	"github.com/libp2p/go-libp2p/core/network"

	"github.com/skipstone-net/skipstone/internal/base/clock"
	"github.com/skipstone-net/skipstone/internal/protocol/fence"
)

// This file has the node keep strangers out of a private network.

// catchUpTimeout is how long a fence holds streams at the start, at most.
const catchUpTimeout = 3 * time.Second

// Fence returns a resource manager, with the given one's limits, for the host of a [Node].
// While the node's network is private, the host then serves and calls only peers with a live
// certificate, by any protocol, and hangs up on those whose certificate ends. Until the host
// has a node, it can do nothing but [authority.Join].
//
// Without a fence a node checks certificates only on its own protocols, and its authority
// lists it as one that does not keep strangers out.
func Fence(limits network.ResourceManager) network.ResourceManager { return fence.New(limits) }

func (n *Node) guardHost() {
	f := fence.Of(n.Host())
	if f == nil {
		return
	}
	caughtUp := make(chan struct{})
	n.work.Go(func() {
		defer close(caughtUp)
		n.catchUp()
	})
	dismissed := func() bool {
		standing := n.member.Standing()
		return standing.Left || standing.Refused
	}
	checker := f.Attach(n.work, fence.Config{Host: n.Host(), Node: n.driver.Book, CaughtUp: caughtUp, Dismissed: dismissed})
	n.work.Go(checker.Keep)
}

// catchUp waits for the first check-in. It hears the neighbours out too, since the authority
// may be down, or have been restored.
func (n *Node) catchUp() {
	ctx, cancel := context.WithTimeout(n.work, catchUpTimeout)
	defer cancel()
	clock.SleepOr(ctx, catchUpTimeout, n.asked)
	clock.SleepOr(ctx, catchUpTimeout, n.joined)
	for n.driver.Behind() && clock.Sleep(ctx, 10*time.Millisecond) {
	}
}
