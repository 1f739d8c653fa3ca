package byzskip

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"math/rand/v2"
	"os"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/event"
	"github.com/libp2p/go-libp2p/core/network"
	"google.golang.org/protobuf/types/known/emptypb"

	"github.com/skipstone-net/skipstone/authority/cert"
	"github.com/skipstone-net/skipstone/internal/base/clock"
	"github.com/skipstone-net/skipstone/internal/base/frame"
	"github.com/skipstone-net/skipstone/internal/protocol/core"
	"github.com/skipstone-net/skipstone/internal/protocol/member"
	"github.com/skipstone-net/skipstone/internal/protocol/overlay"
)

// This file keeps the membership in good standing: it checks in with the
// authority, and saves what a restart needs.

const (
	minRetry    = time.Second
	maxRetry    = time.Minute
	saveDelay   = time.Second
	maxContacts = 128
)

var errMoved = errors.New("this peer has joined again and has another place now: restart it")

type standing struct {
	credential    member.Credential
	checkedIn     time.Time
	checkInErr    error
	left          bool
	refused       bool // as no member, the last time that the authority answered
	acquaintances acquaintances
}

// Credential returns what the node would start again from.
func (n *Node) Credential() *member.Credential {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.standing.credential.Revocations, n.standing.credential.Policy = n.driver.Revocations(), n.driver.Policy()
	n.keepUp() // second, so that the two fit the charter
	credential := n.standing.credential
	if offset := n.driver.ClockOffset(); (offset - credential.ClockOffset).Abs() > time.Second { // the machine's clock has been set
		credential.ClockOffset = offset
	}
	return &credential
}

// Rejoined takes over from a credential that [authority.Join] has given this peer while
// the node runs, such as one with the authority's new address. It fails if the credential
// is for another place or the node has left: close the node, and start one from it.
func (n *Node) Rejoined(c *member.Credential) error {
	n.driver.Amend(c.Charter)
	n.mu.Lock()
	if n.keepUp(); n.standing.left || !n.samePlace(c.Certificate) {
		n.mu.Unlock()
		return errMoved
	}
	if c.Charter.Authority() == n.standing.credential.Charter.Authority() {
		n.standing.credential.AuthorityAddrs = c.AuthorityAddrs
		n.standing.credential.Contacts = mergeContacts(c.Contacts, n.standing.credential.Contacts)
	}
	n.mu.Unlock()
	n.driver.Obey(c.Policy)
	n.checkInSoon() // which brings the rest
	return n.save()
}

func (n *Node) samePlace(c *cert.Certificate) bool {
	self := n.Self()
	return c.Network == self.Network && c.Peer == self.Peer && c.Key == self.Key && c.Vector == self.Vector
}

func (n *Node) introduce(contacts []cert.Contact) {
	n.driver.Do(func(now time.Time, c *core.Node) { c.Introduce(now, cert.Certificates(contacts)) })
}

// checkInSoon is for anything that the authority could mend or should know of.
func (n *Node) checkInSoon() { clock.Nudge(n.checkNow) }

// serveNotice takes the authority's word that it has news.
func (n *Node) serveNotice(s network.Stream) {
	_ = frame.Serve(n.ctx, s, maxRetry, func(ctx context.Context) error {
		if s.Conn().RemotePeer() != n.Charter().Authority() || ctx.Err() != nil {
			return ErrClosed
		}
		n.checkInSoon()
		return errors.Join(frame.Read(s, 1, &emptypb.Empty{}), frame.Write(s, &emptypb.Empty{}))
	})
}

func (n *Node) keepCheckingIn(attempted func()) {
	var expiry expiryWatch
	for retry, first := minRetry, true; ; first = false {
		err := n.checkIn()
		if n.ctx.Err() == nil {
			expiry.observe(n.Self().Certificate, n.Now(), err)
		}
		if attempted(); err != nil {
			n.followNeighbours()
		} else if err := n.driver.FetchRoster(n.ctx, n.Charter().Authority()); err != nil {
			log.Debugw("cannot fetch the roster", "err", err)
		}
		if clock.Nudge(n.askNow); first {
			close(n.asked)
		}
		wait := min(member.CheckInInterval-rand.N(member.CheckInInterval/4), n.Self().RenewalDue().Sub(n.Now()))
		if table, _ := n.Table(); err != nil || len(table.Neighbours()) == 0 || n.Credential().Duplicate != nil {
			// Never longer than a third of what is left of the certificate.
			wait = min(retry, max(minRetry, n.Self().Expires.Sub(n.Now())/3))
			if retry = min(2*retry, maxRetry); n.Self().Expired(n.Now()) {
				wait = retry
			}
		} else {
			retry = minRetry
		}
		if !clock.Sleep(n.ctx, minRetry) || !clock.SleepOr(n.ctx, wait-minRetry, n.checkNow) {
			return
		}
	}
}

func (n *Node) checkIn() error {
	if err := n.Status().Err; errors.Is(err, ErrLeft) || errors.Is(err, errMoved) {
		return err
	}
	old := n.Credential()
	unshown, shown := n.driver.Unshown()
	old.Revocations = cmp.Or(unshown, old.Revocations)
	fresh, err := old.CheckIn(n.ctx, n.Host(), n.Self().Addresses)
	asked := old.Charter.Authority()
	if n.driver.ReportFork(err); err == nil {
		n.driver.Amend(fresh.Charter)
		asked = fresh.Charter.Authority()
	}
	n.mu.Lock()
	if n.keepUp(); asked != n.standing.credential.Charter.Authority() { // it has been replaced during the call
		n.mu.Unlock()
		return member.ErrUnreachable
	}
	first := n.standing.checkedIn.IsZero()
	n.standing.refused = errors.Is(err, member.ErrNotMember) || n.standing.refused && err != nil
	if n.standing.checkInErr = err; err == nil {
		n.standing.checkedIn = time.Now()
		contacts := n.standing.credential.Contacts
		if n.standing.credential = *fresh; len(fresh.Contacts) > 0 { // or else everyone else has left
			n.standing.credential.Contacts = mergeContacts(fresh.Contacts, contacts)
		}
	}
	if err == nil && !n.samePlace(fresh.Certificate) { // the credential is kept for the restart
		err, n.standing.checkInErr = errMoved, errMoved
	}
	n.mu.Unlock()
	if err != nil {
		log.Infow("cannot check in", "err", err)
		return err
	}

	shown()
	n.meet()
	defer n.saveOrLog()
	if fresh.Policy.Newer(old.Policy) {
		defer clock.Nudge(n.policyChanged)
	}
	if old.Duplicate != nil && fresh.Duplicate == nil { // others may know us by its addresses
		n.driver.Outdate()
		n.readdress()
	}
	if (fresh.ClockOffset - old.ClockOffset).Abs() > clockJump {
		n.driver.Restart((*overlay.Credential)(fresh))
		return nil
	}
	news := !bytes.Equal(fresh.Certificate.Bytes(), old.Certificate.Bytes()) || fresh.Revocations.Newer(n.driver.Revocations()) || fresh.Policy.Newer(n.driver.Policy())
	if n.driver.Adopt((*overlay.Credential)(fresh)); news {
		n.driver.Refresh()
	}
	if table, _ := n.Table(); !first && !n.lonely(table) {
		fresh.Contacts = fresh.Contacts[:min(1, len(fresh.Contacts))] // enough to find a partition out
	}
	n.introduce(fresh.Contacts)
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
			n.meet()
			n.saveOrLog()
		case <-readdressed.Out():
			n.readdress()
		case <-n.ctx.Done():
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
		neighbours = append(neighbours, n.Contact(m))
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	n.standing.credential.Contacts = mergeContacts(neighbours, n.standing.credential.Contacts)
}

// mergeContacts keeps earlier contacts behind the latest: when a whole network is
// shut down in turn, the last member's table is empty.
func mergeContacts(latest, earlier []cert.Contact) []cert.Contact {
	seen := make(map[cert.Key]bool, len(latest))
	merged := slices.DeleteFunc(slices.Concat(latest, earlier), func(c cert.Contact) bool {
		repeat := seen[c.Key]
		seen[c.Key] = true
		return repeat
	})
	return merged[:min(len(merged), maxContacts)]
}

func (n *Node) save() error {
	n.saving.Lock()
	defer n.saving.Unlock()
	n.noteNeighbours()
	n.mu.Lock()
	left := n.standing.left
	n.mu.Unlock()
	if n.credentialFile == "" || left {
		return errors.Join(n.saveAmendments(), n.savePolicy())
	}
	return errors.Join(n.saveAmendments(), n.savePolicy(), n.Credential().Save(n.credentialFile))
}

func (n *Node) saveOrLog() {
	if err := n.save(); err != nil {
		log.Errorw("cannot save the credential", "err", err)
	}
}

func (n *Node) forgetCredential() error {
	n.saving.Lock()
	defer n.saving.Unlock()
	n.mu.Lock()
	n.standing.left = true
	n.mu.Unlock()
	if err := os.Remove(n.credentialFile); n.credentialFile != "" && !errors.Is(err, os.ErrNotExist) {
		return err
	}
	return nil
}
