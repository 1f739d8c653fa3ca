package authority_test

import (
	"bytes"
	"errors"
	"os"
	"path/filepath"
	"syscall"
	"testing"

	"github.com/skipstone-net/skipstone/internal/authority"
	"github.com/skipstone-net/skipstone/internal/lab/rig"
)

func TestAFullDiskIsNamedAndBackedUpAndOutlasted(t *testing.T) {
	dir := t.TempDir()
	if err := syscall.Mount("tmpfs", dir, "tmpfs", 0, "size=2m"); err != nil {
		t.Skip("cannot mount a small disk:", err)
	}
	t.Cleanup(func() { rig.Check(t, syscall.Unmount(dir, syscall.MNT_DETACH)) })
	a, _ := founded(dir)
	server := (&replica{Authority: a, t: t}).run()
	server.await("")
	rig.Check(t, must(a.Census()).Unwritable)

	filler := filepath.Join(dir, "filler")
	rig.Equal(t, "the disk is full", errors.Is(os.WriteFile(filler, make([]byte, 3<<20), 0o600), syscall.ENOSPC), true)
	failsWith(t, must(a.Census()).Unwritable, dir, "free some space")
	invited := 1
	_, err := a.Invite(authority.Terms{})
	for ; err == nil; invited++ { // while the file has free pages
		_, err = a.Invite(authority.Terms{})
	}
	failsWith(t, err, dir, "free some space")
	_, err = a.BackupFile(filepath.Join(dir, "backup"))
	failsWith(t, err, "no backup has been made", "no space")
	rig.Equal(t, "it does not count", must(a.Census()).BackedUp.IsZero(), true)
	var backup bytes.Buffer
	rig.Check(t, a.Backup(&backup))
	rig.Equal(t, "the backup's invitations", len(must(must(authority.Restore(t.TempDir(), &backup, true)).Census()).Invitations), invited)

	rig.Check(t, os.Remove(filler))
	rig.Check(t, must(a.Census()).Unwritable)
	server.joinAt(must(a.Settings()).Listen[0])
	rig.Equal(t, "the files in the folder", len(must(os.ReadDir(dir))), 1)
}
