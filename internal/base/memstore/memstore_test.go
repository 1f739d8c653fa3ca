package memstore_test

import (
	"testing"

	"github.com/ipfs/go-datastore"
	"github.com/ipfs/go-datastore/query"
	dstest "github.com/ipfs/go-datastore/test"

	"github.com/skipstone-net/skipstone/internal/base/memstore"
)

func TestTheDatastoreSuite(t *testing.T) { dstest.SubtestAll(t, new(memstore.Store)) }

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
