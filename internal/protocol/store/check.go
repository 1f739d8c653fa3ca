package store

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/fnv"
	"io"

	"go.etcd.io/bbolt"
)

// This file finds damage in a bbolt file. Bbolt trusts every offset in its mapping, and so does
// its own check, which runs in a goroutine where a fault ends the program. So the pages are first
// read with bounds, by the layout in bbolt's internal/common.

const (
	pageHeaderSize   = 16 // ID, kind, count of elements, count of further pages
	elementSize      = 16
	bucketHeaderSize = 16 // root page, sequence
	// These are offsets in each of the two meta pages.
	magicAt, freelistAt, checksumAt, metaSize = 16, 48, 72, 80
	magic                                     = 0xED0CDAED

	branchPage, leafPage, freelistPage = 0x01, 0x02, 0x10
	bucketElement                      = 0x01
	// longCount says that a freelist's count is in its first element.
	longCount = 0xFFFF
)

var (
	native    = binary.NativeEndian
	errLayout = errors.New("a page is garbled")
)

// A DamageError says that a [File] is not as it was written.
type DamageError struct {
	Path  string
	Cause error
}

func (e *DamageError) Error() string {
	return fmt.Sprintf("%s is damaged (%v): move it away, and run `skipstone authority restore` with the latest backup; "+
		"if it is one of several servers on etcd, run `skipstone authority add-server` on another instead", e.Path, e.Cause)
}

// BeginsFile reports whether a [File] may begin with these bytes.
func BeginsFile(head []byte) bool {
	return len(head) >= metaSize && native.Uint32(head[magicAt:]) == magic
}

// A survey reads each page of a file at most once.
type survey struct {
	file            io.ReaderAt
	pageSize, pages uint64
	seen            map[uint64]bool
}

// check returns what is wrong with the structure of a file. Bbolt has no checksums for the contents.
func check(tx *bbolt.Tx, file io.ReaderAt) error {
	pageSize, commit := uint64(tx.DB().Info().PageSize), uint64(tx.ID())
	s := &survey{file, pageSize, uint64(tx.Size()) / pageSize, map[uint64]bool{}}
	var metas [2][metaSize]byte
	for i := range metas {
		if _, err := file.ReadAt(metas[i][:], int64(i)*int64(pageSize)); err != nil {
			return err
		}
		sum := fnv.New64a()
		sum.Write(metas[i][magicAt:checksumAt])
		// Bbolt would go by the other one, and so might silently undo a commit.
		if sum.Sum64() != native.Uint64(metas[i][checksumAt:]) {
			return errors.New("the record of its last change is garbled")
		}
	}
	if err := s.freelist(native.Uint64(metas[commit%2][freelistAt:])); err != nil {
		return err
	}
	if err := s.tree(uint64(tx.Cursor().Bucket().Root()), bucketElement); err != nil {
		return err
	}
	var found error
	for range tx.Check() { // whose words quote keys
		found = errors.New("its pages do not fit together")
	}
	return found
}

func (s *survey) page(id uint64) ([]byte, error) {
	if id >= s.pages || s.seen[id] {
		return nil, errLayout
	}
	s.seen[id] = true
	page := make([]byte, s.pageSize)
	if _, err := s.file.ReadAt(page, int64(id*s.pageSize)); err != nil {
		return nil, err
	}
	further := uint64(native.Uint32(page[12:]))
	if native.Uint64(page) != id || id+further >= s.pages {
		return nil, errLayout
	}
	page = append(page, make([]byte, further*s.pageSize)...)
	_, err := s.file.ReadAt(page[s.pageSize:], int64((id+1)*s.pageSize))
	return page, err
}

func (s *survey) freelist(id uint64) error {
	page, err := s.page(id)
	if err != nil {
		return err
	}
	count, ids := uint64(native.Uint16(page[10:])), page[pageHeaderSize:]
	if count == longCount {
		count, ids = native.Uint64(ids), ids[8:]
	}
	if native.Uint16(page[8:]) != freelistPage || count > uint64(len(ids)/8) {
		return errLayout
	}
	for i := range count {
		if free := native.Uint64(ids[8*i:]); free < 2 || free >= s.pages {
			return errLayout
		}
	}
	return nil
}

// tree checks pages whose leaves all have the given flags: the root has only buckets, and those only values.
func (s *survey) tree(id, leafFlags uint64) error {
	page, err := s.page(id)
	if err != nil {
		return err
	}
	end, err := s.node(page, leafFlags)
	if end == pageHeaderSize && native.Uint64(page[end:]) != 0 { // it has an element, and its count denies that
		return errLayout
	}
	return err
}

// node checks a page and all below it, and returns how much of the page is in use. Its keys and
// values follow its elements, in order and without gaps.
func (s *survey) node(page []byte, leafFlags uint64) (end uint64, err error) {
	kind, count := native.Uint16(page[8:]), uint64(native.Uint16(page[10:]))
	end = pageHeaderSize + count*elementSize
	if end > uint64(len(page)) || kind != leafPage && (kind != branchPage || count == 0) {
		return 0, errLayout
	}
	var previous []byte
	for i := range count {
		at := pageHeaderSize + i*elementSize
		field := func(n uint64) uint64 { return uint64(native.Uint32(page[at+4*n:])) }
		flags, offset, keySize, valueSize := field(0), field(1), field(2), field(3)
		if kind == branchPage {
			flags, offset, keySize, valueSize = leafFlags, field(0), field(1), 0
		}
		if at+offset != end || end+keySize+valueSize > uint64(len(page)) {
			return 0, errLayout
		}
		key, value := page[end:][:keySize], page[end+keySize:][:valueSize]
		switch {
		case bytes.Compare(previous, key) >= 0 || flags != leafFlags:
			err = errLayout
		case kind == branchPage:
			err = s.tree(native.Uint64(page[at+8:]), leafFlags)
		case flags == bucketElement:
			err = s.bucket(value)
		}
		if err != nil {
			return 0, err
		}
		previous, end = key, end+keySize+valueSize
	}
	return end, nil
}

// bucket checks the value of a bucket's name. A small bucket has its one leaf there.
func (s *survey) bucket(value []byte) error {
	if len(value) == bucketHeaderSize {
		return s.tree(native.Uint64(value), 0)
	}
	if len(value) < bucketHeaderSize+pageHeaderSize || native.Uint64(value) != 0 {
		return errLayout
	}
	leaf := value[bucketHeaderSize:]
	end, err := s.node(leaf, 0)
	if end != uint64(len(leaf)) || native.Uint16(leaf[8:]) != leafPage {
		return cmp.Or(err, errLayout)
	}
	return nil
}
