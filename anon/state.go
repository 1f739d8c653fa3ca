package anon

import (
	"crypto/ed25519"
	"maps"
	"slices"
	"sync"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipstone-net/skipstone/authority/cert"
	"github.com/skipstone-net/skipstone/internal/base/atomicfile"
	"github.com/skipstone-net/skipstone/internal/protocol/ibe"
	"github.com/skipstone-net/skipstone/internal/protocol/pathing"
	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

const stateVersion = 1

// stateFile is all that the node keeps, by network: a repo that joins another
// network must not lose the owner keys of its names in the first.
type stateFile struct {
	Version  int
	Networks map[string]saved
}

// saved is treated as immutable: a change replaces a map or slice.
type saved struct {
	Guards []pathing.Guard `json:",omitempty"`

	SealingKey, MasterKey []byte
	// NCert is a marshalled pb.Signed.
	NCert    []byte
	Slot     cert.Key
	SlotKeys keyring

	Services map[string]savedService `json:",omitempty"`
	// Pins are the owner keys that others' services first showed.
	Pins map[string]ed25519.PublicKey `json:",omitempty"`
}

type savedService struct {
	OwnerSeed []byte
	Keys      keyring
}

// A keyring is one identity's keys, as the authority encodes them.
type keyring map[ibe.Epoch][]byte

// with adds fresh keys, and drops those of the epochs before the last.
func (k keyring) with(fresh []*pb.EpochKey, now ibe.Epoch) keyring {
	out := keyring{}
	maps.Copy(out, k)
	for _, key := range fresh {
		out[ibe.Epoch(key.Epoch)] = key.Key
	}
	maps.DeleteFunc(out, func(e ibe.Epoch, _ []byte) bool { return e+1 < now })
	return out
}

// next returns the first epoch after those that the ring has.
func (k keyring) next() ibe.Epoch {
	if len(k) == 0 {
		return 0
	}
	return slices.Max(slices.Collect(maps.Keys(k))) + 1
}

// A state is safe for concurrent use.
type state struct {
	path, network string

	mu   sync.Mutex
	file stateFile
}

func openState(path string, network peer.ID) (*state, error) {
	file, err := atomicfile.LoadJSON[stateFile](path, stateVersion)
	if file.Version = stateVersion; file.Networks == nil {
		file.Networks = map[string]saved{}
	}
	return &state{path: path, network: network.String(), file: file}, err
}

func (s *state) read() saved {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.file.Networks[s.network]
}

// update changes the state in memory even if it cannot be saved.
func (s *state) update(change func(*saved)) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	current := s.file.Networks[s.network]
	change(&current)
	s.file.Networks[s.network] = current
	return atomicfile.SaveJSON(s.path, s.file)
}

func (s *state) updateOrLog(change func(*saved)) {
	if err := s.update(change); err != nil {
		log.Errorw("cannot save the anonymity layer's state", "err", err)
	}
}

// withEntry returns a copy of m that has the entry.
func withEntry[V any](m map[string]V, key string, value V) map[string]V {
	out := map[string]V{}
	maps.Copy(out, m)
	out[key] = value
	return out
}
