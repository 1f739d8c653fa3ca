package ordered

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"syscall"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/skipstone-net/skipstone/internal/base/atomicfile"
)

const (
	versionFile = "VERSION"
	version     = "1"
	// headroom is what must be free, besides twice a batch, before writes are tried again after a failure.
	headroom = 1 << 20
)

type folder struct {
	fs     vfs.FS
	path   string
	lock   *pebble.Lock
	exists bool // whether it has held a database
}

// Open opens the store in a folder, which it makes if need be. Each Write is synced before it returns.
// While the disk is full, reads go on and writes fail with the cause. They work again once there is room.
func Open(folder string) (Store, error) { return open(vfs.Default, folder) }

func open(files vfs.FS, path string) (Store, error) {
	d := &disk{folder: folder{fs: files, path: path}}
	err := d.claim()
	if err != nil {
		return nil, d.explain(err)
	}
	d.writing.Lock()
	defer d.writing.Unlock()
	d.reopen(nil)
	if !d.exists && d.failure == nil {
		d.failure = atomicfile.Write(filepath.Join(path, versionFile), []byte(version+"\n"))
		d.exists = d.failure == nil
	}
	if d.db == nil || !d.exists {
		d.discard()
		return nil, d.explain(errors.Join(d.failure, d.lock.Close()))
	}
	return d, nil
}

// claim checks the folder's version and locks it.
func (f *folder) claim() error {
	err := os.MkdirAll(f.path, 0o700)
	if err != nil {
		return err
	}
	text, err := os.ReadFile(filepath.Join(f.path, versionFile))
	f.exists = err == nil
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	found := strings.TrimSpace(string(text))
	if f.exists && found != version {
		return fmt.Errorf("its format is version %.20q, and this release reads %s: upgrade, or remove that folder", found, version)
	}
	f.lock, err = pebble.LockDirectory(f.path, f.fs)
	if err != nil {
		return fmt.Errorf("cannot lock it, so another node may be using it: %w", err)
	}
	return nil
}

// retreat leaves a database whose fuse has blown for one that is only read.
func (d *disk) retreat() {
	if d.failure == nil && d.fuse.err() != nil {
		d.reopen(d.fuse.err())
	}
}

// resume makes the database ready for a batch of that size, or says why it is not. Damage does not pass.
func (d *disk) resume(size int) error {
	d.retreat()
	if d.failure == nil || errors.Is(d.failure, errClosed) || damaged(d.failure) {
		return d.failure
	}
	err := atomicfile.Probe(d.path, int64(headroom+2*size))
	if err != nil {
		return err
	}
	d.reopen(nil)
	return d.failure
}

// reopen replaces the database. After a failure, the given one or its own, the new one is only read.
func (d *disk) reopen(failure error) {
	d.reading.Lock()
	defer d.reading.Unlock()
	d.discard()
	if failure == nil {
		failure = d.start(false)
	}
	d.failure = failure
	if failure == nil || !d.exists {
		return
	}
	log.Debugf("%s takes no writes for now: %v", d.path, failure)
	err := d.start(true)
	switch {
	case err != nil && !damaged(failure):
		d.failure = errors.Join(failure, err)
	case err == nil && atomicfile.NoSpace(failure):
		d.sweep()
	}
}

func (d *disk) start(readOnly bool) (err error) {
	d.fuse = &fuse{FS: d.fs, spill: vfs.NewMem(), blown: func() {
		go func() { // an idle store must not go on compacting into memory
			d.writing.Lock()
			defer d.writing.Unlock()
			d.retreat()
		}()
	}}
	o := options(d.fuse)
	o.Lock, o.ReadOnly, o.ErrorIfNotExists = d.lock, readOnly, d.exists
	d.db, err = pebble.Open(d.path, o)
	// What is not the system's refusal is a finding of pebble's, which does not mark each as corruption.
	if err != nil && (!errors.As(err, new(syscall.Errno)) || errors.Is(err, fs.ErrNotExist)) {
		err = errors.Join(errDamaged, err)
	}
	if d.fuse.err() != nil {
		err = d.fuse.err()
		d.discard()
	}
	return err
}

// discard closes the database. All that was written is in the folder, however that goes.
func (d *disk) discard() {
	if d.db != nil {
		_ = d.db.Close()
		d.db = nil
	}
}

// sweep removes the tables of unfinished compactions, which may be the very thing that fills the disk.
func (d *disk) sweep() {
	levels, err := d.db.SSTables()
	if err != nil {
		return
	}
	live := map[string]bool{}
	for _, tables := range levels {
		for _, table := range tables {
			live[table.BackingSSTNum.String()+tableSuffix] = true
		}
	}
	names, _ := d.fs.List(d.path) // pebble removes what is left when it can write again
	for _, name := range names {
		if filepath.Ext(name) == tableSuffix && !live[name] {
			_ = d.fs.Remove(filepath.Join(d.path, name))
		}
	}
}
