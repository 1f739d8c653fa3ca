package fence

import (
	"cmp"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipstone-net/skipstone/internal/base/clock"
)

// This file ends what was let through earlier: before the network was private, or while
// the peer's certificate was live.

const (
	sweepInterval = time.Second
	// handOverTime is how long one that has left keeps a connection on which it brings records.
	handOverTime = 20 * time.Second
)

// Keep runs until the checker's context ends.
func (c *Checker) Keep() {
	for running := true; running; {
		running = clock.Sleep(c.ctx, sweepInterval)
		if !c.node.Trust().Policy().Private() {
			continue
		}
		for _, id := range c.network().Peers() {
			c.sweep(id)
		}
	}
}

func (c *Checker) sweep(id peer.ID) {
	switch {
	case !c.serving():
		c.reset(id, c.calling)
	case id == c.node.Trust().Charter().Authority():
		c.reset(id, func(use) bool { return false })
	case c.member(id):
		c.startAfresh(id)
	default:
		c.expel(id)
	}
}

// streams returns those with a peer that take a certificate.
func (c *Checker) streams(id peer.ID) (streams []network.Stream) {
	for _, conn := range c.network().ConnsToPeer(id) {
		streams = append(streams, conn.GetStreams()...)
	}
	// One that has no protocol yet has still to pass the fence.
	return slices.DeleteFunc(streams, func(stream network.Stream) bool { return stream.Protocol() == "" || c.public(useOf(stream)) })
}

// reset reports whether it has spared any stream.
func (c *Checker) reset(id peer.ID, spare func(use) bool) (spared bool) {
	for _, stream := range c.streams(id) {
		if spare(useOf(stream)) {
			spared = true
		} else {
			_ = stream.Reset()
		}
	}
	return spared
}

// startAfresh hangs up on a member that we had refused. Bitswap gives a peer up after three
// refusals, and only a new connection has it try again.
func (c *Checker) startAfresh(id peer.ID) {
	var spurned bool
	c.with(id, func(v *visitor) { spurned, v.spurned = v.spurned, false })
	if spurned {
		c.hangUp(id)
	}
}

// expel deals with a peer of which we hold no live certificate. A stranger that has nothing
// open stays connected, as it may be joining.
func (c *Checker) expel(id peer.ID) {
	engaged := slices.ContainsFunc(c.streams(id), func(stream network.Stream) bool { return !useOf(stream).inquiry() })
	var v visitor
	c.with(id, func(known *visitor) {
		if !engaged && known.certificate == nil {
			known.since = time.Time{}
		} else if known.since.IsZero() {
			known.since = time.Now()
		}
		v = *known
	})
	if v.since.IsZero() {
		return
	}
	last := cmp.Or(v.certificate, c.node.Certificate(id))
	if last != nil && c.node.Ended(last) {
		left := !c.node.Trust().Revoked(id)
		if c.reset(id, func(u use) bool { return left && u.handOver() }) && time.Since(v.since) < handOverTime {
			return
		}
	} else if v.retry.Before(v.since) {
		// It may have renewed, or be a member that we have had no reason to check yet.
		c.inquire(id)
		if time.Since(v.since) <= askTimeout {
			return
		}
	}
	log.Infow("hanging up on a peer without a live certificate", "peer", id)
	c.hangUp(id)
	c.with(id, func(v *visitor) { v.certificate, v.since = nil, time.Time{} })
}
