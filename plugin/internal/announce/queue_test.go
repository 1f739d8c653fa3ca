package announce_test

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/ipfs/go-cid"
	"github.com/ipfs/go-datastore"
	dssync "github.com/ipfs/go-datastore/sync"
	"github.com/multiformats/go-multihash"

	"github.com/skipstone-net/skipstone/byzskip/dht"
	"github.com/skipstone-net/skipstone/plugin/internal/announce"
)

func key(i int) multihash.Multihash {
	h, _ := multihash.Sum(fmt.Append(nil, i), multihash.SHA2_256, -1)
	return h
}

// A router counts announcements, and fails as it is told to.
type router struct {
	mu        sync.Mutex
	fail      func(context.Context) error
	announced map[string]int
}

func (r *router) ProvideMany(ctx context.Context, keys []multihash.Multihash) (err error) {
	r.mu.Lock()
	fail := r.fail
	r.mu.Unlock()
	if fail != nil {
		err = fail(ctx)
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	partial, _ := errors.AsType[*dht.PartialError](err)
	for _, k := range keys {
		if err == nil || partial != nil && !slices.Equal(k, partial.Failed[0]) {
			r.announced[string(k)]++
		}
	}
	return err
}

func (r *router) failWith(fail func(context.Context) error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.fail = fail
}

// expect waits a minute, then checks the backlog and the announcements of keys 0, 1, ….
func (r *router) expect(t *testing.T, q *announce.Queue, backlog int, times ...int) {
	t.Helper()
	time.Sleep(time.Minute)
	r.mu.Lock()
	defer r.mu.Unlock()
	if got, err := q.Backlog(t.Context()); got != backlog || err != nil {
		t.Fatalf("a backlog of %d (%v), want %d", got, err, backlog)
	}
	for i, want := range times {
		if got := r.announced[string(key(i))]; got != want {
			t.Fatalf("key %d was announced %d times, want %d", i, got, want)
		}
	}
}

func none(multihash.Multihash) bool { return false }

func TestNoKeyIsLost(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		ds, r := dssync.MutexWrap(datastore.NewMapDatastore()), &router{announced: map[string]int{}}
		start := func() *announce.Queue {
			q := announce.NewQueue(ds, none)
			q.Start(r, 0, func() string { return "" })
			return q
		}
		if err := announce.NewQueue(ds, none).StartProviding(false, key(0), key(1), key(1), key(2)); err != nil { // offline
			t.Fatal(err)
		}

		r.failWith(func(ctx context.Context) error { // stopped in the middle
			<-ctx.Done()
			return ctx.Err()
		})
		q := start()
		r.expect(t, q, 3, 0, 0, 0)
		_ = q.Close()

		r.failWith(func(context.Context) error { return dht.ErrNotStored })
		q = start()
		defer q.Close()
		if r.expect(t, q, 3, 0, 0, 0); !errors.Is(q.Err(), dht.ErrNotStored) {
			t.Errorf("reported %v", q.Err())
		}
		r.failWith(func(context.Context) error { return &dht.PartialError{Failed: []multihash.Multihash{key(1)}} })
		r.expect(t, q, 1, 1, 0, 1)
		r.failWith(nil)
		if r.expect(t, q, 0, 1, 1, 1); q.Err() != nil {
			t.Errorf("still reports %v", q.Err())
		}
	})
}

func TestAKeyWithoutRoomIsNotRetriedForEver(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		q, r := announce.NewQueue(dssync.MutexWrap(datastore.NewMapDatastore()), none), &router{announced: map[string]int{}}
		refused := []multihash.Multihash{key(1)}
		r.failWith(func(context.Context) error { return &dht.PartialError{Failed: refused, NoRoom: refused} })
		q.Start(r, 0, func() string { return "" })
		defer q.Close()
		if err := q.ProvideOnce(key(0), key(1)); err != nil {
			t.Fatal(err)
		}
		if r.expect(t, q, 0, 1, 0); q.NoRoom() != 1 || q.Err() != nil {
			t.Errorf("it reports %d without room, and %v", q.NoRoom(), q.Err())
		}
	})
}

func TestEverythingIsAnnouncedAgainWhenDue(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		ds, r := dssync.MutexWrap(datastore.NewMapDatastore()), &router{announced: map[string]int{}}
		run := func(address string, d time.Duration, times int) {
			t.Helper()
			q := announce.NewQueue(ds, none)
			defer q.Close()
			q.SetKeyProvider(func(context.Context) (<-chan cid.Cid, error) {
				keys := make(chan cid.Cid, 1)
				keys <- cid.NewCidV1(cid.Raw, key(0))
				close(keys)
				return keys, nil
			})
			q.Start(r, 22*time.Hour, func() string { return address })
			time.Sleep(d)
			r.expect(t, q, 0, times)
		}
		run("a", 21*time.Hour, 1)
		run("a", 0, 1) // a restart alone changes nothing
		run("a", time.Hour, 2)
		time.Sleep(30 * time.Hour)
		run("a", 0, 3) // overdue
		run("b", 0, 4)
	})
}

func TestANewStrategyDropsWhatTheOldOneHasQueued(t *testing.T) {
	for strategies, announced := range map[[2]string]int{{"all", "all"}: 1, {"roots", "roots"}: 1, {"roots", "all"}: 1, {"all", "roots"}: 0, {"", "roots"}: 0} {
		synctest.Test(t, func(t *testing.T) {
			t.Log(strategies)
			ds, r := dssync.MutexWrap(datastore.NewMapDatastore()), &router{announced: map[string]int{}}
			before, after := announce.NewQueue(ds, none), announce.NewQueue(ds, none)
			var err error
			if strategies[0] != "" { // a repo of edbd4f4 has none noted
				err = before.UseStrategy(t.Context(), strategies[0])
			}
			if err := errors.Join(err, before.ProvideOnce(key(0)), after.UseStrategy(t.Context(), strategies[1]), after.ProvideOnce(key(1))); err != nil {
				t.Fatal(err)
			}
			after.Start(r, 0, func() string { return "" })
			defer after.Close()
			r.expect(t, after, 0, announced, 1)
		})
	}
}

// A disk takes a while to sync.
type disk struct{ datastore.Batching }

func (disk) Sync(context.Context, datastore.Key) error {
	time.Sleep(time.Millisecond)
	return nil
}

func TestOnlyACopyDoesNotWaitForTheDisk(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		ds, r := disk{dssync.MutexWrap(datastore.NewMapDatastore())}, &router{announced: map[string]int{}}
		q := announce.NewQueue(ds, none)
		waits := func(copied, stored int) bool {
			began := time.Now()
			if err := q.StoreCopy(key(copied), func() error { return q.StartProviding(false, key(stored)) }); err != nil {
				t.Fatal(err)
			}
			return time.Since(began) > 0
		}
		q.Start(r, 0, func() string { return "" })
		if waits(0, 0) || !waits(0, 1) {
			t.Error("a copy has waited, or another block has not")
		}
		r.expect(t, q, 0, 1, 1)

		waits(2, 2)
		if _ = q.Close(); !waits(3, 3) {
			t.Error("a closed queue has kept a key in memory")
		}
		r.expect(t, announce.NewQueue(ds, none), 2)
	})
}
