package core

import (
	"container/heap"
	"container/list"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
)

// An account is what one peer has lately cost us.
type account struct {
	peer   peer.ID
	meters [budgets]meter
	lanes  *[lanes]meter // nil for most, who draw only small answers

	oldest, newest *route // of its requests, linked by next
	bytes          int    // that they retain
	// floor is the latest expiry of a request that we have forgotten. One that
	// expires no later may be a replay, so it is refused.
	floor int64
	// lastMessage is the latest expiry of its unicasts and multicasts.
	lastMessage int64

	until   time.Time
	recency *list.Element
	place   int // in accounts.byBytes
}

// affords may be called on nil, for a peer that has cost nothing yet.
func (a *account) affords(now time.Time, b budget, price, burst time.Duration) bool {
	if a == nil {
		return price <= burst
	}
	return a.meters[b].affords(now, price, burst)
}

// pay spends price if the account affords it.
func (a *account) pay(now time.Time, b budget, price, burst time.Duration) bool {
	ok := price == 0 || a.affords(now, b, price, burst)
	if ok {
		a.meters[b].spend(now, price)
	}
	return ok
}

func (a *account) inDebt(now time.Time) bool {
	return slices.Max(a.meters[:]).debt(now) > 0 || a.lanes != nil && slices.Max(a.lanes[:]).debt(now) > 0
}

// accounts finds an account by its peer, and the idlest and the largest of all.
type accounts struct {
	byPeer  map[peer.ID]*account
	byUse   list.List // of *account, the idlest first
	byBytes largestFirst
	bytes   int
}

func (as *accounts) insert(id peer.ID) *account {
	if as.byPeer == nil {
		as.byPeer = map[peer.ID]*account{}
	}
	a := &account{peer: id}
	as.byPeer[id], a.recency = a, as.byUse.PushBack(a)
	heap.Push(&as.byBytes, a)
	return a
}

func (as *accounts) remove(a *account) {
	delete(as.byPeer, a.peer)
	as.byUse.Remove(a.recency)
	heap.Remove(&as.byBytes, a.place)
}

// keep holds a open for as long as any request that has come by now.
func (as *accounts) keep(now time.Time, a *account) {
	a.until = now.Add(routeMemory)
	as.byUse.MoveToBack(a.recency)
}

func (as *accounts) resize(a *account, delta int) {
	a.bytes += delta
	if a.recency != nil { // our own is in no list
		as.bytes += delta
		heap.Fix(&as.byBytes, a.place)
	}
}

// idlest returns nil if there are no accounts.
func (as *accounts) idlest() *account {
	if e := as.byUse.Front(); e != nil {
		return e.Value.(*account)
	}
	return nil
}

type largestFirst []*account

func (h *largestFirst) Len() int           { return len(*h) }
func (h *largestFirst) Less(i, j int) bool { return (*h)[i].bytes > (*h)[j].bytes }

func (h *largestFirst) Swap(i, j int) {
	s := *h
	s[i], s[j] = s[j], s[i]
	s[i].place, s[j].place = i, j
}

func (h *largestFirst) Push(x any) {
	a := x.(*account)
	a.place, *h = len(*h), append(*h, a)
}

func (h *largestFirst) Pop() any {
	last := len(*h) - 1
	a := (*h)[last]
	*h = slices.Delete(*h, last, last+1)
	return a
}
