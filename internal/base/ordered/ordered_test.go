package ordered_test

import (
	"bytes"
	"errors"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/ipfs/go-datastore"
	"github.com/ipfs/go-datastore/failstore"

	"github.com/skipstone-net/skipstone/internal/base/ordered"
)

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func put(s ordered.Store, key, value string) error {
	var b ordered.Batch
	b.Put([]byte(key), []byte(value))
	return s.Write(&b)
}

// kinds returns for each kind of store a function that opens the same one again.
func kinds(t *testing.T) map[string]func() (ordered.Store, error) {
	memory, folder, ds := new(ordered.Memory), t.TempDir(), datastore.NewMapDatastore()
	check(t, ds.Put(t.Context(), datastore.NewKey("/mirrored/other"), []byte("not the store's")))
	return map[string]func() (ordered.Store, error){
		"memory": func() (ordered.Store, error) { return memory, nil },
		"folder": func() (ordered.Store, error) { return ordered.Open(folder) },
		"mirror": func() (ordered.Store, error) { return ordered.Mirror(t.Context(), ds, "/mirror") },
	}
}

// Keys repeat, and are prefixes of one another. Values are empty, short, or larger than any page. The store grows and shrinks.
func TestStoresAgreeWithAMap(t *testing.T) {
	for name, open := range kinds(t) {
		t.Run(name, func(t *testing.T) {
			random, want := rand.New(rand.NewPCG(1, 2)), map[string][]byte{}
			anyKey := func() []byte {
				key := make([]byte, 1+random.IntN(6))
				for i := range key {
					key[i] = "\x00\x01a\xff"[random.IntN(4)]
				}
				return key
			}
			s, err := open()
			check(t, err)
			for round := range 80 {
				var b ordered.Batch
				for range random.IntN(1 << random.IntN(13)) {
					key := anyKey()
					if random.IntN(50) < round%60 {
						b.Delete(key)
						delete(want, string(key))
						continue
					}
					size := random.IntN(1 << random.IntN(6))
					if random.IntN(300) == 0 {
						size = random.IntN(1 << 17)
					}
					want[string(key)] = bytes.Repeat([]byte{byte(random.Uint32())}, size)
					b.Put(key, want[string(key)])
				}
				check(t, errors.Join(s.Write(&b), s.Sync()))
				if round%20 == 19 {
					check(t, s.Close())
					s, err = open()
					check(t, err)
				}
				agree(t, s, want, nil, bytes.Repeat([]byte{0xff}, 7), len(want)+1)
				agree(t, s, want, anyKey(), anyKey(), 1+random.IntN(200))
				keys := make([][]byte, 20+round%20/19*5000)
				for i := range keys {
					keys[i] = anyKey()
				}
				slices.SortFunc(keys[10:], bytes.Compare)
				many, err := s.GetMany(keys)
				check(t, err)
				for i, key := range keys {
					one, err := s.Get(key)
					for _, got := range [][]byte{one, many[i]} {
						if err != nil || !bytes.Equal(got, want[string(key)]) || (got == nil) != (len(got) == 0) {
							t.Fatalf("round %d: getting %x: %d bytes, %v", round, key, len(got), err)
						}
					}
				}
			}
			check(t, s.Close())
		})
	}
}

func agree(t *testing.T, s ordered.Store, want map[string][]byte, from, to []byte, most int) {
	t.Helper()
	keys := slices.DeleteFunc(slices.Sorted(maps.Keys(want)), func(key string) bool { return key < string(from) || key >= string(to) })
	var got []string
	check(t, s.Scan(from, to, func(key, value []byte) bool {
		if !bytes.Equal(value, want[string(key)]) {
			t.Errorf("%x has another value", key)
		}
		got = append(got, string(key))
		return len(got) < most
	}))
	if !slices.Equal(got, keys[:min(most, len(keys))]) {
		t.Fatalf("from %x to %x there are %d keys, and the scan for at most %d gave others: %d", from, to, len(keys), most, len(got))
	}
}

func TestAVisitMayUseTheStore(t *testing.T) {
	for name, open := range kinds(t) {
		s, err := open()
		check(t, err)
		var b ordered.Batch
		for i := range 200 {
			b.Put([]byte{'k', byte(i)}, bytes.Repeat([]byte{byte(i)}, 100))
		}
		check(t, s.Write(&b))
		seen := 0
		check(t, s.Scan([]byte("k"), ordered.End([]byte("k")), func(key, value []byte) bool {
			got, err := s.Get(key)
			var b ordered.Batch
			b.Delete(key)
			check(t, errors.Join(err, s.Write(&b)))
			if int(key[1]) != seen || !bytes.Equal(got, value) {
				t.Errorf("%s: entry %d is %x", name, seen, key)
			}
			seen++
			return true
		}))
		if seen != 200 {
			t.Errorf("%s: saw %d entries", name, seen)
		}
		agree(t, s, nil, nil, []byte("z"), 1)
		check(t, s.Close())
	}
}

func TestAMirrorKeepsNothingThatItsDatastoreRefused(t *testing.T) {
	refusal := errors.New("refused")
	ds := failstore.NewFailstore(datastore.NewMapDatastore(), func(op string) error {
		if op == "batch-commit" {
			return refusal
		}
		return nil
	})
	s, err := ordered.Mirror(t.Context(), ds, "/mirror")
	check(t, err)
	err = put(s, "key", "value")
	if !errors.Is(err, refusal) {
		t.Errorf("writing: %v", err)
	}
	agree(t, s, nil, nil, []byte("z"), 1)
}

func TestAFolderIsPrivateLockedAndVersioned(t *testing.T) {
	folder := filepath.Join(t.TempDir(), "store")
	s, err := ordered.Open(folder)
	check(t, err)
	info, err := os.Stat(folder)
	if err != nil || info.Mode().Perm() != 0o700 {
		t.Errorf("the folder is %v: %v", info, err)
	}
	_, err = ordered.Open(folder)
	if err == nil {
		t.Error("it was opened twice")
	}
	check(t, s.Close())
	_, err = s.Get([]byte("a"))
	for i, err := range []error{err, s.Scan(nil, []byte("z"), nil), put(s, "a", "b"), s.Sync(), s.Close()} {
		if err == nil {
			t.Errorf("call %d works after Close", i)
		}
	}
	check(t, os.WriteFile(filepath.Join(folder, "VERSION"), []byte("2\n"), 0o600))
	_, err = ordered.Open(folder)
	if err == nil || !strings.Contains(err.Error(), `version "2"`) {
		t.Errorf("opening a later version: %v", err)
	}
}

func TestDamageIsAnErrorThatNamesTheFolder(t *testing.T) {
	harms := map[string]func(path string) error{
		"removed": os.Remove,
		"emptied": func(path string) error { return os.Truncate(path, 0) },
		"changed": func(path string) error {
			data, err := os.ReadFile(path)
			data[10]++
			return errors.Join(err, os.WriteFile(path, data, 0o600))
		},
	}
	for _, pattern := range []string{"*.sst", "MANIFEST-*"} {
		for name, harm := range harms {
			folder := t.TempDir()
			s, err := ordered.Open(folder)
			check(t, err)
			check(t, errors.Join(put(s, "key", "value"), s.Close()))
			paths, err := filepath.Glob(filepath.Join(folder, pattern))
			check(t, err)
			for _, path := range paths {
				check(t, harm(path))
			}
			s, err = ordered.Open(folder)
			if err == nil {
				_, err = s.Get([]byte("key"))
				_ = s.Close()
			}
			if err == nil || !strings.Contains(err.Error(), folder+" is damaged") || !strings.Contains(err.Error(), "remove") {
				t.Errorf("%s %s: %v", pattern, name, err)
			}
		}
	}
}
