package disk_test

import (
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/ipfs/go-datastore"
	"github.com/ipfs/go-datastore/query"
	leveldb "github.com/ipfs/go-ds-leveldb"

	"github.com/skipstone-net/skipstone/plugin/internal/disk"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func TestAFullDisk(t *testing.T) {
	dir := t.TempDir()
	if err := syscall.Mount("tmpfs", dir, "tmpfs", 0, "size=16m"); err != nil {
		t.Skip("cannot mount a tmpfs:", err)
	}
	defer func() { must(t, syscall.Unmount(dir, syscall.MNT_DETACH)) }()
	filler := filepath.Join(dir, "filler")
	outlast(t, dir, func() { _ = os.WriteFile(filler, make([]byte, 16<<20), 0o600) }, func() { _ = os.Remove(filler) })
}

// This needs no privilege. The kernel cuts a write short and fails it, as on a full disk.
func TestALimitOnTheSizeOfFiles(t *testing.T) {
	var usual syscall.Rlimit
	must(t, syscall.Getrlimit(syscall.RLIMIT_FSIZE, &usual))
	free := func() { _ = syscall.Setrlimit(syscall.RLIMIT_FSIZE, &usual) }
	defer free()
	outlast(t, t.TempDir(), func() { _ = syscall.Setrlimit(syscall.RLIMIT_FSIZE, &syscall.Rlimit{Cur: 50_000, Max: usual.Max}) }, free)
}

// outlast fills the disk under a real LevelDB twice. The second time, it also fails to open at first.
func outlast(t *testing.T, dir string, fill, free func()) {
	synctest.Test(t, func(t *testing.T) {
		ctx := t.Context()
		var fillsAgain atomic.Bool
		open := func() (datastore.Batching, error) {
			if fillsAgain.Swap(false) {
				fill()
				defer free()
			}
			return leveldb.NewDatastore(filepath.Join(dir, "datastore"), nil)
		}
		first, err := open()
		must(t, err)
		store := disk.New(dir, first, open)
		defer store.Close()
		value := make([]byte, 6000)
		_, _ = rand.NewChaCha8([32]byte{}).Read(value)
		var acknowledged []datastore.Key
		put := func() error {
			key := datastore.NewKey(fmt.Sprint(len(acknowledged)))
			err := store.Put(ctx, key, value)
			if err == nil {
				acknowledged = append(acknowledged, key)
			}
			return err
		}
		allThere := func(in datastore.Read) {
			for _, key := range acknowledged {
				if got, err := in.Get(ctx, key); len(got) != len(value) {
					t.Fatalf("%s is lost: %v", key, err)
				}
			}
		}

		for round := range 2 {
			for range 20 {
				must(t, put())
			}
			must(t, disk.Check(dir))
			listing, err := store.Query(ctx, query.Query{})
			must(t, err)
			batch, err := store.Batch(ctx)
			must(t, err)
			fill()
			for put() == nil {
			}
			time.Sleep(61 * time.Second) // between two looks for room
			for _, err := range []error{store.Failure(), disk.Check(dir), put()} {
				if err == nil || !strings.Contains(err.Error(), "is full") || !strings.Contains(err.Error(), dir) {
					t.Fatalf("on a full disk: %v", err)
				}
			}
			allThere(store)

			free()
			if round == 1 {
				fillsAgain.Store(true)
				time.Sleep(2 * time.Second)
				if _, err := store.Has(ctx, acknowledged[0]); err == nil || store.Failure() == nil {
					t.Fatal("a datastore that has not opened passes for a working one")
				}
			}
			time.Sleep(5 * time.Second)
			must(t, store.Failure())
			must(t, put())
			allThere(store)
			if entries, err := listing.Rest(); err == nil {
				t.Errorf("a listing from before ends after %d entries, as if it were whole", len(entries))
			}
			if batch.Commit(ctx) == nil {
				t.Error("a batch from before passes for stored")
			}
		}

		must(t, store.Close())
		again, err := open()
		must(t, err)
		allThere(again)
		must(t, again.Close())
		time.Sleep(time.Minute) // for LevelDB's goroutines, which linger
	})
}
