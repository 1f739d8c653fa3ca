package store_test

import (
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"

	"google.golang.org/protobuf/types/known/wrapperspb"

	"github.com/skipstone-net/skipstone/internal/lab/etcdtest"
	"github.com/skipstone-net/skipstone/internal/lab/rig"
	"github.com/skipstone-net/skipstone/internal/protocol/store"
	_ "github.com/skipstone-net/skipstone/internal/protocol/store/etcd"
)

func nothing(store.Tx) error { return nil }

// A handle opens one store once more, as another process would.
type handle func() store.Store

func TestBothStores(t *testing.T) {
	cluster := etcdtest.Start(t, 1)
	stores := map[string]func(*testing.T) handle{
		"bbolt": func(t *testing.T) handle {
			path := filepath.Join(t.TempDir(), "db")
			rig.Must(store.Create(path, store.Whole, nothing))
			return func() store.Store { return store.Open(path, store.Whole) }
		},
		"etcd": func(t *testing.T) handle {
			connect := func() store.Shared {
				s := rig.Must(store.Connect(store.Remote{Endpoints: cluster.Clients, Prefix: t.Name() + "/"}))
				t.Cleanup(func() { _ = s.Close() })
				return s
			}
			rig.Check(t, connect().Fill(nothing))
			return func() store.Store { return connect() }
		},
	}
	for name, create := range stores {
		for what, test := range map[string]func(*testing.T, handle){
			"agrees with a map": agreesWithAMap, "loses no update": losesNoUpdate, "takes any size": takesAnySize, "keeps its first error": keepsItsFirstError,
			"drops only the part that fails": dropsOnlyThePartThatFails, "walks past what it has deleted": walksPastWhatItHasDeleted,
		} {
			t.Run(name+" "+what, func(t *testing.T) { test(t, create(t)) })
		}
	}
}

func get(tx store.Tx, b store.Bucket, key string) (string, bool) {
	var value wrapperspb.StringValue
	found := tx.Get(b, key, &value)
	return value.Value, found
}

func agreesWithAMap(t *testing.T, open handle) {
	type place struct {
		bucket store.Bucket
		key    string
	}
	// One name begins another, and a value may be empty.
	buckets, keys, values := []store.Bucket{"a", "ab", "b"}, []string{"\x00", "\x00\x00", "k", "k\x00", "l", "\xff"}, []string{"", "x", "y"}
	random, handles, kept, errDropped := rand.New(rand.NewPCG(1, 2)), []store.Store{open(), open()}, map[place]string{}, errors.New("dropped")
	agree := func(tx store.Tx, want map[place]string) {
		for _, b := range buckets {
			ring := slices.DeleteFunc(slices.Clone(keys), func(key string) bool { _, ok := want[place{b, key}]; return !ok })
			rig.Equal(t, "the bucket is listed", len(ring) == 0 || slices.Contains(tx.Buckets(), b), true)
			for _, from := range append(keys, "") {
				value, found := get(tx, b, from)
				i, exists := slices.BinarySearch(ring, from)
				order := slices.Concat(ring[i:], ring[:i])
				rig.Equal(t, "the value", fmt.Sprint(value, found), fmt.Sprint(want[place{b, from}], exists))
				rig.Equal(t, "the keys around", fmt.Sprintf("%q", slices.Collect(tx.Around(b, from))), fmt.Sprintf("%q", order))
				slices.Reverse(order)
				rig.Equal(t, "the keys before", fmt.Sprintf("%q", slices.Collect(tx.Before(b, from))), fmt.Sprintf("%q", order))
			}
		}
	}
	scribble := func(tx store.Tx, random *rand.Rand, model map[place]string) {
		for range 3 {
			at, value := place{buckets[random.IntN(len(buckets))], keys[random.IntN(len(keys))]}, values[random.IntN(len(values))]
			if model[at] = value; random.IntN(2) == 0 {
				tx.Put(at.bucket, at.key, wrapperspb.String(value))
			} else {
				tx.Delete(at.bucket, at.key)
				delete(model, at)
			}
		}
	}
	for range 100 {
		seed, drop := random.Uint64(), random.IntN(4) == 0
		var next map[place]string
		err := handles[random.IntN(2)].Update(func(tx store.Tx) error {
			next = maps.Clone(kept)
			for random, i := rand.New(rand.NewPCG(seed, 0)), 0; i < 3; i++ {
				switch random.IntN(3) {
				case 0:
					scribble(tx, random, next)
				case 1:
					rig.Check(t, tx.Try(func() error { scribble(tx, random, next); return nil }))
				default:
					err := tx.Try(func() error { scribble(tx, random, maps.Clone(next)); return errDropped })
					rig.Equal(t, "the part's error", errors.Is(err, errDropped), true)
				}
			}
			if drop {
				return errDropped
			}
			return nil
		})
		if rig.Equal(t, "the function's error", errors.Is(err, errDropped), drop); !drop {
			rig.Check(t, err)
			kept = next
		}
		rig.Check(t, handles[random.IntN(2)].View(func(tx store.Tx) error {
			agree(tx, kept)
			return nil
		}))
	}
}

func losesNoUpdate(t *testing.T, open handle) {
	const writers, each = 4, 15
	var writing sync.WaitGroup
	for range writers {
		s := open()
		writing.Go(func() {
			for range each {
				err := s.Update(func(tx store.Tx) error {
					count, _ := get(tx, "b", "count")
					tx.Put("b", "count", wrapperspb.String(count+"i"))
					return nil
				})
				if err != nil {
					t.Error(err)
				}
			}
		})
	}
	writing.Wait()
	rig.Check(t, open().Update(func(tx store.Tx) error {
		count, _ := get(tx, "b", "count")
		rig.Equal(t, "the count", len(count), writers*each)
		return nil
	}))
}

// By default etcd takes 128 operations and 1.5 MiB.
func takesAnySize(t *testing.T, open handle) {
	large := strings.Repeat("large", 1<<20)
	rig.Check(t, open().Update(func(tx store.Tx) error {
		for i := range 2000 {
			tx.Put("many", fmt.Sprint(i), wrapperspb.String("small"))
		}
		tx.Put("one", "large", wrapperspb.String(large))
		return nil
	}))
	rig.Check(t, open().View(func(tx store.Tx) error {
		value, _ := get(tx, "one", "large")
		rig.Equal(t, "it is all there", value == large && len(slices.Collect(tx.Around("many", ""))) == 2000, true)
		return nil
	}))
}

func keepsItsFirstError(t *testing.T, open handle) {
	s := open()
	write := func(keys ...string) func(store.Tx) error {
		return func(tx store.Tx) error {
			for _, key := range keys {
				tx.Put("b", key, wrapperspb.String("x"))
			}
			return nil
		}
	}
	rig.Equal(t, "an empty key, and a write in a view, fail", s.Update(write("", "k")) != nil && s.View(write("k")) != nil, true)
	rig.Check(t, s.View(func(tx store.Tx) error {
		rig.Equal(t, "the keys", len(slices.Collect(tx.Around("b", ""))), 0)
		return nil
	}))
}

func dropsOnlyThePartThatFails(t *testing.T, open handle) {
	s := open()
	rig.Check(t, s.Update(func(tx store.Tx) error {
		for _, keys := range [][]string{{"before"}, {"dropped", ""}, {"later"}} {
			err := tx.Try(func() error {
				for _, key := range keys {
					tx.Put("b", key, wrapperspb.String("x"))
				}
				return nil
			})
			rig.Equal(t, "a part with an empty key fails", err != nil, len(keys) == 2)
		}
		return nil
	}))
	rig.Check(t, open().View(func(tx store.Tx) error {
		rig.Equal(t, "the keys", fmt.Sprint(slices.Collect(tx.Around("b", ""))), "[before later]")
		return nil
	}))
}

// Until a transaction ends, bbolt keeps the pages that it has emptied.
func walksPastWhatItHasDeleted(t *testing.T, open handle) {
	s, key := open(), func(i int) string { return fmt.Sprintf("%03d", i) }
	rig.Check(t, s.Update(func(tx store.Tx) error {
		for i := range 100 {
			tx.Put("b", key(i), wrapperspb.String(strings.Repeat("x", 1000)))
		}
		return nil
	}))
	rig.Check(t, s.Update(func(tx store.Tx) error {
		for i := range 100 {
			if i%30 != 20 {
				tx.Delete("b", key(i))
			}
		}
		rig.Equal(t, "the keys around", fmt.Sprint(slices.Collect(tx.Around("b", key(60)))), "[080 020 050]")
		rig.Equal(t, "the keys before", fmt.Sprint(slices.Collect(tx.Before("b", key(60)))), "[050 020 080]")
		for _, i := range []int{20, 50, 80} {
			tx.Delete("b", key(i))
		}
		rig.Equal(t, "the keys that are left", len(slices.Collect(tx.Before("b", ""))), 0)
		return nil
	}))
}
