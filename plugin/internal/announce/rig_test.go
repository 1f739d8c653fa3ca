package announce_test

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/ipfs/boxo/blockstore"
	"github.com/ipfs/boxo/datastore/dshelp"
	"github.com/ipfs/boxo/provider"
	"github.com/ipfs/go-cid"
	"github.com/ipfs/go-datastore"
	dssync "github.com/ipfs/go-datastore/sync"
	"github.com/multiformats/go-multihash"

	"github.com/skipstone-net/skipstone/byzskip/dht"
	"github.com/skipstone-net/skipstone/internal/base/clock"
	"github.com/skipstone-net/skipstone/plugin/internal/announce"
)

// key is cheap, as some tests need many.
func key(i int) multihash.Multihash {
	return fmt.Appendf([]byte{multihash.SHA2_256, 8}, "%08d", i)
}

func upTo(n int) (numbers []int) {
	for i := range n {
		numbers = append(numbers, i)
	}
	return numbers
}

func entry(i int) datastore.Key { return blockstore.BlockPrefix.Child(dshelp.MultihashToDsKey(key(i))) }

func list(numbers ...int) provider.KeyChanFunc {
	return func(ctx context.Context) (<-chan cid.Cid, error) {
		keys := make(chan cid.Cid, len(numbers))
		for _, i := range numbers {
			keys <- cid.NewCidV1(cid.Raw, key(i))
		}
		close(keys)
		return keys, nil
	}
}

// A router counts announcements, and is as slow and fails as it is told to.
type router struct {
	mu      sync.Mutex
	takes   time.Duration
	fail    error
	silent  multihash.Multihash // no owner answers for this key
	waiting int
	times   map[string]int
	live    map[string]bool // true for a root
	batches []int
}

func (r *router) ProvideMany(ctx context.Context, keys []multihash.Multihash) error {
	return r.provide(ctx, keys, false)
}

func (r *router) ProvideRoots(ctx context.Context, keys []multihash.Multihash) error {
	return r.provide(ctx, keys, true)
}

func (r *router) provide(ctx context.Context, keys []multihash.Multihash, root bool) error {
	r.mu.Lock()
	takes := r.takes
	r.mu.Unlock()
	if !clock.Sleep(ctx, takes) {
		return ctx.Err()
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if _, partial := errors.AsType[*dht.PartialError](r.fail); r.fail != nil && !partial {
		return r.fail
	}
	err := r.fail
	for _, k := range keys {
		if slices.Equal(k, r.silent) {
			err = &dht.PartialError{Failed: []multihash.Multihash{k}}
			continue
		}
		r.times[string(k)]++
		r.live[string(k)] = r.live[string(k)] || root
	}
	r.batches = append(r.batches, len(keys))
	return err
}

func (r *router) Withdraw(keys []multihash.Multihash) error {
	r.set(func() {
		for _, k := range keys {
			delete(r.live, string(k))
		}
	})
	return nil
}

func (r *router) WithdrawAll() error {
	r.set(func() { clear(r.live) })
	return nil
}

func (r *router) Announcements() dht.Announcements {
	r.mu.Lock()
	defer r.mu.Unlock()
	return dht.Announcements{Blocks: len(r.live), Waiting: r.waiting}
}

func (r *router) set(change func()) {
	r.mu.Lock()
	defer r.mu.Unlock()
	change()
}

// A node is a repo and its router, which both outlast a queue.
type node struct {
	*announce.Queue
	*router
	t        *testing.T
	dir      string
	ds       datastore.Batching
	hidden   []int
	strategy string
	interval time.Duration
	identity string
	keys     provider.KeyChanFunc
	roots    provider.KeyChanFunc
}

func newNode(t *testing.T) *node {
	n := &node{
		t: t, dir: t.TempDir(), ds: dssync.MutexWrap(datastore.NewMapDatastore()), strategy: "all", keys: list(), roots: list(),
		router: &router{times: map[string]int{}, live: map[string]bool{}},
	}
	n.open()
	return n
}

func (n *node) check(err error) {
	n.t.Helper()
	if err != nil {
		n.t.Fatal(err)
	}
}

func (n *node) chosen() announce.Strategy {
	return announce.Strategy{Name: n.strategy, Withholds: func(string) bool { return n.strategy != "all" }}
}

// open leaves the former queue as a kill would.
func (n *node) open() {
	n.t.Helper()
	q, err := announce.Open(n.t.Context(), n.dir, n.ds, func(k multihash.Multihash) bool {
		return slices.ContainsFunc(n.hidden, func(i int) bool { return slices.Equal(k, key(i)) })
	})
	n.check(err)
	n.t.Cleanup(func() { _ = q.Close() })
	n.Queue = q
	n.check(q.UseStrategy(n.t.Context(), n.chosen()))
}

func (n *node) start() {
	n.t.Helper()
	identity := n.identity
	n.SetKeyProvider(n.keys)
	n.check(n.Start(n.t.Context(), announce.Config{
		Router: n.router, Strategy: n.chosen(), Roots: n.roots, Interval: n.interval, Identity: func() string { return identity },
	}))
}

func (n *node) restart() {
	n.t.Helper()
	n.check(n.Close())
	n.open()
	n.start()
}

// store puts blocks into the repo, and add also queues them.
func (n *node) store(numbers ...int) {
	for _, i := range numbers {
		n.check(n.ds.Put(n.t.Context(), entry(i), nil))
	}
}

func (n *node) add(numbers ...int) {
	n.store(numbers...)
	var keys []multihash.Multihash
	for _, i := range numbers {
		keys = append(keys, key(i))
	}
	n.check(n.StartProviding(false, keys...))
}

func (n *node) remove(i int) { n.check(n.Delete(n.t.Context(), entry(i))) }

// expect waits a minute, then checks the backlog and how often keys 0, 1, … have been announced.
func (n *node) expect(backlog int, times ...int) {
	n.t.Helper()
	time.Sleep(time.Minute)
	if got := n.Progress().Left; got != backlog {
		n.t.Fatalf("a backlog of %d, want %d", got, backlog)
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	for i, want := range times {
		if got := n.times[string(key(i))]; got != want {
			n.t.Fatalf("key %d was announced %d times, want %d", i, got, want)
		}
	}
}

// expectLive has a letter for each of keys 0, 1, …: R for a root, b for another block, and - if it is not announced.
func (n *node) expectLive(want string) {
	n.t.Helper()
	n.mu.Lock()
	defer n.mu.Unlock()
	got := ""
	for i := range want {
		switch root, live := n.live[string(key(i))]; {
		case root:
			got += "R"
		case live:
			got += "b"
		default:
			got += "-"
		}
	}
	if got != want {
		n.t.Fatalf("announced are %s, want %s", got, want)
	}
}
