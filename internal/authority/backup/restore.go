package backup

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"

	"github.com/libp2p/go-libp2p/core/pnet"
	"google.golang.org/protobuf/types/known/wrapperspb"

	"github.com/skipstone-net/skipstone/internal/authority/registry"
	"github.com/skipstone-net/skipstone/internal/authority/storage"
	"github.com/skipstone-net/skipstone/internal/base/atomicfile"
	"github.com/skipstone-net/skipstone/internal/base/paste"
	"github.com/skipstone-net/skipstone/internal/protocol/store"
)

// Restore makes the authority of a backup in dir, which must not hold one. It refuses a backup
// that is damaged, and then leaves nothing in dir.
//
// Members that joined after the backup are taken back as they check in. Until
// their certificates would have expired, newcomers get random keys outside the
// join groups, so that no slot is given out twice; such members route and store,
// but are not drawn as relays. If the backup is known to be the latest state, as
// in a planned move, complete skips that time.
func Restore(dir string, backup io.Reader, complete bool) (*storage.DB, error) {
	unpack, err := readBackup(backup)
	if err != nil {
		return nil, err
	}
	err = withScratch(dir, func(path string) error {
		if err := unpack(path); err != nil {
			return err
		}
		swarmKey, err := revive(filepath.Dir(path), complete)
		if err != nil {
			return err
		}
		if err := os.Link(path, filepath.Join(dir, storage.StateFile)); err != nil {
			return err
		}
		return restoreSwarmKey(filepath.Join(dir, storage.SwarmKeyFile), swarmKey)
	})
	if damage, ok := errors.AsType[*store.DamageError](err); ok {
		return nil, badBackup(damage.Cause)
	} else if errors.Is(err, os.ErrExist) {
		return nil, fmt.Errorf("%s already holds an authority (%w): restore into a new folder", dir, os.ErrExist)
	} else if err != nil {
		return nil, err
	}
	return storage.Open(dir)
}

// readBackup returns what makes a state file of a backup. Nothing is written until all has been
// read, so a restore that is killed meanwhile leaves no key behind.
func readBackup(backup io.Reader) (unpack func(path string) error, err error) {
	const enough = 128 // to tell what it is
	r := bufio.NewReader(backup)
	head, err := r.Peek(enough)
	if err != nil && !errors.Is(err, io.EOF) {
		return nil, err
	}
	plain := store.BeginsFile(head) // as the backups of earlier releases are
	if !plain && !store.BeginsSnapshot(head) {
		return nil, badBackup(errors.New("it does not begin like one"))
	}
	raw, err := io.ReadAll(r)
	if err != nil {
		return nil, err
	}
	if plain {
		return func(path string) error { return atomicfile.Write(path, raw) }, nil
	}
	state, err := store.Decode(raw)
	if err != nil {
		return nil, badBackup(err)
	}
	return func(path string) error {
		_, err := store.Create(path, store.Whole, func(tx store.Tx) error {
			state.Fill(tx)
			return nil
		})
		return err
	}, nil
}

func badBackup(cause error) error {
	return fmt.Errorf("that is not a whole backup of an authority (%w): nothing is restored; "+
		"try another copy, or an earlier backup", cause)
}

// revive checks the state in dir, marks it as restored, and takes out the swarm key if it has one.
func revive(dir string, complete bool) (pnet.PSK, error) {
	if err := store.Open(filepath.Join(dir, storage.StateFile), store.Replica).Check(func(store.Tx) error { return nil }); err == nil {
		return nil, errors.New("that is the file of a server on etcd, and holds no state: make a backup with `skipstone authority backup`")
	}
	restored, err := storage.Open(dir)
	if err != nil {
		return nil, err
	}
	if err := audit(restored); err != nil {
		return nil, err
	}
	var swarmKey wrapperspb.BytesValue
	err = restored.Update(func(tx *storage.Tx) error {
		tx.Get(storage.MetaBucket, storage.SwarmKeyKey, &swarmKey)
		tx.Delete(storage.MetaBucket, storage.SwarmKeyKey)
		registry.MarkRestored(tx, complete)
		return nil
	})
	return swarmKey.Value, err
}

// restoreSwarmKey leaves alone one that the operator has put there.
func restoreSwarmKey(path string, key pnet.PSK) error {
	if _, err := os.Lstat(path); key == nil || err == nil {
		return nil
	}
	return atomicfile.Write(path, paste.SwarmKeyFile(key))
}

// withScratch gives use the path for a state file, in a scratch folder in dir.
func withScratch(dir string, use func(path string) error) error {
	if _, err := os.Lstat(dir); errors.Is(err, os.ErrNotExist) {
		defer os.Remove(dir) // which fails if use has put something there
	}
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return err
	}
	scratch, err := os.MkdirTemp(dir, ".copy-")
	if err != nil {
		return err
	}
	defer os.RemoveAll(scratch)
	return use(filepath.Join(scratch, storage.StateFile))
}
