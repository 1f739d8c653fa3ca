package schedule

import (
	"cmp"
	"slices"
	"time"

	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p/core/peer"
)

// A Source is what a peer has done with the node's requests.
type Source struct {
	Peer peer.ID
	// Delivered counts the blocks that it was asked for and has sent.
	Delivered int
	// Withheld counts those that it has claimed and not sent. One that comes late is taken off.
	Withheld int
}

// Sources returns the peers that have sent or withheld a block, the worst first.
func (s *Scheduler) Sources(now time.Time) (sources []Source) {
	s.now = now
	for _, of := range s.accounts {
		source := Source{of.id, of.delivered, of.withheld}
		room := maxOwing - of.owing
		for _, a := range of.asks {
			failedTest := a.want == nil && of.connected && now.Sub(a.due) > slack
			if a.charged == unasked && room > 0 && (failedTest || s.withholding(a)) {
				room--
				source.Withheld++
			}
		}
		if source.Delivered+source.Withheld > 0 {
			sources = append(sources, source)
		}
	}
	slices.SortFunc(sources, func(a, b Source) int {
		return cmp.Or(cmp.Compare(b.Withheld, a.Withheld), cmp.Compare(b.Delivered, a.Delivered), cmp.Compare(a.Peer, b.Peer))
	})
	return sources
}

// A Holdup is a block that a reader waits for, and the peers that claim it and do not send it.
type Holdup struct {
	Cid   cid.Cid
	Since time.Time
	Peers []peer.ID
}

// Holdups returns those of the readers that are not quiet, the oldest first.
func (s *Scheduler) Holdups(now time.Time) (holdups []Holdup) {
	s.now = now
	for _, w := range s.wants {
		awaited := slices.ContainsFunc(w.needs, func(n *Need) bool { return n.awaited && !n.reader.quiet })
		if !awaited || now.Sub(w.since) < withheldAfter {
			continue
		}
		holdup := Holdup{Cid: w.cid, Since: w.since}
		for _, a := range w.asks {
			if a.failed || s.withholding(a) {
				holdup.Peers = append(holdup.Peers, a.of.id)
			}
		}
		slices.Sort(holdup.Peers)
		if len(holdup.Peers) > 0 {
			holdups = append(holdups, holdup)
		}
	}
	slices.SortFunc(holdups, func(a, b Holdup) int { return a.Since.Compare(b.Since) })
	return holdups
}

// Wanted reports whether a reader that is not quiet wants a block.
func (s *Scheduler) Wanted(c cid.Cid) bool {
	w := s.wants[c]
	return w != nil && slices.ContainsFunc(w.needs, func(n *Need) bool { return !n.reader.quiet })
}

// Wantlist returns all blocks that are [Scheduler.Wanted].
func (s *Scheduler) Wantlist() (cids []cid.Cid) {
	for c := range s.wants {
		if s.Wanted(c) {
			cids = append(cids, c)
		}
	}
	return cids
}
