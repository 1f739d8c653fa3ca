package membership

import (
	"context"
	"errors"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/ipfs/kubo/repo/fsrepo"

	"github.com/skipstone-net/skipstone/internal/base/atomicfile"
	"github.com/skipstone-net/skipstone/internal/base/clock"
	"github.com/skipstone-net/skipstone/internal/protocol/member"
	"github.com/skipstone-net/skipstone/plugin/internal/settings"
)

// A running daemon keeps writing its credential. So `join` also leaves the new one in a
// file of its own, which the daemon takes at once or, failing that, at its next start.

const (
	joinedPoll = 500 * time.Millisecond
	// handOverTimeout is how long `join` waits for the daemon.
	handOverTimeout = 10 * time.Second
)

var errNotJoined = errors.New("this node has not joined a Skipstone network: " +
	"ask the network's operator for an invitation, and run `ipfs skipstone join INVITATION`")

func credentialPath(repo string) string { return filepath.Join(repo, settings.Name, "credential.json") }
func joinedPath(repo string) string     { return filepath.Join(repo, settings.Name, "joined.json") }

// LoadCredential returns a repo's credential, or says that the node has not joined.
func LoadCredential(repo string) (*member.Credential, error) {
	c, err := member.LoadCredential(credentialPath(repo))
	if errors.Is(err, os.ErrNotExist) {
		return nil, errNotJoined
	}
	return c, err
}

// loadJoined takes a damaged file for none, since the join has saved the credential too.
func loadJoined(repo string) (*member.Credential, error) {
	c, err := member.LoadCredential(joinedPath(repo))
	if errors.Is(err, atomicfile.ErrDamaged) {
		log.Errorf("%s: the node goes on with its credential; if the last `ipfs skipstone join` has had no effect, run it again",
			atomicfile.SetAside(joinedPath(repo)))
		return nil, os.ErrNotExist
	}
	return c, err
}

// handOver saves what a join has given, and reports whether a running daemon has taken it.
func handOver(ctx context.Context, repo string, c *member.Credential) (taken bool, err error) {
	if err := errors.Join(dropJoined(repo), c.Save(credentialPath(repo))); err != nil {
		return false, err
	}
	// A daemon that takes the lock from now on reads what has just been saved.
	if locked, err := fsrepo.LockedByOtherProcess(repo); err == nil && !locked {
		return false, nil
	}
	if err := c.Save(joinedPath(repo)); err != nil {
		return false, err
	}
	ctx, cancel := context.WithTimeout(ctx, handOverTimeout)
	defer cancel()
	for !taken && clock.Sleep(ctx, joinedPoll/10) {
		_, err := os.Stat(joinedPath(repo))
		taken = errors.Is(err, os.ErrNotExist)
	}
	return taken, nil
}

// takeJoined makes the credential that a join has left, if any, the repo's. No member
// may be running.
func takeJoined(repo string) error {
	joined, err := loadJoined(repo)
	if errors.Is(err, os.ErrNotExist) {
		return nil
	} else if err != nil {
		return err
	}
	saved, err := LoadCredential(repo)
	if err == nil && isLater(saved, joined) {
		// The daemon has failed to take the file or to remove it, and has run on and renewed.
		if saved.Charter.Network == joined.Charter.Network {
			saved.AuthorityAddrs = slices.Concat(joined.AuthorityAddrs, saved.AuthorityAddrs)
		}
		joined = saved
	}
	if err := joined.Save(credentialPath(repo)); err != nil {
		return err
	}
	return dropJoined(repo)
}

func isLater(a, b *member.Credential) bool {
	return a.Certificate.Issued.After(b.Certificate.Issued) && len(a.Charter.Amendments()) >= len(b.Charter.Amendments())
}

func dropJoined(repo string) error {
	if err := os.Remove(joinedPath(repo)); !errors.Is(err, os.ErrNotExist) {
		return err
	}
	return nil
}
