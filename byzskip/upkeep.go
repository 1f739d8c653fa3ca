package byzskip

import (
	"bytes"
	"context"
	"errors"
	"math/rand/v2"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/event"
	"github.com/libp2p/go-libp2p/core/network"
	"google.golang.org/protobuf/types/known/emptypb"

	"github.com/skipstone-net/skipstone/internal/base/clock"
	"github.com/skipstone-net/skipstone/internal/base/frame"
	"github.com/skipstone-net/skipstone/internal/base/task"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/core"
	"github.com/skipstone-net/skipstone/internal/protocol/member"
	"github.com/skipstone-net/skipstone/internal/protocol/trust"
)

// This file keeps the membership in good standing: it decides when to check in with the
// authority, and when to save what a restart needs.

const (
	minRetry  = time.Second
	maxRetry  = time.Minute
	saveDelay = time.Second

	// authorityTag keeps the connection on which the authority gives notice. It cannot dial a client.
	authorityTag = "skipstone-authority"
)

// Credential returns what the node would start again from.
func (n *Node) Credential() *Credential { return n.member.Credential() }

// Rejoined takes over from a credential that [authority.Join] has given this peer while
// the node runs, such as one with the authority's new address. It fails if the credential
// is for another place or the node has left: close the node, and start one from it.
func (n *Node) Rejoined(c *Credential) error {
	if err := n.member.Rejoined(c); err != nil {
		return err
	}
	n.checkInSoon() // which brings the rest
	return n.member.Save()
}

func (n *Node) introduce(contacts []cert.Contact) {
	n.driver.Do(func(now time.Time, c *core.Node) { c.Introduce(now, cert.Certificates(contacts)) })
}

// checkInSoon is for anything that the authority could mend or should know of.
func (n *Node) checkInSoon() { clock.Nudge(n.checkNow) }

// serveNotice takes the authority's word that it has news.
func (n *Node) serveNotice(s network.Stream) {
	_ = frame.Serve(n.work, s, maxRetry, func(ctx context.Context) error {
		if s.Conn().RemotePeer() != n.Charter().Authority() || ctx.Err() != nil {
			return ErrClosed
		}
		n.checkInSoon()
		return errors.Join(frame.Read(s, 1, &emptypb.Empty{}), frame.Write(s, &emptypb.Empty{}))
	})
}

// followNews saves new amendments and policies, and lets the authority know that we have them.
func (n *Node) followNews(since *trust.State) {
	manager, serving := n.Host().ConnManager(), since.Charter().Authority()
	manager.Protect(serving, authorityTag)
	defer func() { manager.Unprotect(serving, authorityTag) }()
	n.member.Follow(n.work, since, func(before, after *trust.State) {
		forked := after.Fork() != nil && after.Fork() != before.Fork()
		if forked {
			log.Errorw("a peer is on the other side of a fork", "err", after.Fork())
		}
		if !forked && after.Charter() == before.Charter() && after.Policy() == before.Policy() {
			return
		}
		n.member.SaveOrLog()
		wait := n.member.ReportDelay()
		if next := after.Charter().Authority(); next != serving {
			manager.Unprotect(serving, authorityTag)
			manager.Protect(next, authorityTag)
			serving, wait = next, 0
		}
		time.AfterFunc(wait, n.checkInSoon)
	})
}

// keepAsking asks some acquaintances for amendments after each check-in, in case a thief of the
// authority's key has cut our links.
func (n *Node) keepAsking() {
	for clock.Await(n.work, n.askNow) {
		var asking sync.WaitGroup
		for _, known := range n.member.SomeAcquaintances() {
			asking.Go(func() { _ = n.driver.Consult(n.work, known) }) // others are asked next time
		}
		asking.Wait()
	}
}

// keepCheckingIn calls attempted after each try.
func (n *Node) keepCheckingIn(attempted func()) {
	var expiry member.ExpiryWatch
	asked := sync.OnceFunc(func() { close(n.asked) })
	retries := task.Backoff(minRetry, maxRetry)
	for {
		err := n.checkIn()
		if n.work.Err() == nil {
			expiry.Observe(n.Self().Certificate, n.Now(), err)
		}
		attempted()
		if err != nil {
			n.followNeighbours()
		} else if err := n.driver.FetchRoster(n.work, n.Charter().Authority()); err != nil {
			log.Debugw("cannot fetch the roster", "err", err)
		}
		clock.Nudge(n.askNow)
		asked()

		var wait time.Duration
		table, _ := n.Table()
		if err == nil && len(table.Neighbours()) > 0 && n.Credential().Duplicate == nil {
			retries.Reset()
			wait = min(member.CheckInInterval-rand.N(member.CheckInInterval/4), n.Self().RenewalDue().Sub(n.Now()))
		} else {
			wait = retries.NextBackOff()
			if left := n.Self().Expires.Sub(n.Now()); left > 0 {
				wait = min(wait, left/3)
			}
		}
		if !clock.Sleep(n.work, minRetry) || !clock.SleepOr(n.work, wait-minRetry, n.checkNow) {
			return
		}
	}
}

func (n *Node) checkIn() error {
	if err := n.Status().Err; errors.Is(err, ErrLeft) || errors.Is(err, member.ErrMoved) {
		return err
	}
	old, first := n.Credential(), n.member.Standing().CheckedIn.IsZero()
	fresh, err := n.member.CheckIn(n.work, n.Self().Addresses)
	if err != nil {
		log.Infow("cannot check in", "err", err)
		return err
	}
	defer n.save()
	if old.Duplicate != nil && fresh.Duplicate == nil { // others may know us by its addresses
		n.driver.Outdate()
		n.readdress()
	}
	if (fresh.ClockOffset - old.ClockOffset).Abs() > clockJump {
		n.driver.Restart(fresh.ClockOffset, fresh.Contacts)
		return nil
	}
	n.member.SetClock(fresh.ClockOffset)
	n.driver.Learn(fresh.Contacts)
	if !bytes.Equal(fresh.Certificate.Bytes(), old.Certificate.Bytes()) {
		n.driver.Refresh()
	}
	introducers := fresh.Contacts
	if table, _ := n.Table(); !first && !n.lonely(table) {
		introducers = introducers[:min(1, len(introducers))] // enough to find a partition out
	}
	n.introduce(introducers)
	return nil
}

// lonely reports whether the node needs introducers. A member finds all others
// from one, and a client finds none by itself.
func (n *Node) lonely(table *core.Table) bool {
	return len(table.Neighbours()) == 0 || table.Self().Client && len(table.Neighbours()) < n.Charter().K
}

// watch follows the table and the host's addresses.
func (n *Node) watch(checkedIn <-chan struct{}, readdressed event.Subscription) {
	defer readdressed.Close()
	var saveDue <-chan time.Time
	joining, had := true, 0
	for {
		view := n.driver.View()
		alone := len(view.Table.Neighbours()) == 0
		// Saved neighbours may let us in before a dead authority has timed out.
		if joining && !view.Searching && (!alone || checkedIn == nil) {
			joining = false
			close(n.joined)
		}
		if len(view.Table.Neighbours()) < had && n.lonely(view.Table) {
			n.checkInSoon()
		}
		had = len(view.Table.Neighbours())
		select {
		case <-view.Outdated:
			n.noteNeighbours()
			if saveDue == nil {
				saveDue = time.After(saveDelay)
			}
		case <-checkedIn:
			checkedIn = nil
		case <-saveDue:
			saveDue = nil
			n.save()
		case <-readdressed.Out():
			n.readdress()
		case <-n.work.Done():
			return
		}
	}
}

func (n *Node) readdress() {
	changed, err := n.driver.Readdress()
	if err != nil {
		log.Errorw("cannot sign our addresses", "err", err)
	} else if changed {
		n.driver.Refresh()
		n.checkInSoon()
	}
}

func (n *Node) noteNeighbours() {
	table, _ := n.Table()
	var neighbours []cert.Contact
	for _, m := range table.Neighbours() {
		neighbours = append(neighbours, n.driver.Contact(m))
	}
	n.member.Meet(neighbours)
}

func (n *Node) save() {
	n.noteNeighbours()
	n.member.SaveOrLog()
}
