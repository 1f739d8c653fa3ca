package backup

import (
	"bytes"
	"crypto/sha256"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"time"

	"google.golang.org/protobuf/types/known/wrapperspb"

	"github.com/skipstone-net/skipstone/internal/authority/census"
	"github.com/skipstone-net/skipstone/internal/authority/internal/pb"
	"github.com/skipstone-net/skipstone/internal/authority/registry"
	"github.com/skipstone-net/skipstone/internal/authority/storage"
	"github.com/skipstone-net/skipstone/internal/base/atomicfile"
	"github.com/skipstone-net/skipstone/internal/protocol/store"
)

// An Info describes a backup that has been made.
type Info struct {
	Time time.Time
	// Size and SHA256 are those of the whole file.
	Size   int
	SHA256 [sha256.Size]byte
	// Noted is false if the state takes no writes, so that the census does not show this backup.
	Noted bool
}

// Write writes a consistent copy of the state, also while the authority serves or its disk is
// full. The copy holds the authority's private key, and a checksum. It counts as made once w has
// taken all of it and, if w is a regular file, has synced it.
func Write(db *storage.DB, w io.Writer) error {
	_, err := backUp(db, func(raw []byte) error {
		if _, err := w.Write(raw); err != nil {
			return err
		}
		f, ok := w.(*os.File)
		if !ok {
			return nil
		}
		info, err := f.Stat()
		if err != nil || !info.Mode().IsRegular() {
			return err
		}
		return f.Sync()
	})
	return err
}

// WriteFile is [Write] to a file, which it replaces whole or not at all, at mode 0600.
// The backup counts as made once it has been read back from there.
func WriteFile(db *storage.DB, path string) (Info, error) {
	if target, err := os.Stat(path); err == nil {
		if !target.Mode().IsRegular() {
			return Info{}, fmt.Errorf("%s is a folder or a device: name a file for the backup", path)
		}
		for _, name := range []string{storage.StateFile, storage.SwarmKeyFile} {
			if own, err := os.Stat(filepath.Join(db.Dir, name)); err == nil && os.SameFile(own, target) {
				return Info{}, fmt.Errorf("%s is the authority's own %s: name another file for the backup", path, name)
			}
		}
		path, err = filepath.EvalSymlinks(path)
		if err != nil { // or the link would be replaced, and its file stay old
			return Info{}, err
		}
	}
	return backUp(db, func(raw []byte) error {
		if err := atomicfile.Write(path, raw); err != nil {
			return err
		}
		written, err := os.ReadFile(path)
		if err == nil && !bytes.Equal(written, raw) {
			return fmt.Errorf("%s does not hold what was written to it: back up to another disk", path)
		}
		return err
	})
}

// backUp notes a backup only after keep has put it in safety.
func backUp(db *storage.DB, keep func([]byte) error) (Info, error) {
	made := &pb.BackupState{Time: time.Now().UnixMilli()}
	raw, err := export(db, made)
	if err == nil {
		err = keep(raw)
	}
	if err != nil {
		return Info{}, fmt.Errorf("no backup has been made: %w", err)
	}
	err = db.Update(func(tx *storage.Tx) error {
		tx.Put(storage.MetaBucket, storage.BackupKey, made)
		return nil
	})
	if err != nil { // a failing disk is no reason to throw the copy away
		log.Errorw("the backup is whole, but its time cannot be noted", "err", err)
	}
	return Info{Time: storage.TimeOf(made.Time), Size: len(raw), SHA256: sha256.Sum256(raw), Noted: err == nil}, nil
}

// export encodes the state as one folder holds it, whichever way it is kept. It makes the checks
// that [Restore] will, so that a damaged state does not replace a good backup.
func export(db *storage.DB, made *pb.BackupState) ([]byte, error) {
	if err := audit(db); err != nil {
		return nil, err
	}
	var state store.Snapshot
	err := db.View(func(tx *storage.Tx) error {
		if tx.Key == nil && tx.Replicated() {
			return storage.ErrNoKey
		}
		own, err := tx.Own()
		if err != nil {
			return err
		}
		whole := storage.StoredSettings(tx)
		whole.PrivateKey = own.PrivateKey
		whole.NextKeys = own.NextKeys
		whole.Listen = own.Listen
		whole.Announce = own.Announce
		state = store.Take(tx)
		state.Put(storage.MetaBucket, storage.SettingsKey, whole)
		return nil
	})
	if err != nil {
		return nil, err
	}
	for _, b := range []store.Bucket{storage.ServersBucket, storage.TouchedBucket, storage.RosterBucket} {
		delete(state, b)
	}
	state.Put(storage.MetaBucket, storage.BackupKey, made)
	swarmKey, err := db.SwarmKey()
	if err != nil { // members have it too, which is not true of the state
		log.Errorw("the backup lacks the swarm key", "err", err)
	} else if swarmKey != nil {
		state.Put(storage.MetaBucket, storage.SwarmKeyKey, wrapperspb.Bytes(swarmKey))
	}
	raw, err := state.Encode()
	if err == nil {
		_, err = store.Decode(raw)
	}
	return raw, err
}

// audit reads the members, the invitations and the log, and verifies what is signed.
func audit(db *storage.DB) error {
	if _, err := census.NewTaker(db).Count(); err != nil {
		return err
	}
	return db.View(func(tx *storage.Tx) error {
		registry.Events(tx, 0)
		_, err := registry.StoredList(tx)
		return db.Garbled(err)
	})
}
