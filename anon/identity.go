package anon

import (
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/skipstone-net/skipstone/anon/internal/onion"
	"github.com/skipstone-net/skipstone/authority/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/ibe"
	"github.com/skipstone-net/skipstone/internal/protocol/pathing"
)

// This file is what can be worked out with no word to anyone: whom to encrypt to,
// and which way an onion goes.

// stableHops is how many members of the table serve as the first hop of onions.
const stableHops = 4

func (n *Node) epoch(from time.Duration) ibe.Epoch {
	return ibe.EpochAt(n.overlay.Now().Add(from), n.overlay.Charter().Epoch)
}

func (n *Node) identity(kind ibe.Kind, name string) ibe.Identity {
	return ibe.Identity{Network: n.overlay.Charter().Network, Kind: kind, Name: name, Epoch: n.epoch(0)}
}

func (n *Node) slotKeys() keyring {
	if v := n.state.read(); v.Slot == n.overlay.Self().Key {
		return v.SlotKeys
	}
	return nil
}

// currentKeys returns the key of this epoch and, near its ends, that of the next
// or the last, so that a rollover loses nothing that is on its way.
func (n *Node) currentKeys(ring keyring) (keys []ibe.Key) {
	epochs := []ibe.Epoch{n.epoch(0)}
	for _, e := range []ibe.Epoch{n.epoch(-onion.Lifetime / 4), n.epoch(onion.Lifetime / 4)} {
		if e != epochs[0] {
			epochs = append(epochs, e)
		}
	}
	for _, e := range epochs {
		key, ok := n.onions.keys.Get(string(ring[e]))
		if !ok {
			var err error
			if key, err = ibe.ParseKey(ring[e]); err != nil {
				continue
			}
			n.onions.keys.Add(string(ring[e]), key)
		}
		keys = append(keys, key)
	}
	return keys
}

func (n *Node) masterKey() (*ibe.PublicKey, error) {
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.master != nil {
		return n.master, nil
	}
	master, err := ibe.ParsePublicKey(n.state.read().MasterKey)
	if err != nil {
		return nil, fmt.Errorf("the authority's master key: %w", err)
	}
	n.master = master
	return master, nil
}

// ranked returns keys in an order that only the seed decides.
func ranked(seed string, keys []cert.Key) []cert.Key {
	rank := map[cert.Key]string{}
	for _, key := range keys {
		sum := sha256.Sum256([]byte(string(key) + seed))
		rank[key] = string(sum[:])
	}
	slices.SortFunc(keys, func(a, b cert.Key) int { return strings.Compare(rank[a], rank[b]) })
	return keys
}

// introductionPoints returns the k slots at which a name's service listens. They
// are of the low groups, so that many services share each. Members that know of
// different groups still agree on most of them.
func (n *Node) introductionPoints(name string) []cert.Key {
	c := n.overlay.Charter()
	slots := make([]cert.Key, 1<<max(0, min(c.IntroductionGroups, n.newestGroup()-1)))
	for i := range slots {
		slots[i] = cert.SlotKey(uint64(i))
	}
	return ranked(fmt.Sprint("skipstone/introduction/1 ", c.Network, " ", name), slots)[:min(len(slots), c.K)]
}

func (n *Node) layer(slot cert.Key) onion.Layer {
	return onion.Layer{Address: slot, Slot: n.identity(ibe.Slot, string(slot))}
}

// onionPath returns two layers, for slots of complete groups other than ours and
// the one to avoid. The second comes after a default-route stretch.
//
// If outward, the first is for one of a few members of our table, so that we need
// no lookup to send it, and so that attackers do not get their turn as first hop.
func (n *Node) onionPath(outward bool, avoid cert.Key) ([]onion.Layer, error) {
	newest, self := n.newestGroup(), n.overlay.Self().Key
	taken := []cert.Key{self, avoid}
	draw := func() cert.Key {
		for range 64 {
			if slot := pathing.Draw(random, max(0, newest-1)); !slices.Contains(taken, slot) {
				taken = append(taken, slot)
				return slot
			}
		}
		return ""
	}
	var first cert.Key
	if outward {
		var known []cert.Key
		table, _ := n.overlay.Table()
		for _, m := range table.Neighbours() {
			if group := pathing.Group(m.Key); group >= 0 && group < newest && m.Key != avoid {
				known = append(known, m.Key)
			}
		}
		if secret, err := n.key.Raw(); err == nil && len(known) > 0 {
			first = ranked(string(secret), known)[random.IntN(min(len(known), stableHops))]
			taken = append(taken, first)
		}
	} else {
		first = draw()
	}
	second := draw()
	if first == "" || second == "" {
		return nil, errors.New("onions need a network of at least five members")
	}

	// The slots of the newest group lie halfway between the others. Nobody knows
	// which of them are assigned, so they cannot be encrypted to, only addressed.
	stretch := n.layer(second)
	before := uint64(1+2*random.IntN(2)) << (64 - newest)
	stretch.Address = cert.Key(binary.BigEndian.AppendUint64(nil, second.Position()-before))
	return []onion.Layer{n.layer(first), stretch}, nil
}
