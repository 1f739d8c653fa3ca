package disk

import (
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"
	"syscall"

	"github.com/skipstone-net/skipstone/internal/base/atomicfile"
)

const (
	// room lets LevelDB open, which turns up to two journals of 4 MiB into tables.
	room = 10 << 20
	// smallFile is about what the node's own files need.
	smallFile = 64 << 10
)

// isFull also takes a limit on the size of files, which LevelDB gets over in the same way.
func isFull(err error) bool { return atomicfile.NoSpace(err) || errors.Is(err, syscall.EFBIG) }

func explain(dir string, err error) error {
	return fmt.Errorf("the disk of %s is full, so this node stores nothing new: free at least %d MiB, as with `ipfs repo gc`, "+
		"and it goes on by itself (%w)", dir, room>>20, err)
}

// folderOf returns where a write has failed, as a part of a repo may be on a disk of its own.
func folderOf(err error, otherwise string) string {
	failed, ok := errors.AsType[*fs.PathError](err)
	if !ok {
		return otherwise
	}
	return filepath.Dir(failed.Path)
}

// Check returns an error with the remedy if there is no room for a small file in dir.
func Check(dir string) error {
	if err := probe(dir, smallFile); isFull(err) {
		return explain(dir, err)
	}
	return nil
}

// probe goes by the nearest folder that is still there: a batch of blocks has one only while it lasts.
func probe(dir string, size int64) error {
	err := atomicfile.Probe(dir, size)
	if parent := filepath.Dir(dir); errors.Is(err, fs.ErrNotExist) && parent != dir {
		return probe(parent, size)
	}
	return err
}
