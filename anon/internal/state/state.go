// Package state is what the anonymity layer keeps over a restart.
package state

import (
	"bytes"
	"context"
	"crypto/ed25519"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"
	"time"

	logging "github.com/ipfs/go-log/v2"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipstone-net/skipstone/internal/base/atomicfile"
	"github.com/skipstone-net/skipstone/internal/base/clock"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/ibe"
	"github.com/skipstone-net/skipstone/internal/protocol/pathing"
	"github.com/skipstone-net/skipstone/internal/protocol/token"
	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

var log = logging.Logger("skipstone/anon")

const (
	version   = 1
	saveRetry = 10 * time.Second
)

// A file is by network: a repo that joins another network must not lose the owner keys of
// its names in the first.
type file struct {
	Version  int
	Networks map[string]Saved
}

// Saved is treated as immutable: a change replaces a map or slice.
type Saved struct {
	pathing.Memory

	// Authority has given all the keys and tokens here. It is empty for the network's first.
	Authority peer.ID `json:",omitempty"`

	SealingKey, MasterKey []byte
	// Enlisted is when the authority last answered, on its own scale.
	Enlisted time.Time `json:",omitzero"`
	// NCert is a marshalled pb.Signed.
	NCert []byte
	Slot  cert.Key
	// Generation is that of the certificate for which SlotKeys were given.
	Generation uint64 `json:",omitempty"`
	SlotKeys   Keyring
	// Wallets is empty until the node has enlisted with this file.
	Wallets []Wallet `json:",omitempty"`

	Services map[string]Service `json:",omitempty"`
	// Pins are the owner keys that others' services first showed.
	Pins map[string]ed25519.PublicKey `json:",omitempty"`
}

// Rekey drops all that an earlier authority has given. Owner keys and pins stay.
func (s *Saved) Rekey(authority peer.ID) {
	s.Authority, s.SealingKey, s.MasterKey, s.Enlisted, s.SlotKeys, s.Wallets = authority, nil, nil, time.Time{}, nil, nil
	s.Services = maps.Clone(s.Services)
	for name, service := range s.Services {
		s.Services[name] = Service{OwnerSeed: service.OwnerSeed}
	}
}

// A Service is what we have of one of our names.
type Service struct {
	OwnerSeed []byte
	Keys      Keyring
	// Token is the last that was put towards the name.
	Token token.Token `json:",omitzero"`
}

// A Wallet is the authority's key for one kind and term, and our unused tokens under it.
type Wallet struct {
	token.Key
	Fetched bool          `json:",omitempty"`
	Tokens  []token.Token `json:",omitempty"`
}

// Wallet returns the index of a wallet, or -1.
func (s Saved) Wallet(kind token.Kind, term token.Term) int {
	return slices.IndexFunc(s.Wallets, func(w Wallet) bool { return w.Kind == kind && w.Term == term })
}

// Take takes a token out of a wallet, if there is one.
func (s *Saved) Take(kind token.Kind, term token.Term) (token.Token, bool) {
	i := s.Wallet(kind, term)
	if i < 0 || len(s.Wallets[i].Tokens) == 0 {
		return token.Token{}, false
	}
	s.Wallets = slices.Clone(s.Wallets)
	tokens := s.Wallets[i].Tokens
	s.Wallets[i].Tokens = tokens[1:]
	return tokens[0], true
}

// A Keyring is one identity's keys, as the authority encodes them.
type Keyring map[ibe.Epoch][]byte

// With adds fresh keys, and drops those of the epochs before the last.
func (k Keyring) With(fresh []*pb.EpochKey, now ibe.Epoch) Keyring {
	out := Keyring{}
	maps.Copy(out, k)
	for _, key := range fresh {
		out[ibe.Epoch(key.Epoch)] = key.Key
	}
	maps.DeleteFunc(out, func(e ibe.Epoch, _ []byte) bool { return e+1 < now })
	return out
}

// Next returns the first epoch after those that the ring has.
func (k Keyring) Next() ibe.Epoch {
	if len(k) == 0 {
		return 0
	}
	return slices.Max(slices.Collect(maps.Keys(k))) + 1
}

// A Store is safe for concurrent use. It calls nothing but a change while it is locked.
type Store struct {
	path, network string

	mu      sync.Mutex
	file    file
	rekeyed chan struct{}
	// unsaved says that the last save has failed.
	unsaved bool
}

// Open reads the file at path. With no path, nothing is saved.
func Open(path string, network peer.ID) (*Store, error) {
	f, err := atomicfile.LoadJSON[file](path, version)
	if errors.Is(err, atomicfile.ErrDamaged) {
		return nil, fmt.Errorf("%w: restore it from a backup, as it has this node's guards and the keys of its services' names; "+
			"if you move it away instead, the node draws new guards, loses those names, "+
			"and trusts anew the first key that each service shows", err)
	}
	f.Version = version
	if f.Networks == nil {
		f.Networks = map[string]Saved{}
	}
	return &Store{path: path, network: network.String(), file: f, rekeyed: make(chan struct{})}, err
}

// Read returns the state as it is.
func (s *Store) Read() Saved {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.file.Networks[s.network]
}

// Rekeyed returns a channel that is closed when there is a new master key.
func (s *Store) Rekeyed() <-chan struct{} {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.rekeyed
}

// Update changes the state in memory even if it cannot be saved.
func (s *Store) Update(change func(*Saved)) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	current := s.file.Networks[s.network]
	master := current.MasterKey
	change(&current)
	if current.MasterKey != nil && !bytes.Equal(current.MasterKey, master) {
		close(s.rekeyed)
		s.rekeyed = make(chan struct{})
	}
	s.file.Networks[s.network] = current
	return s.save()
}

// save needs s.mu held. It logs only the first of a run of failures.
func (s *Store) save() error {
	if s.path == "" {
		return nil
	}
	err := atomicfile.SaveJSON(s.path, s.file)
	if err != nil && !s.unsaved {
		log.Errorw("cannot save the anonymity layer's state, and will try again", "err", err)
	}
	s.unsaved = err != nil
	return err
}

// UpdateOrLog is [Store.Update] for a caller that has nobody to tell.
func (s *Store) UpdateOrLog(change func(*Saved)) { _ = s.Update(change) }

// KeepSaved saves what a full disk has held up, until ctx ends and once more then. Guards and
// pins that were only in memory would be drawn anew after a restart.
func (s *Store) KeepSaved(ctx context.Context) {
	for open := true; open; {
		open = clock.Sleep(ctx, saveRetry)
		s.mu.Lock()
		if s.unsaved {
			_ = s.save()
		}
		s.mu.Unlock()
	}
}

// With returns a copy of m that has the entry.
func With[V any](m map[string]V, key string, value V) map[string]V {
	out := map[string]V{}
	maps.Copy(out, m)
	out[key] = value
	return out
}
