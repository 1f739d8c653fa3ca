package ordered

import (
	"bytes"
	"encoding/binary"
	"errors"
	"math/rand/v2"
	"os"
	"path/filepath"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/cockroachdb/pebble/v2/vfs/errorfs"
)

// A ledger writes numbered batches, each spread over the key space, and knows which were taken.
type ledger struct {
	Store
	sizes []int // by batch; 0 for one that failed
}

func (l *ledger) write(entries, size int) error {
	var b Batch
	value := make([]byte, size)
	random := rand.NewChaCha8([32]byte{byte(len(l.sizes))})
	for range entries {
		_, _ = random.Read(value)
		b.Put(binary.BigEndian.AppendUint32(binary.BigEndian.AppendUint64(nil, random.Uint64()), uint32(len(l.sizes))), value)
	}
	err := l.Write(&b)
	if err != nil {
		entries = 0
	}
	l.sizes = append(l.sizes, entries)
	return errors.Join(err, l.Sync())
}

func (l *ledger) audit(t *testing.T) {
	t.Helper()
	found := make([]int, len(l.sizes))
	err := l.Scan(nil, bytes.Repeat([]byte{0xff}, 13), func(key, _ []byte) bool {
		found[binary.BigEndian.Uint32(key[8:])]++
		return true
	})
	for i, size := range l.sizes {
		if err != nil || found[i] != size {
			t.Fatalf("batch %d has %d entries and should have %d: %v", i, found[i], size, err)
		}
	}
}

// The disk fills at each of the store's steps in turn: in opening, writing, flushing, compacting and closing.
func TestTheDiskMayFillAtAnyStep(t *testing.T) {
	var left atomic.Int64
	files := errorfs.Wrap(vfs.Default, errorfs.InjectorFunc(func(op errorfs.Op) error {
		takesRoom := op.Kind == errorfs.OpCreate || op.Kind == errorfs.OpFileWrite || op.Kind == errorfs.OpFileSyncData
		if takesRoom && left.Add(-1) < 0 {
			return syscall.ENOSPC
		}
		return nil
	}))
	folder, l, refused := t.TempDir(), new(ledger), 0
	reopen := func() {
		var err error
		l.Store, err = open(files, folder)
		if err != nil {
			t.Fatal(err)
		}
	}
	left.Store(1 << 40)
	reopen()
	for steps := range int64(40) {
		left.Store(steps)
		for i := range 4 {
			if i == 2 {
				_ = l.Close()
				reopen()
			}
			err := l.write(5, 1000)
			if err != nil && !errors.Is(err, syscall.ENOSPC) {
				t.Fatalf("after %d steps: %v", steps, err)
			}
			if err != nil {
				refused++
			}
		}
		l.audit(t)
		left.Store(1 << 40)
		err := l.write(1, 10)
		if err != nil { // a compaction may have failed just before there was room
			err = l.write(1, 10)
		}
		if err != nil {
			t.Fatalf("with room again, after %d steps: %v", steps, err)
		}
	}
	l.audit(t)
	err := l.Close()
	if err != nil || refused == 0 {
		t.Errorf("%d writes were refused, and closing gave %v", refused, err)
	}
}

func TestTablesThatNothingNamesDoNotKeepADiskFull(t *testing.T) {
	folder := t.TempDir()
	s, err := Open(folder)
	if err != nil {
		t.Fatal(err)
	}
	defer s.Close()
	unfinished := filepath.Join(folder, "999999.sst")
	err = os.WriteFile(unfinished, []byte("half a table"), 0o600)
	if err != nil {
		t.Fatal(err)
	}
	d := s.(*disk)
	d.writing.Lock()
	defer d.writing.Unlock()
	d.reopen(syscall.ENOSPC)
	_, err = os.Stat(unfinished)
	if !errors.Is(err, os.ErrNotExist) {
		t.Errorf("the table is still there: %v", err)
	}
}
