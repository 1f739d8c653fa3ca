package voting

import (
	"maps"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipstone-net/skipstone/internal/authority/storage"
	"github.com/skipstone-net/skipstone/internal/protocol/admission"
	"github.com/skipstone-net/skipstone/internal/protocol/vote"
)

// A ticketTable holds what applicants change before they are admitted, which must cost no write.
// The strangers' budget bounds it. After a restart, a newcomer has to apply again.
type ticketTable struct {
	mu      sync.Mutex
	tickets map[admission.Address]issued
	latest  int64                     // the last expiry given, in Unix milliseconds
	weights vote.Evaluations[peer.ID] // of jurors, not yet stored
}

// An issued ticket is good only while its address has had so many admissions.
type issued struct {
	*admission.Ticket
	admitted uint64
}

// out returns the ticket that an address has out, if any.
func (d *ticketTable) out(address admission.Address) (t *admission.Ticket, admitted uint64) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if t := d.tickets[address]; t.Ticket != nil && time.Now().Before(t.Expires) {
		return t.Ticket, t.admitted
	}
	return nil, 0
}

// issue voids the peer's earlier ticket.
func (d *ticketTable) issue(by *storage.Identity, admitted uint64, t admission.Ticket) (*admission.Ticket, error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	now := time.Now()
	maps.DeleteFunc(d.tickets, func(_ admission.Address, old issued) bool {
		return old.Peer == t.Peer || !now.Before(old.Expires)
	})
	d.latest = max(now.Add(ticketLifetime).UnixMilli(), d.latest+1)
	t.Expires = time.UnixMilli(d.latest)
	signed, err := admission.SignTicket(by.Key, t)
	if err == nil {
		signed, err = admission.OpenTicket(by.Charter, signed.Bytes())
	}
	if err != nil {
		return nil, err
	}
	if d.tickets == nil {
		d.tickets = map[admission.Address]issued{}
	}
	d.tickets[t.Address] = issued{signed, admitted}
	return signed, nil
}

// spend reports whether a ticket was still good. Voters forget one that has expired.
func (d *ticketTable) spend(t *admission.Ticket) bool {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.tickets[t.Address].Ticket != t {
		return false
	}
	delete(d.tickets, t.Address)
	return time.Now().Before(t.Expires)
}

// unstored returns a copy of the evaluations that votes have changed since the last admission.
func (d *ticketTable) unstored() vote.Evaluations[peer.ID] {
	d.mu.Lock()
	defer d.mu.Unlock()
	weights := vote.Evaluations[peer.ID]{}
	maps.Copy(weights, d.weights)
	return weights
}

func (d *ticketTable) keepUnstored(weights vote.Evaluations[peer.ID]) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.weights = weights
}

const ticketLifetime = time.Minute
