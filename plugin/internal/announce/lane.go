package announce

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"sync"

	"github.com/multiformats/go-multihash"
)

const (
	// pageKeys is how many keys a full page has, which is also the length of a full run.
	pageKeys = 1 << 15
	// A lane's last page has this name, and each other one its number and how many keys it has.
	openPage   = "open"
	sealedPage = "%016d-%d"
)

// A lane is a folder of pages, each a file of multihashes end to end. An append is one write and no
// sync: it outlasts the process at once, and the machine once the page is sealed or the lane flushed.
// A datastore has no such write, as LevelDB syncs each and pebble keeps it in memory.
//
// It is safe for concurrent use, with one taker.
type lane struct {
	dir string

	mu     sync.Mutex
	sealed []page // the oldest first
	open   page
	size   int64    // of the whole keys in the open page
	file   *os.File // the open page, if it has been written since the last flush
	keys   int      // in all pages
}

type page struct{ number, keys int }

// openLane reads no page but the open one, and writes nothing.
func openLane(dir string) (*lane, error) {
	l := &lane{dir: dir}
	entries, err := os.ReadDir(dir)
	if errors.Is(err, fs.ErrNotExist) {
		return l, nil
	}
	if err != nil {
		return nil, err
	}
	for _, entry := range entries {
		var p page
		if _, err := fmt.Sscanf(entry.Name(), sealedPage, &p.number, &p.keys); err == nil {
			l.sealed = append(l.sealed, p)
			l.open.number = p.number + 1
			l.keys += p.keys
		}
	}
	keys, size, err := readPage(filepath.Join(dir, openPage))
	l.open.keys, l.size = len(keys), size
	l.keys += len(keys)
	return l, err
}

// readPage stops where a crash has torn the page, or left zeros in it.
func readPage(path string) (keys []multihash.Multihash, size int64, err error) {
	raw, err := os.ReadFile(path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, 0, nil
	}
	for {
		n, key, torn := multihash.MHFromBytes(raw[size:])
		if torn != nil || inline(key) {
			return keys, size, err
		}
		keys = append(keys, key)
		size += int64(n)
	}
}

// inline reports whether a key has its block within it, and so needs no provider.
func inline(key multihash.Multihash) bool { return len(key) == 0 || key[0] == multihash.IDENTITY }

func (l *lane) path(p page) string {
	return filepath.Join(l.dir, fmt.Sprintf(sealedPage, p.number, p.keys))
}

func (l *lane) append(keys ...multihash.Multihash) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	for len(keys) > 0 {
		if l.open.keys >= pageKeys {
			if err := l.seal(); err != nil {
				return err
			}
		}
		n := min(len(keys), pageKeys-l.open.keys)
		if err := l.write(keys[:n]); err != nil {
			return err
		}
		keys = keys[n:]
	}
	return nil
}

func (l *lane) write(keys []multihash.Multihash) (err error) {
	if l.file == nil {
		if err := os.MkdirAll(l.dir, 0o700); err != nil {
			return err
		}
		l.file, err = os.OpenFile(filepath.Join(l.dir, openPage), os.O_WRONLY|os.O_CREATE, 0o600)
		if err != nil {
			return err
		}
	}
	var raw []byte
	for _, key := range keys {
		raw = append(raw, key...)
	}
	if _, err := l.file.WriteAt(raw, l.size); err != nil {
		return errors.Join(err, l.file.Truncate(l.size))
	}
	l.size += int64(len(raw))
	l.open.keys += len(keys)
	l.keys += len(keys)
	return nil
}

// flush returns once all that has been appended is on disk, and leaves no file open.
func (l *lane) flush() error {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.closeFile()
}

func (l *lane) closeFile() error {
	file := l.file
	if file == nil {
		return nil
	}
	l.file = nil
	return errors.Join(file.Sync(), file.Close())
}

func (l *lane) seal() error {
	if err := l.closeFile(); err != nil {
		return err
	}
	err := os.Rename(filepath.Join(l.dir, openPage), l.path(l.open))
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	l.sealed = append(l.sealed, l.open)
	l.open, l.size = page{number: l.open.number + 1}, 0
	return nil
}

// take calls use with the keys of the oldest page, if there is one, and drops it unless that fails.
func (l *lane) take(use func([]multihash.Multihash) error) error {
	oldest, err := l.oldest()
	if err != nil || oldest.keys == 0 {
		return err
	}
	keys, _, err := readPage(l.path(oldest))
	if err != nil {
		return err
	}
	if err := use(keys); err != nil {
		return err
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	if len(l.sealed) == 0 || l.sealed[0] != oldest { // it has been cleared meanwhile
		return nil
	}
	if err := os.Remove(l.path(oldest)); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	l.sealed = l.sealed[1:]
	l.keys -= oldest.keys
	return nil
}

func (l *lane) oldest() (page, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.keys == 0 {
		return page{}, nil
	}
	if len(l.sealed) == 0 {
		if err := l.seal(); err != nil {
			return page{}, err
		}
	}
	return l.sealed[0], nil
}

func (l *lane) len() int {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.keys
}

// clear returns how many keys it has dropped.
func (l *lane) clear() (int, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if err := errors.Join(l.closeFile(), os.RemoveAll(l.dir)); err != nil {
		return 0, err
	}
	dropped := l.keys
	l.sealed, l.open, l.size, l.keys = nil, page{number: l.open.number + 1}, 0, 0
	return dropped, nil
}
