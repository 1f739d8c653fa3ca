package authority

import (
	"bytes"
	"encoding/binary"

	"github.com/skipstone-net/skipstone/internal/authority/internal/pb"
	"github.com/skipstone-net/skipstone/internal/protocol/roster"
	wirepb "github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

// This file keeps the roster's pages in etcd, for all servers to give out.

func numbered(i int) string { return string(binary.BigEndian.AppendUint32(nil, uint32(i))) }

func keepPages(tx *txn, old, next *roster.Roster) {
	from := len(old.Pages())
	if next.Mark().Edition != old.Mark().Edition {
		from = 0
		empty(tx, rosterBucket)
	}
	for i, page := range next.Pages()[from:] {
		tx.Put(rosterBucket, numbered(from+i), &pb.RosterPageState{Payload: page.Payload, Signature: page.Signature})
	}
}

// stored returns the roster as of a transaction.
func (c *clerk) stored(tx *txn) (*roster.Roster, error) {
	known := c.current.Load()
	if !tx.replicated() {
		return known, nil
	}
	var page pb.RosterPageState
	if last := len(known.Pages()) - 1; last < 0 || !tx.Get(rosterBucket, numbered(last), &page) || !bytes.Equal(page.Signature, known.Pages()[last].Signature) {
		known = new(roster.Roster)
	}
	var more []*wirepb.Signed
	for i := len(known.Pages()); tx.Get(rosterBucket, numbered(i), &page); i++ {
		more = append(more, &wirepb.Signed{Payload: page.Payload, Signature: page.Signature})
	}
	return known.With(tx.charter.Authority(), more)
}

// adopt makes a roster the one that is given out, unless that is further on.
func (c *clerk) adopt(r *roster.Roster) {
	for old := c.current.Load(); r.Mark().After(old.Mark()) && !c.current.CompareAndSwap(old, r); {
		old = c.current.Load()
	}
}

// catchUp takes over the pages that the leader has signed.
func (c *clerk) catchUp() error {
	if c.server.shared == nil {
		return nil
	}
	return c.server.view(func(tx *txn) error {
		r, err := c.stored(tx)
		if err == nil {
			c.adopt(r)
		}
		return err
	})
}
