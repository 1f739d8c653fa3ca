package skipstone

import (
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"

	fslock "github.com/ipfs/go-fs-lock"
	"github.com/libp2p/go-libp2p/core/crypto"

	"github.com/skipstone-net/skipstone/internal/base/atomicfile"
	"github.com/skipstone-net/skipstone/internal/protocol/member"
)

// This file is what a node keeps in its folder. Package byzskip adds its own files beside the credential.

const (
	identityFile     = "identity.key" // in libp2p's format, as crypto.MarshalPrivateKey writes it
	credentialFile   = "credential.json"
	notesFile        = "node.json"
	recordsFolder    = "records"
	cataloguesFolder = "catalogues"
	swarmKeyFile     = "swarm.key"
	lockFile         = "node.lock"

	notesVersion = 1
)

// A folder belongs to one node until its lock is closed.
type folder struct {
	dir  string
	lock io.Closer
}

func openFolder(dir string) (*folder, error) {
	if dir == "" {
		return nil, errors.New("a node needs a folder to keep its identity in")
	}
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return nil, err
	}
	// Within one process the lock goes by the path, so a folder must have only one.
	dir, err := filepath.Abs(dir)
	if err == nil {
		dir, err = filepath.EvalSymlinks(dir)
	}
	if err != nil {
		return nil, err
	}
	lock, err := fslock.Lock(dir, lockFile)
	if _, held := errors.AsType[fslock.LockedError](err); held {
		return nil, fmt.Errorf("%s: %w; close that one, or give each a folder of its own", dir, ErrInUse)
	} else if err != nil {
		return nil, err
	}
	return &folder{dir, lock}, nil
}

func (f *folder) path(name string) string { return filepath.Join(f.dir, name) }

// credential returns the saved one, or nil if the invitation has to bring one.
func (f *folder) credential(invited *member.Invitation) (*member.Credential, error) {
	c, err := member.LoadCredential(f.path(credentialFile))
	missing := errors.Is(err, os.ErrNotExist)
	switch {
	case missing && invited == nil:
		return nil, fmt.Errorf("%w: none was given, and the node in %s has not joined a network or has left it; ask the network's operator for one",
			ErrInvitation, f.dir)
	case missing:
		return nil, nil
	case errors.Is(err, atomicfile.ErrDamaged) && invited != nil:
		log.Warn(atomicfile.SetAside(f.path(credentialFile)))
		return nil, nil
	case err != nil:
		return nil, err
	case invited != nil && invited.Network() != c.Charter.Network:
		return nil, fmt.Errorf("%w: it is for network %s, and the node in %s belongs to %s; use another folder, or leave that network first",
			ErrInvitation, invited.Network(), f.dir, c.Charter.Network)
	}
	return c, nil
}

// identity returns the node's key, which must be the one that c certifies. It makes a key only for
// a folder that has neither a key nor a credential, since the network knows a member by nothing else.
func (f *folder) identity(c *member.Credential) (crypto.PrivKey, error) {
	const remedy = "restore it from a backup, or join as a new member in another folder"
	path := f.path(identityFile)
	if _, err := os.Lstat(path); errors.Is(err, os.ErrNotExist) { // a link that leads nowhere is an error below
		if c != nil {
			return nil, fmt.Errorf("%s is missing, and with it the key of peer %s: %s", path, c.Certificate.Peer, remedy)
		}
		return newIdentity(path)
	}
	raw, err := os.ReadFile(path)
	if err != nil {
		return nil, err
	}
	key, err := crypto.UnmarshalPrivateKey(raw)
	if err != nil || !signs(key) {
		return nil, fmt.Errorf("%s is damaged: %s", path, remedy)
	}
	if c != nil && !c.Certificate.Peer.MatchesPrivateKey(key) {
		return nil, fmt.Errorf("%s is not the key of peer %s, whose credential is beside it: %s", path, c.Certificate.Peer, remedy)
	}
	return key, nil
}

func newIdentity(path string) (crypto.PrivKey, error) {
	key, _, err := crypto.GenerateEd25519Key(rand.Reader)
	if err != nil {
		return nil, err
	}
	raw, err := crypto.MarshalPrivateKey(key)
	if err != nil {
		return nil, err
	}
	return key, atomicfile.Write(path, raw)
}

// signs reports whether a key's two halves fit. The format has no checksum, so this is what finds a changed bit.
func signs(key crypto.PrivKey) bool {
	signature, err := key.Sign(nil)
	if err != nil {
		return false
	}
	valid, _ := key.GetPublic().Verify(nil, signature)
	return valid
}

// notes are what one start tells the next. A node that has lost them takes new ports, and shows its
// invitation to the authority once more.
type notes struct {
	Version int
	// Listened are the addresses at which the host listened.
	Listened []string
	// Invitation is the one that brought the credential. Its secret is not kept.
	Invitation member.InvitationID
}

func (f *folder) notes() (notes, error) {
	saved, err := atomicfile.LoadJSON[notes](f.path(notesFile), notesVersion)
	if errors.Is(err, atomicfile.ErrDamaged) {
		log.Warn(atomicfile.SetAside(f.path(notesFile)))
		saved, err = notes{}, nil
	}
	saved.Version = notesVersion
	return saved, err
}
