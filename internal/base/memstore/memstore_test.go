package memstore_test

import (
	"bytes"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/ipfs/go-datastore"
	"github.com/ipfs/go-datastore/query"
	dstest "github.com/ipfs/go-datastore/test"

	"github.com/skipstone-net/skipstone/internal/base/memstore"
)

func TestTheDatastoreSuite(t *testing.T) { dstest.SubtestAll(t, new(memstore.Store)) }

// Neighbours are alike but for a few bytes and their lengths, and batches span pages and repeat keys.
func TestItAgreesWithAMap(t *testing.T) {
	s, ctx, want, random := new(memstore.Store), t.Context(), map[string][]byte{}, rand.New(rand.NewPCG(1, 2))
	anyKey := func() datastore.Key { return datastore.NewKey(fmt.Sprint("/a long prefix/", random.IntN(400))) }
	for round := range 100 {
		batch, err := s.Batch(ctx)
		for range random.IntN(1 << random.IntN(9)) {
			key, value := anyKey(), bytes.Repeat([]byte("value"), random.IntN(1<<random.IntN(12)))
			if len(value) > 0 {
				value[random.IntN(len(value))] = byte(random.Uint32())
			}
			if want[key.String()] = value; random.IntN(100) < round%50*2 {
				err = errors.Join(err, batch.Delete(ctx, key))
				delete(want, key.String())
			} else {
				err = errors.Join(err, batch.Put(ctx, key, value))
			}
		}
		if err := errors.Join(err, batch.Commit(ctx)); err != nil {
			t.Fatal(err)
		}
		var keys []string
		for entry, err := range datastore.QueryIter(ctx, s, query.Query{}) {
			if keys = append(keys, entry.Key); err != nil || !bytes.Equal(entry.Value, want[entry.Key]) {
				t.Fatalf("round %d: %s has another value: %v", round, entry.Key, err)
			}
		}
		if !slices.Equal(keys, slices.Sorted(maps.Keys(want))) {
			t.Fatalf("round %d: the keys are %q", round, keys)
		}
		key := anyKey()
		got, err := s.Get(ctx, key)
		if value, has := want[key.String()]; has != (err == nil) || !bytes.Equal(got, value) {
			t.Fatalf("round %d: getting %s: %v", round, key, err)
		}
	}
}

func TestDeletingDuringAQuery(t *testing.T) {
	s, ctx, seen := new(memstore.Store), t.Context(), ""
	for _, key := range []string{"/a/1", "/a/2", "/a/3", "/ab"} {
		if err := s.Put(ctx, datastore.NewKey(key), nil); err != nil {
			t.Fatal(err)
		}
	}
	for entry, err := range datastore.QueryIter(ctx, s, query.Query{Prefix: "/a"}) {
		if seen += entry.Key; err != nil || s.Delete(ctx, datastore.NewKey(entry.Key)) != nil {
			t.Fatal(entry.Key, err)
		}
	}
	if seen != "/a/1/a/2/a/3" {
		t.Errorf("saw %s", seen)
	}
}
