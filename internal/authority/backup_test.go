package authority_test

import (
	"bytes"
	"crypto/sha256"
	"errors"
	"io"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"testing/iotest"

	ma "github.com/multiformats/go-multiaddr"

	"github.com/skipstone-net/skipstone/internal/authority"
	"github.com/skipstone-net/skipstone/internal/lab/rig"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
)

// founded returns an authority with one invitation, and the path of its file.
func founded(dir string) (*authority.Authority, string) {
	a := must(authority.Init(dir, cert.DefaultParams(), authority.Settings{Listen: []ma.Multiaddr{ma.StringCast("/ip4/127.0.0.1/tcp/0")}}))
	must(a.Invite(authority.Terms{}))
	return a, filepath.Join(dir, "authority.db")
}

func failsWith(t *testing.T, err error, words ...string) {
	t.Helper()
	if err == nil {
		t.Fatalf("want a failure that says %q", words)
	}
	rig.Contains(t, err.Error(), words...)
}

func flipped(raw []byte, bit int) []byte {
	raw = bytes.Clone(raw)
	raw[bit/8] ^= 1 << (bit % 8)
	return raw
}

func refusesToRestore(t *testing.T, parent string, backup io.Reader) {
	t.Helper()
	_, err := authority.Restore(filepath.Join(parent, "net"), backup, false)
	failsWith(t, err, "not a whole backup", "earlier backup")
	rig.Equal(t, "what is left behind", len(must(os.ReadDir(parent))), 0)
}

func TestABackupThatFailsDoesNotCount(t *testing.T) {
	a, state := founded(t.TempDir())
	_, closed := io.Pipe()
	rig.Check(t, closed.Close())
	failsWith(t, a.Backup(closed), "no backup has been made")
	elsewhere := t.TempDir()
	for path, words := range map[string]string{
		elsewhere: "name a file", state: "the authority's own", filepath.Join(state, "backup"): "no backup has been made",
	} {
		_, err := a.BackupFile(path)
		failsWith(t, err, words)
	}
	rig.Equal(t, "none counts", must(a.Census()).BackedUp.IsZero(), true)

	path, link := filepath.Join(elsewhere, "backup"), filepath.Join(elsewhere, "latest")
	rig.Write(t, path, "an older one")
	rig.Check(t, os.Symlink(path, link))
	made := must(a.BackupFile(link))
	raw := must(os.ReadFile(path))
	rig.Equal(t, "what is said of it", made, authority.BackupInfo{Time: must(a.Census()).BackedUp, Size: len(raw), SHA256: sha256.Sum256(raw), Noted: true})
	rig.Equal(t, "its invitations", len(must(must(authority.Restore(t.TempDir(), bytes.NewReader(raw), true)).Census()).Invitations), 1)
}

func TestABackupWithAnyChangeIsRefused(t *testing.T) {
	a, _ := founded(t.TempDir())
	var backup bytes.Buffer
	rig.Check(t, a.Backup(&backup))
	whole, parent := backup.Bytes(), t.TempDir()
	for size := range whole {
		refusesToRestore(t, parent, bytes.NewReader(whole[:size]))
	}
	for bit := range 8 * len(whole) {
		refusesToRestore(t, parent, bytes.NewReader(flipped(whole, bit)))
	}
	refusesToRestore(t, parent, io.MultiReader(&backup, strings.NewReader("\n")))
	refusesToRestore(t, parent, io.MultiReader(strings.NewReader(rig.Noise(1, 8192)), iotest.ErrReader(errors.New("it reads on"))))
}

func TestAStateFileIsCheckedAsItsOwnAndAsAnEarlierReleasesBackup(t *testing.T) {
	dir := t.TempDir()
	a, path := founded(dir)
	whole, parent := must(os.ReadFile(path)), t.TempDir()
	must(authority.Restore(t.TempDir(), bytes.NewReader(whole), false))
	spoil := func(part []byte) []byte { return bytes.ReplaceAll(whole, part, flipped(part, 8*len(part)-9)) }
	for _, bad := range [][]byte{
		nil, whole[:4096], whole[:8192], whole[:16384], whole[:20000], spoil(must(a.Identity().Raw())[:32]), spoil(a.Charter().Bytes()),
	} {
		refusesToRestore(t, parent, bytes.NewReader(bad))
		rig.Write(t, path, string(bad))
		_, err := authority.Open(dir)
		failsWith(t, err, path+" is damaged", "restore")
		rig.Equal(t, "it is unchanged", rig.Read(t, path) == string(bad), true)
	}
}

func TestADamagedStateReplacesNoBackupAndEndsTheServer(t *testing.T) {
	a, path := founded(t.TempDir())
	server := (&replica{Authority: a, t: t}).run()
	server.await("")
	h, c := server.joinAt(must(a.Settings()).Listen[0])
	rig.Check(t, h.Close())
	backup := filepath.Join(t.TempDir(), "backup")
	good := must(a.BackupFile(backup))
	server.stop()

	signed := c.Certificate.Bytes()
	bad := bytes.ReplaceAll(must(os.ReadFile(path)), signed, flipped(signed, 8*len(signed)-9))
	refusesToRestore(t, t.TempDir(), bytes.NewReader(bad))
	rig.Write(t, path, string(bad))
	_, err := a.BackupFile(backup)
	failsWith(t, err, "no backup has been made", path+" is damaged")
	rig.Equal(t, "the last backup", sha256.Sum256(must(os.ReadFile(backup))), good.SHA256)

	server.run().await("")
	rig.Check(t, os.Truncate(path, 0))
	server.await(path + " is damaged")
}

func TestASwarmKeyAsEditorsSaveIt(t *testing.T) {
	dir := t.TempDir()
	a, _ := founded(dir)
	path, secret := filepath.Join(dir, "swarm.key"), strings.Repeat("5e", 32)
	key := "/key/swarm/psk/1.0.0/\n/base16/\n" + secret + "\n"
	for _, good := range []string{
		key, "\ufeff" + strings.ReplaceAll(key, "\n", "\r\n"), "/key/swarm/psk/1.0.0/\n/bin/\n" + strings.Repeat("\r\n", 16),
	} {
		rig.Write(t, path, good)
		rig.Check(t, must(a.Census()).Unservable)
		rig.Check(t, must(a.NewHost()).Close())
	}
	var backup bytes.Buffer
	rig.Write(t, path, key)
	rig.Check(t, a.Backup(&backup))
	elsewhere := t.TempDir()
	must(authority.Restore(elsewhere, &backup, true))
	rig.Equal(t, "the restored key", rig.Read(t, filepath.Join(elsewhere, "swarm.key")), key)
	for _, bad := range []string{"", key[:50], secret + "\n", key + strings.Repeat(" ", 1<<20)} {
		rig.Write(t, path, bad)
		_, err := a.NewHost()
		failsWith(t, err, path)
		failsWith(t, must(a.Census()).Unservable, path)
		rig.Equal(t, "the error quotes the key", strings.Contains(err.Error(), secret), false)
	}
}
