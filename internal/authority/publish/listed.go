package publish

import (
	"bytes"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipstone-net/skipstone/internal/authority/internal/pb"
	"github.com/skipstone-net/skipstone/internal/authority/registry"
	"github.com/skipstone-net/skipstone/internal/authority/storage"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/member"
	wirepb "github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

// This file decides whom the roster lists. Others can keep a member from checking in, so its
// silence takes it off no list, and only marks it.

// A holder is a member, with the addresses and the time of its last check-in, if it has made one.
type holder struct {
	cert.Contact
	seen time.Time
}

// listed returns the members whose certificates are live, and which of them are quiet.
func (p *Publisher) listed(tx *storage.Tx) (listed map[peer.ID]*wirepb.Neighbour, quiet map[peer.ID]bool) {
	holders := p.holders(tx)
	p.moveCutoff(tx, holders)
	listed, quiet = map[peer.ID]*wirepb.Neighbour{}, map[peer.ID]bool{}
	for _, h := range holders {
		if !h.Expires.After(p.cutoff) {
			continue
		}
		entry, old := registry.EntryOf(h.Contact), p.current.Load().Entry(h.Peer)
		readdressed := len(old.GetAddrs()) > 0 && !slices.EqualFunc(old.Addrs, entry.Addrs, bytes.Equal)
		if readdressed && !p.readdress.For(h.Peer).Allow() {
			entry.Addrs = old.Addrs // and no more: it may have come back to another slot, or as a later generation
		}
		listed[h.Peer] = entry
		quiet[h.Peer] = h.Addresses == nil || h.seen.Before(p.cutoff)
	}
	return listed, quiet
}

// holders returns all members that have not left.
func (p *Publisher) holders(tx *storage.Tx) (holders []holder) {
	known := p.opened
	p.opened = make(map[string]cert.Contact, len(known))
	open := func(raw []byte, verify func([]byte) (cert.Contact, error)) (c cert.Contact, err error) {
		c, ok := known[string(raw)]
		if !ok {
			c, err = verify(raw)
		}
		if err == nil {
			p.opened[string(raw)] = c
		}
		return c, err
	}
	bare := func(raw []byte) (cert.Contact, error) {
		c, err := tx.Verifier.Certificate(raw)
		return cert.Contact{Certificate: c}, err
	}
	for id := range tx.Around(storage.MembersBucket, "") {
		var state pb.MemberState
		if !tx.Get(storage.MembersBucket, id, &state) || state.Left {
			continue
		}
		contact, err := open(state.Certificate, bare)
		if err != nil || contact.Client {
			continue
		}
		var last pb.ContactState
		if tx.Get(storage.ContactsBucket, registry.ContactKey(contact.Certificate), &last) {
			shown, _ := open(last.Contact, tx.Verifier.Contact) // one that does not verify has no addresses
			contact.Addresses = shown.Addresses
		}
		holders = append(holders, holder{contact, time.UnixMilli(last.Seen)})
	}
	return holders
}

func (p *Publisher) moveCutoff(tx *storage.Tx, holders []holder) {
	now, last := time.Now(), time.UnixMilli(0)
	for _, h := range holders {
		if h.seen.After(last) {
			last = h.seen
		}
	}
	switch {
	case p.reachedSince.IsZero():
		p.cutoff = last.Add(-absence)
		p.reachedSince = now
	case now.Sub(last) > member.CheckInInterval && (!tx.Replicated() || now.Sub(last) > member.CheckInInterval+registry.SeenSlack):
		p.reachedSince = now
	case now.Sub(p.reachedSince) > absence:
		p.cutoff = now.Add(-absence)
	}
}
