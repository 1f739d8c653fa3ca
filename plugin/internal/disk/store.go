// Package disk carries a node's datastore through a full disk.
//
// LevelDB keeps the first error of its journal or its manifest, and returns it for every
// later write until it is opened again. Every write that it has acknowledged is synced, and
// opening drops only the torn end of the journal.
package disk

import (
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/ipfs/go-datastore"
	logging "github.com/ipfs/go-log/v2"

	"github.com/skipstone-net/skipstone/internal/base/clock"
	"github.com/skipstone-net/skipstone/internal/base/task"
)

var log = logging.Logger("skipstone/disk")

// retry is how often a store on a full disk looks for room.
const retry = 2 * time.Second

var (
	errClosed   = errors.New("the datastore is closed")
	errReopened = errors.New("the datastore has been opened again after a full disk: try again")
)

// A Store is a datastore that opens itself again when a full disk has room. It is safe for
// concurrent use.
type Store struct {
	dir   string
	first *opening
	open  func() (datastore.Batching, error)

	work *task.Group

	using   sync.RWMutex // shared by each call to the datastore; taken before mu
	current *opening

	mu   sync.Mutex
	full error // the write that found no room, until the store works again
}

// An opening is one life of the datastore. Batches and queries end with it.
type opening struct {
	datastore.Batching
	// ended is why it cannot be used any more.
	ended   error
	queries sync.Map // of *results
}

// New wraps a datastore under dir, which open can open again once it is closed.
func New(dir string, first datastore.Batching, open func() (datastore.Batching, error)) *Store {
	s := &Store{dir: dir, open: open, first: &opening{Batching: first}, work: task.NewGroup()}
	s.current = s.first
	return s
}

// Failure returns why the datastore takes no writes and what to do, or nil.
func (s *Store) Failure() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.full
}

// noted returns the error of a write, and begins the recovery if it is for want of room.
func (s *Store) noted(err error) error {
	if !isFull(err) {
		return err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	dir := folderOf(err, s.dir)
	if s.full == nil && s.work.Err() == nil {
		s.full = explain(s.dir, err)
		log.Errorw("the disk is full, and the node stores nothing until there is room", "err", err)
		s.work.Go(func() { s.awaitRoom(dir) })
	}
	return explain(s.dir, err)
}

func (s *Store) awaitRoom(dir string) {
	for clock.Sleep(s.work, retry) {
		// Reads go on meanwhile, as they could not if the datastore were closed and failed to open.
		if !isFull(probe(dir, room)) && s.reopen() {
			log.Errorw("the disk has room, and the node stores again") // at the level that is shown by default
			return
		}
	}
}

func (s *Store) reopen() bool {
	s.using.Lock()
	defer s.using.Unlock()
	_ = s.current.end(errReopened) // it repeats the write's error
	next, err := s.open()
	s.mu.Lock()
	defer s.mu.Unlock()
	if err != nil {
		s.full = fmt.Errorf("the datastore does not open after a full disk, and is being retried: free more space, or mend this: %w", err)
		s.current = &opening{ended: s.full}
		return false
	}
	s.current, s.full = &opening{Batching: next}, nil
	return true
}

// end needs the store to itself.
func (o *opening) end(why error) error {
	if o.ended != nil {
		return nil //nolint:nilerr // it is closed already
	}
	o.ended = why
	for r := range o.queries.Range { // LevelDB must outlast its iterators
		_ = r.(*results).inner.Close()
	}
	return o.Close()
}

// Close ends any recovery, and closes what the store has opened. The first datastore is its
// owner's to close, unless it has been [Store.Replaced].
func (s *Store) Close() error {
	s.work.Close()
	s.using.Lock()
	defer s.using.Unlock()
	if s.current == s.first {
		return nil
	}
	return s.current.end(errClosed)
}

// Replaced reports whether the store has closed the first datastore.
func (s *Store) Replaced() bool {
	s.using.RLock()
	defer s.using.RUnlock()
	return s.current != s.first
}
