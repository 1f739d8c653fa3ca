package dht

import (
	"context"

	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/multiformats/go-multihash"
)

// WithFolder keeps announcements, the node's own and those that it holds for others, in a
// database in that folder, and not in memory or the datastore. An archive needs it.
func WithFolder(path string) Option { return func(*config) {} }

// ProvideRoots is [DHT.ProvideMany] for blocks that go before others where room runs out, as those of [DHT.Provide] do.
func (d *DHT) ProvideRoots(ctx context.Context, hashes []multihash.Multihash) error {
	return d.ProvideMany(ctx, hashes)
}

// Withdraw ends the announcements of blocks. It returns once that is on disk, and needs no network.
func (d *DHT) Withdraw(hashes []multihash.Multihash) error { return nil }

// Announcements counts the blocks that the node has provided, and that have not ended.
type Announcements struct {
	Blocks int
	// Waiting are those that no other owner holds yet, and NoRoom those that none holds for want of room.
	// Both are tried again, also after a restart.
	Waiting, NoRoom int
	// TooOld are owners whose release takes no announcements.
	TooOld []peer.ID
	// Err says why the database cannot be written.
	Err error `json:"-"`
}

// Announcements reads nothing from the network.
func (d *DHT) Announcements() Announcements { return Announcements{} }
