package authority

import (
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"time"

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
			markRestored(tx, complete)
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
