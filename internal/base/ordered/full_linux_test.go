package ordered

import (
	"errors"
	"os"
	"path/filepath"
	"syscall"
	"testing"
)

func TestARealDiskFillsAndEmpties(t *testing.T) {
	disk := t.TempDir()
	err := syscall.Mount("tmpfs", disk, "tmpfs", 0, "size=64m")
	if err != nil {
		t.Skipf("cannot mount a small disk: %v", err)
	}
	t.Cleanup(func() { _ = syscall.Unmount(disk, syscall.MNT_DETACH) })
	folder, filler, l := filepath.Join(disk, "store"), filepath.Join(disk, "filler"), new(ledger)
	l.Store, err = Open(folder)
	if err != nil {
		t.Fatal(err)
	}
	// The store fills the disk itself, with small batches and with ones that bypass the memtable. Then someone else does.
	// It stays under half of the disk, as a compaction needs room for a second copy of so small a store.
	for _, round := range []struct{ filler, entries int }{{58 << 20, 500}, {44 << 20, 3000}, {64 << 20, 1}} {
		_ = os.WriteFile(filler, make([]byte, round.filler), 0o600)
		for err == nil {
			err = l.write(round.entries, 1000)
		}
		if !errors.Is(err, syscall.ENOSPC) {
			t.Fatal(err)
		}
		l.audit(t)
		if round.entries == 1 { // it opens on a full disk too
			_ = l.Close()
			l.Store, err = Open(folder)
			if err != nil {
				t.Fatal(err)
			}
			l.audit(t)
		}
		err = errors.Join(os.Remove(filler), l.write(1, 10))
		if err != nil {
			t.Fatalf("with room again: %v", err)
		}
	}
	l.audit(t)
	_ = l.Close()
}
