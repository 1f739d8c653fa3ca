package disk

import (
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
)

const (
	// room lets LevelDB open, which turns up to two journals of 4 MiB into tables.
	room = 10 << 20
	// smallFile is about what the node's own files need.
	smallFile = 64 << 10
)

func isFull(err error) bool {
	return slices.ContainsFunc(noRoom, func(cause error) bool { return errors.Is(err, cause) })
}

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

// probe really writes, since a count of free blocks knows nothing of quotas and inodes.
// Its bytes are random, for file systems that compress.
func probe(dir string, size int64) error {
	f, err := os.CreateTemp(dir, ".room-*")
	if parent := filepath.Dir(dir); errors.Is(err, fs.ErrNotExist) && parent != dir { // a batch of blocks has a folder only while it lasts
		return probe(parent, size)
	} else if err != nil {
		return err
	}
	defer os.Remove(f.Name())
	_, err = io.CopyN(f, rand.Reader, size)
	return errors.Join(err, f.Close())
}
