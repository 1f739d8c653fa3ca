// Package view is what a node knows of its network with no word to anyone. It is all that
// the anonymous parts are given of the overlay, so nothing here may send.
package view

import (
	"bytes"
	"fmt"
	"slices"
	"sync/atomic"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"

	"github.com/skipstone-net/skipstone/anon/internal/onion"
	"github.com/skipstone-net/skipstone/anon/internal/state"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/ibe"
	"github.com/skipstone-net/skipstone/internal/protocol/ncert"
	"github.com/skipstone-net/skipstone/internal/protocol/overlay"
	"github.com/skipstone-net/skipstone/internal/protocol/pathing"
	"github.com/skipstone-net/skipstone/internal/protocol/roster"
	"github.com/skipstone-net/skipstone/internal/protocol/token"
	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

// A View is safe for concurrent use. It has no lock of its own.
type View struct {
	State *state.Store

	node   overlay.Node
	book   *overlay.Book
	keys   *lru.Cache[string, ibe.Key]
	master atomic.Pointer[master]
	listed atomic.Pointer[listed]
}

// listed is the slots that a roster lists.
type listed struct {
	roster *roster.Roster
	slots  []cert.Key
}

type master struct {
	raw []byte
	key *ibe.PublicKey
}

// New returns the view from a byzskip.Node, with the state that is kept at a path.
func New(node overlay.Node, statePath string) (v *View, err error) {
	v = &View{node: node, book: node.Book()}
	v.keys, _ = lru.New[string, ibe.Key](256) // fails only for a size below 1
	v.State, err = state.Open(statePath, v.Charter().Network)
	return v, err
}

// Charter returns it with the latest amendments.
func (v *View) Charter() *cert.Charter { return v.book.Charter() }

// Verifier returns the one for the latest amendments.
func (v *View) Verifier() *ncert.Verifier { return v.book.Trust().NCerts() }

// Now returns the authority's time.
func (v *View) Now() time.Time { return v.book.Now() }

// Self returns our certificate.
func (v *View) Self() *cert.Certificate { return v.book.Self().Certificate }

// Ended reports whether a certificate's holder has left or been revoked.
func (v *View) Ended(c *cert.Certificate) bool { return v.book.Ended(c) }

// Roster returns the authority's list of members, which may be empty.
func (v *View) Roster() *roster.Roster { return v.book.Trust().Roster() }

// Neighbours returns how many members are in our table.
func (v *View) Neighbours() int {
	table, _ := v.node.Table()
	return len(table.Neighbours())
}

// NewestGroup is the newest join group that our table shows.
func (v *View) NewestGroup() int {
	table, _ := v.node.Table()
	return pathing.NewestGroup(append(table.Neighbours(), table.Self()))
}

// Slots returns those among which to draw relays. Only the roster decides, unless it lists fewer than half as many
// as our table has: a relay that could add itself to them would know who has drawn it.
func (v *View) Slots() pathing.Slots {
	current := v.Roster()
	known := v.listed.Load()
	if known == nil || known.roster != current {
		known = &listed{current, slices.DeleteFunc(current.Keys(), func(key cert.Key) bool { return pathing.Group(key) < 0 })}
		v.listed.Store(known)
	}
	slots := pathing.Slots{Group: v.NewestGroup()}
	if 2*current.Len() > v.Neighbours() {
		slots.Listed = known.slots
	}
	return slots
}

// Epoch returns the epoch at some time from now.
func (v *View) Epoch(from time.Duration) ibe.Epoch {
	return ibe.EpochAt(v.Now().Add(from), v.Charter().Epoch)
}

// Identity returns what to encrypt to now, for a slot or a name.
func (v *View) Identity(kind ibe.Kind, name string) ibe.Identity {
	return ibe.Identity{Network: v.Charter().Network, Kind: kind, Name: name, Epoch: v.Epoch(0)}
}

// Layer returns the layer of an onion that a slot's holder can open.
func (v *View) Layer(slot cert.Key) onion.Layer {
	return onion.Layer{Address: slot, Slot: v.Identity(ibe.Slot, ibe.SlotName(slot, v.Roster().Generation(slot)))}
}

// SlotKeys returns the identity keys of our own slot.
func (v *View) SlotKeys() state.Keyring {
	if saved := v.State.Read(); saved.Slot == v.Self().Key && saved.Generation == v.Self().Generation {
		return saved.SlotKeys
	}
	return nil
}

// CurrentKeys returns the key of this epoch and, near its ends, that of the next
// or the last, so that a rollover loses nothing that is on its way.
func (v *View) CurrentKeys(ring state.Keyring) (keys []ibe.Key) {
	epochs := []ibe.Epoch{v.Epoch(0)}
	for _, e := range []ibe.Epoch{v.Epoch(-onion.Lifetime / 4), v.Epoch(onion.Lifetime / 4)} {
		if e != epochs[0] {
			epochs = append(epochs, e)
		}
	}
	for _, e := range epochs {
		key, ok := v.keys.Get(string(ring[e]))
		if !ok {
			var err error
			if key, err = ibe.ParseKey(ring[e]); err != nil {
				continue
			}
			v.keys.Add(string(ring[e]), key)
		}
		keys = append(keys, key)
	}
	return keys
}

// MasterKey returns the authority's key, with which to encrypt to any identity.
func (v *View) MasterKey() (*ibe.PublicKey, error) {
	raw := v.State.Read().MasterKey
	if known := v.master.Load(); known != nil && bytes.Equal(known.raw, raw) {
		return known.key, nil
	}
	key, err := ibe.ParsePublicKey(raw)
	if err != nil {
		return nil, fmt.Errorf("the authority's master key: %w", err)
	}
	v.master.Store(&master{raw, key})
	return key, nil
}

// A PassID tells passes apart. It is empty for no pass.
type PassID string

// Pass returns the pass of a request, if that has a good one.
func (v *View) Pass(r *pb.Request) PassID {
	saved, term := v.State.Read(), token.Term(r.GetPass().GetTerm())
	if i := saved.Wallet(token.Pass, term); i >= 0 && token.Pass.Current(term, v.Now()) && saved.Wallets[i].Verify(r.Pass, r.Sealed) {
		return PassID(r.Pass.Key)
	}
	return ""
}
