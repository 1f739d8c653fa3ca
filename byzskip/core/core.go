// Package core has the routing table of ByzSkip, for programs that study the overlay or look
// at a node's neighbours. Most programs want only byzskip.
//
// ByzSkip is the work of Teranishi, Akiyama and Abe.
package core

import (
	"github.com/skipstone-net/skipstone/authority/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/core"
)

// A Table is a member's routing table, and is immutable. Its methods are Self, Neighbours and
// Levels, which list what it holds, and Owners and Owns, which say who answers for a key.
//
// The ring of level i holds the members whose vectors share i leading digits with the member's
// own. On each side, the list of level i runs outward until it holds k-1 members of every value
// of the next digit.
type Table = core.Table

// A Level is the lists Left and Right of one level of a table, each nearest first.
type Level = core.Level

// A Conflict is two live certificates for one key: the Incumbent and its Rival.
type Conflict = core.Conflict

// NewTable returns the table of self in a network of the given members, which may come in any
// order, with repeats and with self among them.
func NewTable(p cert.Params, self *cert.Certificate, members []*cert.Certificate) *Table {
	return core.NewTable(p, self, members)
}
