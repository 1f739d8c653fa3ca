package ordered

import (
	"path/filepath"
	"sync/atomic"

	"github.com/cockroachdb/pebble/v2/vfs"
)

// A fuse is the file system of one opening of pebble, which panics or hangs if it cannot write. At the first
// failure the fuse blows: the folder stays as a crash at that moment would have left it, and pebble's further
// writes seem to succeed, in memory. Pebble can then be closed in good order, and recovers when it is opened again.
type fuse struct {
	vfs.FS
	spill vfs.FS // the files made since it blew, by their base names
	cause atomic.Pointer[error]
	blown func()
}

// blow does nothing if err is nil, and keeps the first cause.
func (f *fuse) blow(err error) {
	if err != nil && f.cause.CompareAndSwap(nil, &err) {
		f.blown()
	}
}

func (f *fuse) err() error {
	cause := f.cause.Load()
	if cause == nil {
		return nil
	}
	return *cause
}

// try makes a change unless the fuse has blown, and reports whether it is made.
func (f *fuse) try(change func() error) bool {
	if f.err() != nil {
		return false
	}
	err := change()
	f.blow(err)
	return err == nil
}

func (f *fuse) Create(name string, category vfs.DiskWriteCategory) (file vfs.File, err error) {
	made := f.try(func() error {
		file, err = f.FS.Create(name, category)
		return err
	})
	if !made {
		return f.spill.Create(filepath.Base(name), category)
	}
	return &fusedFile{file, f, filepath.Ext(name) == tableSuffix}, nil
}

// holder returns the file system that has a file, and its name there.
func (f *fuse) holder(name string) (vfs.FS, string) {
	_, err := f.spill.Stat(filepath.Base(name))
	if err != nil {
		return f.FS, name
	}
	return f.spill, filepath.Base(name)
}

func (f *fuse) Open(name string, options ...vfs.OpenOption) (vfs.File, error) {
	fs, name := f.holder(name)
	return fs.Open(name, options...)
}

func (f *fuse) Stat(name string) (vfs.FileInfo, error) {
	fs, name := f.holder(name)
	return fs.Stat(name)
}

func (f *fuse) OpenDir(name string) (vfs.File, error) {
	dir, err := f.FS.OpenDir(name)
	if err != nil {
		return nil, err
	}
	return &fusedFile{File: dir, fuse: f}, nil
}

func (f *fuse) Remove(name string) error {
	if f.err() == nil {
		return f.FS.Remove(name)
	}
	_ = f.spill.Remove(filepath.Base(name)) // it may be one of the folder's, which stays
	return nil
}

func (f *fuse) Rename(from, to string) error {
	f.try(func() error { return f.FS.Rename(from, to) })
	return nil
}

const tableSuffix = ".sst"

// A fusedFile hides its failures unless it is a table. Pebble would read that again, and can make another.
type fusedFile struct {
	vfs.File
	fuse  *fuse
	table bool
}

func (f *fusedFile) Write(b []byte) (int, error) {
	written := f.fuse.try(func() error {
		_, err := f.File.Write(b)
		return err
	})
	if !written && f.table {
		return 0, f.fuse.err()
	}
	return len(b), nil
}

// Sync goes on after the fuse has blown, so that what the next opening finds would also outlast a crash.
func (f *fusedFile) Sync() error {
	f.fuse.blow(f.File.Sync())
	return nil
}

func (f *fusedFile) SyncData() error {
	f.fuse.blow(f.File.SyncData())
	return nil
}

func (f *fusedFile) SyncTo(length int64) (bool, error) {
	whole, err := f.File.SyncTo(length)
	f.fuse.blow(err)
	return whole, nil
}

func (f *fusedFile) Close() error {
	f.fuse.blow(f.File.Close())
	return nil
}

// Preallocate takes no room ahead of need.
func (*fusedFile) Preallocate(_, _ int64) error { return nil }
