package authority

import (
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipstone-net/skipstone/authority/cert"
	"github.com/skipstone-net/skipstone/authority/internal/pb"
	"github.com/skipstone-net/skipstone/internal/base/atomicfile"
	"github.com/skipstone-net/skipstone/internal/protocol/store"
)

// Backup writes a consistent copy of the state, also while the authority serves.
// The copy holds the authority's private key.
func (a *Authority) Backup(w io.Writer) error {
	made := &pb.BackupState{Time: time.Now().UnixMilli()}
	err := withScratch(a.dir, func(path string) error {
		_, err := store.Create(path, store.Whole, func(backup store.Tx) error {
			return a.view(func(tx *txn) error {
				err := export(backup, tx)
				// The mark is in the copy itself, so that it holds however the copy is restored.
				backup.Put(metaBucket, recoveryKey, &pb.Recovery{})
				backup.Put(metaBucket, backupKey, made)
				return err
			})
		})
		if err != nil {
			return err
		}
		f, err := os.Open(path)
		if err != nil {
			return err
		}
		defer f.Close()
		_, err = io.Copy(w, f)
		return err
	})
	if err != nil {
		return err
	}
	err = a.update(func(tx *txn) error {
		tx.Put(metaBucket, backupKey, made)
		return nil
	})
	if err != nil { // a failing disk is no reason to throw the copy away
		log.Errorw("the backup is whole, but its time cannot be noted", "err", err)
	}
	return nil
}

// export copies the state as one folder holds it, whichever way it is kept.
func export(to store.Tx, tx *txn) error {
	if tx.key == nil && tx.replicated() {
		return errNoKey
	}
	store.Copy(to, tx)
	for _, b := range []store.Bucket{serversBucket, touchedBucket, rosterBucket} {
		empty(to, b)
	}
	own, err := tx.own()
	if err != nil {
		return err
	}
	whole := storedSettings(tx)
	whole.PrivateKey, whole.NextKeys, whole.Listen, whole.Announce = own.PrivateKey, own.NextKeys, own.Listen, own.Announce
	to.Put(metaBucket, settingsKey, whole)
	return nil
}

// Restore makes the authority of a backup in dir, which must not hold one.
//
// Members that joined after the backup are taken back as they check in. Until
// their certificates would have expired, newcomers get random keys outside the
// join groups, so that no slot is given out twice; such members route and store,
// but are not drawn as relays. If the backup is known to be the latest state, as
// in a planned move, complete skips that time.
func Restore(dir string, backup io.Reader, complete bool) (*Authority, error) {
	fill := func(w io.Writer) error {
		_, err := io.Copy(w, backup)
		return err
	}
	err := withScratch(dir, func(path string) error {
		if err := atomicfile.Stream(path, fill); err != nil {
			return err
		}
		restored, err := Open(filepath.Dir(path))
		if err != nil {
			return fmt.Errorf("that is not a whole backup of an authority: %w", err)
		}
		defer restored.Close()
		if restored.backing.Load().shared != nil {
			return errors.New("that is the file of a server on etcd, and holds no state: make a backup with `skipstone authority backup`")
		}
		err = restored.update(func(tx *txn) error {
			if tx.Put(metaBucket, recoveryKey, &pb.Recovery{}); complete {
				tx.Delete(metaBucket, recoveryKey)
			}
			note(tx, Restored, "", nil)
			return nil
		})
		if err != nil {
			return err
		}
		return os.Link(path, filepath.Join(dir, stateFile))
	})
	if errors.Is(err, os.ErrExist) {
		return nil, fmt.Errorf("%s already holds an authority (%w): restore into a new folder", dir, os.ErrExist)
	} else if err != nil {
		return nil, err
	}
	return Open(dir)
}

// withScratch gives use the path for a state file, in a scratch folder in dir.
func withScratch(dir string, use func(path string) error) error {
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return err
	}
	scratch, err := os.MkdirTemp(dir, ".copy-")
	if err != nil {
		return err
	}
	defer os.RemoveAll(scratch)
	return use(filepath.Join(scratch, stateFile))
}

// recovering reports whether certificates may be about that the state knows
// nothing of. The first call after a restore starts the clock.
func recovering(tx *txn) bool {
	var recovery pb.Recovery
	if !tx.Get(metaBucket, recoveryKey, &recovery) {
		return false
	}
	if recovery.Until == 0 {
		recovery.Until = time.Now().Add(lifetime(tx) + tx.charter.Epoch + reuseMargin).UnixMilli()
		tx.Put(metaBucket, recoveryKey, &recovery)
	}
	return time.Now().UnixMilli() < recovery.Until
}

// stillGood reports whether members would take a certificate now.
func stillGood(tx *txn, c *cert.Certificate) bool {
	cut, err := tx.strict.Certificate(c.Bytes())
	return err == nil && !cut.Expired(time.Now())
}

// recall takes back what a member shows that we signed after our backup.
func (a *Authority) recall(tx *txn, shown *cert.Certificate, rawRevocations []byte) error {
	if !recovering(tx) {
		return nil
	}
	revoked, err := a.revocations(tx)
	if err != nil {
		return err
	}
	if theirs, err := tx.charter.OpenRevocations(rawRevocations); err == nil && theirs.Issuer() == tx.charter.Authority() &&
		slices.ContainsFunc(theirs.Peers, func(id peer.ID) bool { return !revoked.Has(id) }) {
		for _, id := range theirs.Peers {
			m, err := a.member(tx, id)
			if err != nil {
				return err
			}
			a.dismiss(tx, m, Revoked)
		}
		if err := a.relist(tx, theirs.Peers...); err != nil {
			return err
		}
	}

	known, err := a.member(tx, shown.Peer)
	switch {
	case err != nil:
		return err
	case revoked.Has(shown.Peer) || tx.charter.Revoked(shown.Peer):
		return refusal(pb.Refusal_REVOKED)
	case !tx.charter.Honours(shown), shown.Issuer() != tx.charter.Authority() && !stillGood(tx, shown),
		known != nil && !tx.charter.Trusts(shown.Issuer()):
		return nil
	case known != nil && (known.state.Revoked || !shown.Issued.After(known.Issued) || shown.Issued.UnixMilli() <= known.ended()):
		return nil
	}
	if rival, err := a.member(tx, holder(tx, shown.Key)); err != nil || rival != nil && rival.Peer != shown.Peer && rival.Issued.After(shown.Issued) {
		return err
	}
	if err := a.assign(tx, shown.Key, shown.Peer); err != nil {
		return err
	}
	if !known.active() {
		noteMember(tx, Recalled, shown.Peer)
	}
	if shown.Issuer() == tx.charter.Authority() {
		_, err = a.record(tx, shown)
	} else { // an earlier key can write any times
		_, err = a.certify(tx, *shown)
	}
	return err
}
