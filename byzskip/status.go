package byzskip

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/skipstone-net/skipstone/authority/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/core"
	"github.com/skipstone-net/skipstone/internal/protocol/member"
)

// Status is a node's health.
type Status struct {
	// Err is why requests cannot succeed now, or nil.
	Err error
	// Joining says that a join is under way: the first, or the one that follows a
	// correction of the clock.
	Joining bool
	// CheckedIn is when the authority last answered; zero if not since the start.
	CheckedIn time.Time
	// AuthorityErr is why the last check-in failed, or nil.
	AuthorityErr error
	// ClockErr says that most neighbours agree on another time than the node's, or is nil.
	ClockErr error
	// Listed is how many members the authority's roster lists: all with a live certificate, whether
	// or not they run. With none, only other members' word shows who owns a key.
	Listed int
	// Conflicts are the first 16 keys for which two live certificates have been seen.
	Conflicts []core.Conflict
	// Duplicate is where another node that runs with this identity listens, or nil. Others
	// then reach only one of the two. It is the authority that finds this out.
	Duplicate *cert.Addresses
	// Fork is the first that has been seen in the amendments, or nil. The node stays on its own side.
	Fork *cert.Fork
}

// Status returns the node's health.
func (n *Node) Status() Status {
	view, state, standing, credential := n.driver.View(), n.member.Trust(), n.member.Standing(), n.Credential()
	s := Status{
		Joining:      view.Rejoining,
		CheckedIn:    standing.CheckedIn,
		AuthorityErr: standing.Err,
		ClockErr:     n.clockErr(),
		Listed:       state.Roster().Len(),
		Conflicts:    n.driver.Conflicts(),
		Duplicate:    credential.Duplicate,
		Fork:         state.Fork(),
	}
	select {
	case <-n.joined:
	default:
		s.Joining = true
	}
	switch self := n.Self(); {
	case n.work.Err() != nil:
		s.Err = ErrClosed
	case standing.Left:
		s.Err = fmt.Errorf("%w: join again with a new invitation", ErrLeft)
	case errors.Is(s.AuthorityErr, member.ErrNotMember), errors.Is(s.AuthorityErr, member.ErrMoved):
		s.Err = s.AuthorityErr
	case s.Joining:
	case self.Expired(n.Now()):
		s.Err = fmt.Errorf("%w: this member's certificate expired at %s, unless this machine's clock is wrong; "+
			"it is renewed as soon as the authority answers", ErrIsolated, self.Expires.UTC().Format(time.RFC3339))
	case len(view.Table.Neighbours()) == 0 && (self.Client || len(credential.Contacts) > 0):
		s.Err = fmt.Errorf("%w: check this machine's network, and that others are running; the node keeps trying", ErrIsolated)
	}
	return s
}

// Wait returns once the node is not [Status.Joining], with its [Status.Err].
func (n *Node) Wait(ctx context.Context) error {
	for progress := (<-chan struct{})(n.joined); ; {
		select {
		case <-progress:
		case <-n.work.Done():
			return ErrClosed
		case <-ctx.Done():
			return ctx.Err()
		}
		_, progress = n.Table()
		if s := n.Status(); !s.Joining || s.Err != nil {
			return s.Err
		}
	}
}
