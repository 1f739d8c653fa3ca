package core

import (
	"slices"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipstone-net/skipstone/internal/protocol/cert"
)

// This file decides how far to believe the authority's list. Attackers can keep members from
// the authority, and news from us. Our own table shows it, since all who are in it run.

const (
	// A list that is wrong about more than one in so many of our neighbours is not believed.
	tolerance = 8
	// maxListed, times k, is the most members that are looked at around one key.
	maxListed = 96
)

// A List is the authority's, of all members whose certificates are live. It does not change.
type List interface {
	// Around returns the window of count members around a key. Only their keys and peers
	// are used, and the driver must be able to reach them.
	Around(key cert.Key, count int) []*cert.Certificate
	// Lists reports whether a listed member has the key.
	Lists(key cert.Key) bool
	// Quiet reports whether the authority has not heard from a listed member lately.
	Quiet(peer.ID) bool
}

// A listing is what the list says of the members around one key. The zero value is no list.
type listing struct {
	list   List
	listed []*cert.Certificate
	// besieged says that members whom we know to run are quiet, so the others may run too.
	besieged bool
}

// consult returns at least count members around a key, and more where too many are quiet.
// It returns nothing of a list that lacks our own neighbours, as that may lack any owner.
func (n *Node) consult(key cert.Key, count int) listing {
	if n.cfg.List == nil {
		return listing{}
	}
	list, neighbours := n.cfg.List(), n.table.Neighbours()
	unlisted := countFunc(neighbours, func(m *cert.Certificate) bool { return !list.Lists(m.Key) })
	if tolerance*unlisted > len(neighbours) {
		return listing{}
	}
	l, k := listing{list: list}, n.cfg.Params.K
	l.besieged = tolerance*countFunc(neighbours, l.quiet) > len(neighbours)
	enough := func(side []*cert.Certificate) bool { return len(side)-countFunc(side, l.quiet) >= k }
	for ; count <= maxListed*k; count *= 2 {
		l.listed = list.Around(key, count)
		if l.besieged || len(l.listed) < count || enough(l.listed[:count/2]) && enough(l.listed[count/2:]) {
			return l
		}
	}
	return listing{}
}

func (l *listing) quiet(m *cert.Certificate) bool { return l.list != nil && l.list.Quiet(m.Peer) }

// presumedDown reports whether m has probably stopped. One that is linked has not, and may be the only
// one that attackers keep from the authority.
func (n *Node) presumedDown(l *listing, m *cert.Certificate) bool {
	return !l.besieged && l.quiet(m) && !n.table.has(m) && !n.linked(m)
}

// within returns those of members that may own a key, given its window among some that run.
func within(k int, running, members []*cert.Certificate) []*cert.Certificate {
	if len(running) < k {
		return members
	}
	span := Range{running[0].Key, running[k-1].Key}
	return slices.DeleteFunc(slices.Clone(members), func(m *cert.Certificate) bool { return !span.Contains(m.Key) })
}

func countFunc(members []*cert.Certificate, such func(*cert.Certificate) bool) (count int) {
	for _, m := range members {
		if such(m) {
			count++
		}
	}
	return count
}
