package publish

import (
	"bytes"

	"github.com/skipstone-net/skipstone/internal/authority/internal/pb"
	"github.com/skipstone-net/skipstone/internal/authority/storage"
	"github.com/skipstone-net/skipstone/internal/protocol/roster"
	wirepb "github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

// This file keeps the roster's pages in etcd, for all servers to give out.

func keepPages(tx *storage.Tx, old, next *roster.Roster) {
	from := len(old.Pages())
	if next.Mark().Edition != old.Mark().Edition {
		from = 0
		storage.Empty(tx, storage.RosterBucket)
	}
	for i, page := range next.Pages()[from:] {
		tx.Put(storage.RosterBucket, storage.Numbered(from+i), &pb.RosterPageState{Payload: page.Payload, Signature: page.Signature})
	}
}

// stored returns the roster as of a transaction.
func (p *Publisher) stored(tx *storage.Tx) (*roster.Roster, error) {
	known := p.current.Load()
	if !tx.Replicated() {
		return known, nil
	}
	var page pb.RosterPageState
	last := len(known.Pages()) - 1
	found := last >= 0 && tx.Get(storage.RosterBucket, storage.Numbered(last), &page)
	if !found || !bytes.Equal(page.Signature, known.Pages()[last].Signature) {
		known = new(roster.Roster)
	}
	var more []*wirepb.Signed
	for i := len(known.Pages()); tx.Get(storage.RosterBucket, storage.Numbered(i), &page); i++ {
		more = append(more, &wirepb.Signed{Payload: page.Payload, Signature: page.Signature})
	}
	return known.With(tx.Charter.Authority(), more)
}

// adopt makes a roster the one that is given out, unless that is further on.
func (p *Publisher) adopt(r *roster.Roster) {
	for {
		old := p.current.Load()
		if !r.Mark().After(old.Mark()) || p.current.CompareAndSwap(old, r) {
			return
		}
	}
}

// catchUp takes over the pages that the leader has signed.
func (p *Publisher) catchUp() error {
	if p.server.Shared == nil {
		return nil
	}
	return p.server.View(func(tx *storage.Tx) error {
		r, err := p.stored(tx)
		if err == nil {
			p.adopt(r)
		}
		return err
	})
}
