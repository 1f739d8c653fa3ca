package byzskip

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"path/filepath"
	"time"

	"github.com/libp2p/go-libp2p/core/network"

	"github.com/skipstone-net/skipstone/authority/cert"
	"github.com/skipstone-net/skipstone/internal/base/atomicfile"
	"github.com/skipstone-net/skipstone/internal/base/clock"
	"github.com/skipstone-net/skipstone/internal/protocol/fence"
	"github.com/skipstone-net/skipstone/internal/protocol/member"
)

// This file has the node obey its network's policy, and keep it.

const (
	// policyFile outlasts the credential, which leaving removes, a join replaces, and the
	// first release saves without the policy.
	policyFile    = "policy.json"
	policyVersion = 1
	// catchUpTimeout is how long a fence holds streams at the start, at most.
	catchUpTimeout = 3 * time.Second
	// reportSpacing, times the members, is the longest [Node.reportDelay].
	reportSpacing = 20 * time.Millisecond
)

// Fence returns a resource manager, with the given one's limits, for the host of a [Node].
// While the node's network is private, the host then serves and calls only peers with a live
// certificate, by any protocol, and hangs up on those whose certificate ends. Until the host
// has a node, it can do nothing but [authority.Join].
//
// Without a fence a node checks certificates only on its own protocols, and its authority
// lists it as one that does not keep strangers out.
func Fence(limits network.ResourceManager) network.ResourceManager { return fence.New(limits) }

func (n *Node) postSentry() {
	f := fence.Of(n.Host())
	if f == nil {
		return
	}
	caughtUp := make(chan struct{})
	n.work.Go(func() {
		defer close(caughtUp)
		n.catchUp()
	})
	n.work.Go(f.Post(n.ctx, fence.Node{Book: n.driver.Book, CaughtUp: caughtUp, Dismissed: func() bool {
		n.mu.Lock()
		defer n.mu.Unlock()
		return n.standing.left || n.standing.refused
	}}).Keep)
}

// catchUp waits for the first check-in. It hears the neighbours out too, since the authority
// may be down, or have been restored.
func (n *Node) catchUp() {
	ctx, cancel := context.WithTimeout(n.ctx, catchUpTimeout)
	defer cancel()
	clock.SleepOr(ctx, catchUpTimeout, n.asked)
	clock.SleepOr(ctx, catchUpTimeout, n.joined)
	for n.driver.Behind() && clock.Sleep(ctx, 10*time.Millisecond) {
	}
}

// followPolicy saves a new policy, and lets the authority know.
func (n *Node) followPolicy() {
	for clock.Await(n.ctx, n.policyChanged) {
		n.saveOrLog()
		time.AfterFunc(n.reportDelay(), n.checkInSoon)
	}
}

// reportDelay spreads the check-ins of nodes that hear the same news at once.
func (n *Node) reportDelay() time.Duration {
	return rand.N(time.Duration(1+n.driver.Roster().Len()) * reportSpacing)
}

type savedPolicy struct {
	Version int
	Policy  []byte
}

func (n *Node) policyPath() string { return filepath.Join(filepath.Dir(n.credentialFile), policyFile) }

// withSavedPolicy returns the credential with the newer of its own policy and the saved one.
func (n *Node) withSavedPolicy(c member.Credential) (member.Credential, error) {
	if n.credentialFile == "" {
		return c, nil
	}
	saved, err := atomicfile.LoadJSON[savedPolicy](n.policyPath(), policyVersion)
	if err == nil {
		n.savedPolicy, err = c.Charter.OpenPolicy(saved.Policy)
	}
	if err != nil && !errors.Is(err, cert.ErrForeign) { // which is of a network that the node has left
		return c, fmt.Errorf("cannot tell whether the network is private: %w; restore %s from a backup, "+
			"or move it away and join again with the same invitation", err, n.policyPath())
	}
	if n.savedPolicy.Newer(c.Policy) {
		c.Policy = n.savedPolicy
	}
	return c, nil
}

// savePolicy needs n.saving held.
func (n *Node) savePolicy() error {
	policy := n.driver.Policy()
	if n.credentialFile == "" || !policy.Newer(n.savedPolicy) {
		return nil
	}
	err := atomicfile.SaveJSON(n.policyPath(), savedPolicy{policyVersion, policy.Bytes()})
	if err == nil {
		n.savedPolicy = policy
	}
	return err
}
