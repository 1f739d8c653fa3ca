package denylist

import (
	"bytes"
	"fmt"
	"io"
	"os"
	"slices"
)

var byteOrderMarks = [][]byte{{0xef, 0xbb, 0xbf}, {0xff, 0xfe}, {0xfe, 0xff}}

// CheckFiles fails for a list that an editor has saved so that nopfs would skip a rule in silence.
func (l List) CheckFiles() error {
	for path := range l.blocker.Denylists {
		if err := checkFile(path); err != nil {
			return err
		}
	}
	return nil
}

func checkFile(path string) error {
	f, err := os.Open(path)
	if err != nil {
		return err
	}
	defer f.Close()
	size, err := f.Seek(0, io.SeekEnd)
	if err != nil || size == 0 {
		return err
	}
	head, last := make([]byte, min(size, 3)), make([]byte, 1)
	if _, err := f.ReadAt(head, 0); err != nil {
		return err
	}
	if _, err := f.ReadAt(last, size-1); err != nil {
		return err
	}
	if slices.ContainsFunc(byteOrderMarks, func(mark []byte) bool { return bytes.HasPrefix(head, mark) }) {
		return fmt.Errorf("the denylist %s begins with a byte-order mark, so not all its rules would apply: "+
			"save it as UTF-8 without one", path)
	}
	if last[0] != '\n' {
		return fmt.Errorf("the denylist %s has no line break after its last line, which would not apply: add one", path)
	}
	return nil
}
