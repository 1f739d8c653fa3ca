package paste_test

import (
	"os"
	"strings"
	"syscall"
	"testing"

	"github.com/skipstone-net/skipstone/internal/base/paste"
)

// `sudo -u skipstone-node ipfs skipstone join skip1…` runs in the caller's home, which that user cannot search.
func TestAnInvitationIsTakenInAFolderThatCannotBeSearched(t *testing.T) {
	dir := t.TempDir()
	t.Chdir(dir)
	if err := os.Chmod(dir, 0); err != nil {
		t.Fatal(err)
	}
	defer func() { _ = os.Chmod(dir, 0o700) }()
	if os.Geteuid() == 0 {
		if err := syscall.Seteuid(65534); err != nil {
			t.Skip(err)
		}
		defer func() { _ = syscall.Seteuid(0) }()
	}
	invitation := "skip1" + strings.Repeat("secret", 20)
	if got, err := paste.Argument(invitation, nil); got != invitation {
		t.Errorf("got %q, %v", got, err)
	}
}
