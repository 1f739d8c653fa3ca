package steward

import (
	"crypto/ed25519"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"

	fslock "github.com/ipfs/go-fs-lock"

	"github.com/skipstone-net/skipstone/internal/base/atomicfile"
	"github.com/skipstone-net/skipstone/internal/base/paste"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
)

const keyVersion = 1

// A Key is a steward's private key.
type Key struct{ private ed25519.PrivateKey }

// Public returns what the network knows the steward by.
func (k Key) Public() cert.StewardKey { return cert.StewardKey(k.private[ed25519.SeedSize:]) }

// String keeps the secret out of logs.
func (k Key) String() string { return k.Public().String() }

type keyFile struct {
	Version int
	// Public shows if the seed is damaged.
	Public cert.StewardKey
	Seed   []byte
}

// NewKey makes a key, and keeps it at a path where there is no file yet.
func NewKey(path string) (Key, error) {
	if err := os.MkdirAll(filepath.Dir(path), 0o700); err != nil {
		return Key{}, err
	}
	held, err := lock(path)
	if err != nil {
		return Key{}, err
	}
	defer held.Close()
	if old, err := LoadKey(path); err == nil {
		return Key{}, fmt.Errorf("%s already holds the key %s (%w): use that, or choose another file", path, old, os.ErrExist)
	} else if _, err := os.Lstat(path); err == nil {
		return Key{}, fmt.Errorf("%s is in the way (%w): choose another file", path, os.ErrExist)
	}
	_, private, err := ed25519.GenerateKey(nil)
	if err != nil {
		return Key{}, err
	}
	return Key{private}, atomicfile.SaveJSON(path, keyFile{keyVersion, Key{private}.Public(), private.Seed()})
}

// LoadKey reads what [NewKey] has kept.
func LoadKey(path string) (Key, error) {
	f, err := atomicfile.LoadSmallJSON[keyFile](path, keyVersion, paste.MaxFile)
	switch {
	case err == nil && f.Version == 0:
		return Key{}, fmt.Errorf("there is no key at %s (%w): check the path, or make one with `skipstone steward init`", path, os.ErrNotExist)
	case err != nil && !errors.Is(err, atomicfile.ErrDamaged):
		return Key{}, err
	case err != nil || len(f.Seed) != ed25519.SeedSize || (Key{ed25519.NewKeyFromSeed(f.Seed)}).Public() != f.Public:
		return Key{}, fmt.Errorf("%s is not a steward's key, or is damaged: check the path, or restore it from a backup; "+
			"if it is lost, make a new one in another file, and have the other stewards put it in this one's place", path)
	}
	return Key{ed25519.NewKeyFromSeed(f.Seed)}, nil
}

// lock keeps two runs from each signing what the other would refuse.
func lock(path string) (io.Closer, error) {
	held, err := fslock.Lock(filepath.Dir(path), filepath.Base(path)+".lock")
	if err != nil {
		return nil, fmt.Errorf("the key's folder must be writable, and no other command may be using the key: %w", err)
	}
	return held, nil
}
