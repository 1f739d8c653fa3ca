// Package roster is the authority's signed list of who holds which key, and of the
// certificates that have ended early. Members pass it on, so it outlasts the
// authority's absence.
//
// An edition begins with the whole list, in as many pages as that takes, and each
// change adds a page. So keeping up costs what has changed, and nothing can fill up.
package roster

import (
	"cmp"
	"maps"
	"slices"
	"sort"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
	ma "github.com/multiformats/go-multiaddr"

	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

// A Mark says how much of the roster someone has. The zero Mark is none of it.
type Mark struct {
	Edition uint64
	Pages   uint32
}

// MarkOf reads a mark, which may be nil, off the wire.
func MarkOf(m *pb.RosterMark) Mark { return Mark{m.GetEdition(), m.GetPages()} }

// Wire is the inverse of [MarkOf].
func (m Mark) Wire() *pb.RosterMark { return &pb.RosterMark{Edition: m.Edition, Pages: m.Pages} }

// After reports whether m is further on than other.
func (m Mark) After(other Mark) bool {
	return cmp.Or(cmp.Compare(m.Edition, other.Edition), cmp.Compare(m.Pages, other.Pages)) > 0
}

// A Roster is immutable. The zero Roster lists nobody.
type Roster struct {
	edition uint64
	base    int
	pages   []*pb.Signed
	// revoking are those of pages that revoke a peer.
	revoking []*pb.Signed
	// restored says that the authority may have lost endings.
	restored bool
	earlier  earlier

	listed  map[peer.ID]*pb.Neighbour
	ring    []*pb.Neighbour // in key order
	heard   []*pb.Neighbour // those of ring that are not quiet
	quiet   map[peer.ID]bool
	endings map[peer.ID]*pb.Ending
}

// Mark returns how far the roster goes.
func (r *Roster) Mark() Mark { return Mark{r.edition, uint32(len(r.pages))} }

// Len returns how many members are listed. The quiet are listed too.
func (r *Roster) Len() int { return len(r.ring) }

// Quiet reports whether a member is listed, and has not checked in lately. It may have stopped,
// or others may be keeping it from the authority.
func (r *Roster) Quiet(id peer.ID) bool { return r.quiet[id] }

// Pages returns all of the signed pages. The caller must not change them.
func (r *Roster) Pages() []*pb.Signed { return r.pages }

// Around returns the window of count listed members around a key, in ring order. Of
// each it knows only the key and the peer.
func (r *Roster) Around(key cert.Key, count int) []*cert.Certificate {
	return around(r.ring, key, count)
}

// HeardAround is [Roster.Around] without the quiet. It is a guess at who runs, and no evidence.
func (r *Roster) HeardAround(key cert.Key, count int) []*cert.Certificate {
	return around(r.heard, key, count)
}

func around(ring []*pb.Neighbour, key cert.Key, count int) (window []*cert.Certificate) {
	for _, m := range Window(ring, func(m *pb.Neighbour) cert.Key { return cert.Key(m.Key) }, key, count) {
		window = append(window, &cert.Certificate{Key: cert.Key(m.Key), Peer: peer.ID(m.Peer)})
	}
	return window
}

// Window returns the count around a key, in ring order, of members that are in key order.
func Window[M any](ring []M, keyOf func(M) cert.Key, key cert.Key, count int) []M {
	n := len(ring)
	after := sort.Search(n, func(i int) bool { return keyOf(ring[i]) > key })
	window := make([]M, min(count, n))
	for i := range window {
		window[i] = ring[(after-len(window)/2+i+n)%n]
	}
	return window
}

// Addrs returns where a listed member told the authority that it listens.
func (r *Roster) Addrs(id peer.ID) (addrs []ma.Multiaddr) {
	for _, raw := range r.listed[id].GetAddrs() {
		if addr, err := ma.NewMultiaddrBytes(raw); err == nil {
			addrs = append(addrs, addr)
		}
	}
	return addrs
}

// Revoked reports whether the authority has revoked a peer.
func (r *Roster) Revoked(id peer.ID) bool { return r.ending(id).GetRevoked() }

// Ended reports whether a certificate has ended early, and when.
func (r *Roster) Ended(c *cert.Certificate) (at time.Time, ended bool) {
	e := r.ending(c.Peer)
	return time.UnixMilli(e.GetAt()), e != nil && (e.Revoked || c.Issued.UnixMilli() <= e.At)
}

// EndsMore reports whether r ends a certificate that an earlier roster does not.
func (r *Roster) EndsMore(earlier *Roster) bool {
	for id, e := range r.endings {
		if !sameEnding(e, earlier.endings[id]) {
			return true
		}
	}
	return false
}

// RevokesMore reports whether r revokes a peer that an earlier roster does not.
func (r *Roster) RevokesMore(earlier *Roster) bool {
	if r == earlier {
		return false
	}
	for id, e := range r.endings {
		if e.Revoked && !earlier.Revoked(id) {
			return true
		}
	}
	return false
}

func sameEnding(a, b *pb.Ending) bool {
	return a.GetAt() == b.GetAt() && a.GetRevoked() == b.GetRevoked()
}

// A page is a signed page and what it says.
type page struct {
	*pb.RosterPage
	signed *pb.Signed
}

// amended returns the roster with further pages of its edition.
func (r *Roster) amended(pages []page) *Roster {
	next := &Roster{
		edition:  pages[0].Edition,
		base:     int(pages[0].Base),
		restored: pages[0].Restored,
		pages:    slices.Clip(r.pages),
		revoking: slices.Clip(r.revoking),
		earlier:  r.earlier,
		listed:   make(map[peer.ID]*pb.Neighbour, len(r.listed)),
		quiet:    make(map[peer.ID]bool, len(r.quiet)),
		endings:  make(map[peer.ID]*pb.Ending, len(r.endings)),
	}
	maps.Copy(next.quiet, r.quiet)
	maps.Copy(next.listed, r.listed)
	maps.Copy(next.endings, r.endings)
	for _, p := range pages {
		next.pages = append(next.pages, p.signed)
		if slices.ContainsFunc(p.Endings, (*pb.Ending).GetRevoked) {
			next.revoking = append(next.revoking, p.signed)
		}
		for _, id := range p.Unlisted {
			delete(next.listed, peer.ID(id))
			delete(next.quiet, peer.ID(id))
		}
		for _, m := range p.Listed {
			next.listed[peer.ID(m.Peer)] = m
			delete(next.quiet, peer.ID(m.Peer))
		}
		for _, m := range p.Quiet {
			next.listed[peer.ID(m.Peer)] = m
			next.quiet[peer.ID(m.Peer)] = true
		}
		for _, e := range p.Endings {
			next.endings[peer.ID(e.Peer)] = e
		}
	}
	next.ring = slices.SortedFunc(maps.Values(next.listed), func(a, b *pb.Neighbour) int { return slices.Compare(a.Key, b.Key) })
	next.heard = slices.DeleteFunc(slices.Clone(next.ring), func(m *pb.Neighbour) bool { return next.quiet[peer.ID(m.Peer)] })
	return next
}
