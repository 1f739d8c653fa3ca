package byzskip

import (
	"fmt"
	"time"

	"github.com/skipstone-net/skipstone/internal/base/clock"
)

// This file is for a node whose time is wrong while the authority cannot set it: its
// machine has slept, or its clock was set while the node was not running.

const (
	// clockJump is the correction of the clock that the core's timers cannot absorb.
	clockJump = 5 * time.Second
	// maxPersuasion is how far neighbours can move our time on their word alone. It
	// is the margin that the authority leaves before it gives a key to another.
	maxPersuasion = 10 * time.Minute
)

// clockErr says that most neighbours agree on another time than ours.
func (n *Node) clockErr() error {
	ahead, share := n.driver.Disagreement()
	if share <= 0.5 {
		return nil
	}
	side := "behind"
	if ahead < 0 {
		side = "ahead of"
	}
	return fmt.Errorf("this member's clock is %v %s that of most of its neighbours, who drop requests that are 30s out: "+
		"set this machine's clock, or have the authority started", ahead.Abs().Round(time.Second), side)
}

// followNeighbours takes over the time on which more than two thirds of the neighbours
// agree. Since they may be lying, it has to be this machine's own time, unless the
// authority has not answered since the start and the step is small.
func (n *Node) followNeighbours() {
	ahead, share := n.driver.Disagreement()
	if table, _ := n.Table(); 3*share <= 2 || len(table.Neighbours()) < 2 {
		return
	}
	offset := n.Now().Add(ahead).Sub(clock.Of(n.Host()).Round(0))
	moved := (offset - n.member.GivenOffset()).Abs()
	unchecked := n.member.Standing().CheckedIn.IsZero()
	if offset.Abs() <= clockJump || moved <= clockJump || unchecked && moved <= maxPersuasion {
		log.Warnw("the authority cannot be reached, so the time is taken from the neighbours", "step", ahead)
		n.driver.Restart(offset, n.Credential().Contacts)
	}
}
