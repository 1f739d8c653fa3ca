package store

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"runtime/debug"
	"sync"
	"syscall"
	"time"

	"go.etcd.io/bbolt"
	berrors "go.etcd.io/bbolt/errors"

	"github.com/skipstone-net/skipstone/internal/base/atomicfile"
)

const (
	formatBucket = "format"
	versionKey   = "version"
	lockTimeout  = 30 * time.Second
)

// A Format says what a file holds.
type Format string

const (
	// Whole is all of an authority's state.
	Whole Format = "1"
	// Replica is only what one server keeps for itself, beside a [Shared] store. The first
	// release refuses it.
	Replica Format = "2"
)

// ErrMoved means that a file which was opened as [Whole] is a [Replica].
var ErrMoved = errors.New("the state has moved to etcd")

// A File is a [Store] in one bbolt file.
//
// bbolt locks a file for as long as it is open, so a File opens it only for a
// transaction. Admin commands thus work the same whether or not the server
// runs, with no admin socket to protect.
type File struct {
	path   string
	format Format

	mu sync.Mutex // spares our own goroutines from polling the file lock
	// crashed is for good, as bbolt may have kept the file's lock.
	crashed error
}

// Create makes a store whose first transaction is fill. The file appears whole
// or not at all, and the error wraps [os.ErrExist] if there already is one.
func Create(path string, format Format, fill func(Tx) error) (*File, error) {
	draft := fmt.Sprintf("%s.%d.new", path, os.Getpid())
	defer os.Remove(draft)
	db, err := bbolt.Open(draft, 0o600, &bbolt.Options{Timeout: lockTimeout})
	if err != nil {
		return nil, explain(path, err)
	}
	err = db.Update(func(tx *bbolt.Tx) error {
		b, err := tx.CreateBucket([]byte(formatBucket))
		if err != nil {
			return err
		}
		return errors.Join(b.Put([]byte(versionKey), []byte(format)), (&boltTx{tx: tx, path: path}).run(fill))
	})
	if err := errors.Join(err, db.Close()); err != nil {
		return nil, explain(path, err)
	}
	return Open(path, format), os.Link(draft, path) // unlike a rename, it replaces nothing
}

// Open returns the store at path. If there is none, transactions fail with an
// error that wraps [os.ErrNotExist].
func Open(path string, format Format) *File { return &File{path: path, format: format} }

// View implements [Store].
func (f *File) View(fn func(Tx) error) error {
	return f.transact(reading, func(t *boltTx) error { return t.run(fn) })
}

// Check is [File.View] that first reads the whole file, and fails with a [DamageError] unless its
// structure is sound. Other transactions notice only the damage that they meet.
func (f *File) Check(fn func(Tx) error) error {
	return f.transact(checking, func(t *boltTx) error { return t.run(fn) })
}

// Update implements [Store].
func (f *File) Update(fn func(Tx) error) error {
	err := f.transact(writing, func(t *boltTx) error {
		if err := t.run(fn); err != nil || t.changed {
			return err
		}
		return errUnchanged
	})
	if errors.Is(err, errUnchanged) {
		return nil
	}
	return err
}

// errUnchanged rolls a transaction back, as bbolt would sync the disk even for an empty one.
var errUnchanged = errors.New("nothing has changed")

// Move makes the file a [Replica], in one transaction that keeps all others out: it calls
// export, empties the file, and calls fill.
func (f *File) Move(export, fill func(Tx) error) error {
	return f.transact(writing, func(t *boltTx) error {
		if err := t.run(export); err != nil {
			return err
		}
		for _, b := range t.Buckets() {
			t.ok(t.tx.DeleteBucket([]byte(b)))
		}
		t.ok(t.tx.Bucket([]byte(formatBucket)).Put([]byte(versionKey), []byte(Replica)))
		return t.run(fill)
	})
}

type access int

const (
	reading access = iota
	checking
	writing
)

func (f *File) transact(how access, fn func(*boltTx) error) (err error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.crashed != nil {
		return f.crashed
	}
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	defer func() {
		if cause := recover(); cause != nil {
			f.crashed = f.blame(cause)
			err = f.crashed
		}
	}()
	db, file, err := f.open(how == writing)
	if err != nil {
		return err
	}
	// Not bbolt's Update, which reads the file again after a panic, and would never unlock after a second.
	tx, err := db.Begin(how == writing)
	defer db.Close()
	if err != nil {
		return err
	}
	defer func() { _ = tx.Rollback() }() // which does nothing after a commit
	if err := f.inspect(tx, file, how); err != nil {
		return err
	}
	if err := fn(&boltTx{tx: tx, path: f.path}); err != nil || how != writing {
		return err
	}
	return explain(f.path, tx.Commit())
}

// blame is called during a panic. One that neither bbolt nor its mapping has raised is a bug, and goes on.
func (f *File) blame(cause any) error {
	_, fault := cause.(interface{ Addr() uintptr })
	if !fault && !bytes.Contains(debug.Stack(), []byte("go.etcd.io/bbolt")) {
		panic(cause)
	}
	return &DamageError{f.path, errLayout}
}

// open never makes a file, nor fills an empty one, as bbolt would.
func (f *File) open(write bool) (db *bbolt.DB, file *os.File, err error) {
	db, err = bbolt.Open(f.path, 0o600, &bbolt.Options{
		Timeout:  lockTimeout,
		ReadOnly: !write,
		OpenFile: func(name string, flag int, mode os.FileMode) (_ *os.File, err error) {
			if info, err := os.Stat(name); err == nil && info.Size() == 0 {
				return nil, errEmpty
			}
			file, err = os.OpenFile(name, flag&^os.O_CREATE, mode)
			return file, err
		},
	})
	_, bySystem := errors.AsType[syscall.Errno](err)
	switch {
	case err == nil:
		return db, file, nil
	case bySystem || errors.Is(err, berrors.ErrTimeout):
		return nil, nil, fmt.Errorf("opening %s: %w", f.path, err)
	case errors.Is(err, errEmpty):
		return nil, nil, &DamageError{f.path, err}
	}
	return nil, nil, &DamageError{f.path, errors.New("it is cut short, garbled, or another kind of file, such as a backup")}
}

var errEmpty = errors.New("it is empty")

// inspect returns nil if the file may be used.
func (f *File) inspect(tx *bbolt.Tx, file *os.File, how access) error {
	info, err := file.Stat()
	if err != nil {
		return err
	}
	if info.Size() < tx.Size() {
		return &DamageError{f.path, fmt.Errorf("it is cut short, at %d of %d bytes", info.Size(), tx.Size())}
	}
	if how == checking {
		if err := check(tx, file); err != nil {
			return &DamageError{f.path, err}
		}
	}
	var found Format
	if b := tx.Bucket([]byte(formatBucket)); b != nil {
		found = Format(b.Get([]byte(versionKey)))
	}
	switch found {
	case f.format:
		return nil
	case Replica:
		return ErrMoved
	case "":
		return &DamageError{f.path, errors.New("it is not an authority's state")}
	}
	return fmt.Errorf("%s has format %.20q, and this program expects format %s: upgrade it, or else restore a backup", f.path, found, f.format)
}

// explain adds the remedy if a write has failed for lack of space.
func explain(path string, err error) error {
	if !atomicfile.NoSpace(err) {
		return err
	}
	errno, _ := errors.AsType[syscall.Errno](err) // without the name of a scratch file
	return fmt.Errorf("%w on the disk of %s (%w): free some space there", ErrFull, filepath.Dir(path), errno)
}

// Probe implements [Store]. The file's own free pages do not count, as they last for only a few commits.
func (f *File) Probe() error {
	const room = 256 << 10
	err := atomicfile.Probe(filepath.Dir(f.path), room)
	if errors.Is(err, os.ErrPermission) { // which says nothing of the disk, or of the server's user
		return nil
	}
	err = explain(f.path, err)
	if err != nil && !errors.Is(err, ErrFull) {
		return fmt.Errorf("the disk of %s takes no writes (%w): mend it, or back up and restore on another", f.path, err)
	}
	return err
}
