package demo

import (
	"crypto/sha256"
	"fmt"
	"io"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
)

// A tree is a file or a folder's contents, by relative path.
type tree map[string]entry

type entry struct {
	kind fs.FileMode
	size int64
	sum  [sha256.Size]byte // of a file's contents or a link's target
}

func survey(root string) (tree, error) {
	t := tree{}
	return t, filepath.WalkDir(root, func(path string, d fs.DirEntry, err error) error {
		if err != nil {
			return err
		}
		e, hash := entry{kind: d.Type()}, sha256.New()
		switch {
		case d.IsDir():
		case d.Type() == fs.ModeSymlink:
			var target string
			target, err = os.Readlink(path)
			hash.Write([]byte(target))
		case d.Type().IsRegular():
			var f *os.File
			f, err = os.Open(path)
			if err == nil {
				defer f.Close()
				e.size, err = io.Copy(hash, f)
			}
		default:
			err = fmt.Errorf("%q is not a file, a folder or a link, and IPFS cannot hold it", path)
		}
		if err != nil {
			return err
		}
		hash.Sum(e.sum[:0])
		name, err := filepath.Rel(root, path)
		t[name] = e
		return err
	})
}

func (t tree) compare(got tree) error {
	for _, name := range slices.Sorted(maps.Keys(t)) {
		if got[name] != t[name] {
			return fmt.Errorf("%q came out different or is missing: did it change while it was being added?", name)
		}
	}
	if len(got) != len(t) {
		return fmt.Errorf("%d entries went in, and %d came out", len(t), len(got))
	}
	return nil
}
