package store_test

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"google.golang.org/protobuf/types/known/wrapperspb"

	"github.com/skipstone-net/skipstone/internal/lab/rig"
	"github.com/skipstone-net/skipstone/internal/protocol/store"
)

const entries = 40

// sample returns a file with a branch, leaves, a value of several pages, an inline bucket and free pages.
func sample(t *testing.T) (path string, whole []byte) {
	path = filepath.Join(t.TempDir(), "authority.db")
	f := rig.Must(store.Create(path, store.Whole, func(tx store.Tx) error {
		for i := range entries - 2 {
			tx.Put("many", fmt.Sprint(i), wrapperspb.String(strings.Repeat("v", os.Getpagesize()/20)))
		}
		tx.Put("large", "k", wrapperspb.String(strings.Repeat("v", os.Getpagesize()*2)))
		return nil
	}))
	rig.Check(t, f.Update(put))
	return path, rig.Must(os.ReadFile(path))
}

func put(tx store.Tx) error {
	tx.Put("small", "k", wrapperspb.String("v"))
	return nil
}

func damaged(err error) bool {
	_, is := errors.AsType[*store.DamageError](err)
	return is
}

func count(s store.Snapshot) (n int) {
	for _, bucket := range s {
		n += len(bucket)
	}
	return n
}

func TestAFileThatIsCutShortIsNamedAndLeftAlone(t *testing.T) {
	path, whole := sample(t)
	for size := 0; size <= 10*os.Getpagesize(); size += os.Getpagesize() / 2 {
		rig.Write(t, path, string(whole[:size]))
		f := store.Open(path, store.Whole)
		for _, err := range []error{f.Check(nothing), f.View(nothing), f.Update(put)} {
			if !damaged(err) {
				t.Fatalf("at %d bytes: %v", size, err)
			}
			rig.Contains(t, err.Error(), path, "restore")
		}
		rig.Equal(t, "it is unchanged", rig.Read(t, path) == string(whole[:size]), true)
		rig.Check(t, os.Remove(path)) // which bbolt may have left locked
	}
}

// The structure is at the start of each page.
func TestNoChangedBitInAFileCrashesOrLosesAnEntry(t *testing.T) {
	path, whole := sample(t)
	file := rig.Must(os.OpenFile(path, os.O_WRONLY, 0))
	defer file.Close()
	refused := 0
	for page := 0; page < len(whole); page += os.Getpagesize() {
		if bytes.Count(whole[page:page+16], []byte{0}) == 16 { // never used
			continue
		}
		for bit := range 80 * 8 {
			at := page + bit/8
			rig.Must(file.WriteAt([]byte{whole[at] ^ 1<<(bit%8)}, int64(at)))
			err := store.Open(path, store.Whole).Check(func(tx store.Tx) error {
				if got := count(store.Take(tx)); got != entries {
					return fmt.Errorf("it has %d entries", got)
				}
				return nil
			})
			if damaged(err) {
				refused++
			} else if err != nil {
				t.Fatalf("with bit %d of byte %d changed: %v", bit%8, at, err)
			}
			rig.Must(file.WriteAt(whole[at:at+1], int64(at)))
		}
	}
	rig.Equal(t, "many are refused", refused > 1000, true)
}

func TestDamageToAFileInUseIsAnError(t *testing.T) {
	t.Run("pages are wiped between transactions", func(t *testing.T) {
		path, whole := sample(t)
		clear(whole[2*os.Getpagesize():])
		rig.Write(t, path, string(whole))
		rig.Equal(t, "a read says so", damaged(store.Open(path, store.Whole).View(nothing)), true)
		f := store.Open(path, store.Whole)
		rig.Equal(t, "a write says so", damaged(f.Update(put)), true)
		rig.Equal(t, "so does the next, without hanging", damaged(f.Update(put)), true)
	})
	t.Run("it is cut during one", func(t *testing.T) {
		path, _ := sample(t)
		err := store.Open(path, store.Whole).Update(func(tx store.Tx) error {
			rig.Check(t, os.Truncate(path, 0))
			store.Take(tx)
			return nil
		})
		rig.Equal(t, "it says so", damaged(err), true)
	})
	t.Run("a bug is not called damage", func(t *testing.T) {
		path, _ := sample(t)
		defer func() { rig.Equal(t, "the panic", fmt.Sprint(recover()), "a bug") }()
		_ = store.Open(path, store.Whole).View(func(store.Tx) error { panic("a bug") })
	})
}
