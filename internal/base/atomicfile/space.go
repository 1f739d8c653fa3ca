package atomicfile

import (
	"crypto/rand"
	"errors"
	"io"
	"os"
	"slices"
	"syscall"
)

// NoSpace reports whether a write has failed on a full disk, or at a quota.
func NoSpace(err error) bool {
	return slices.ContainsFunc(noSpace, func(cause syscall.Errno) bool { return errors.Is(err, cause) })
}

// Probe returns why a file of that size cannot be made in dir, or nil. It really writes one, since a
// count of free blocks knows nothing of quotas and inodes. Its bytes are random, for file systems that compress.
func Probe(dir string, size int64) error {
	f, err := os.CreateTemp(dir, ".probe-*")
	if err != nil {
		return err
	}
	defer os.Remove(f.Name())
	_, err = io.CopyN(f, rand.Reader, size)
	return errors.Join(err, f.Close())
}
