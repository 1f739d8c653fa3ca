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
func (tt *ticketTable) out(address admission.Address) (t *admission.Ticket, admitted uint64) {
	tt.mu.Lock()
	defer tt.mu.Unlock()
	if t := tt.tickets[address]; t.Ticket != nil && time.Now().Before(t.Expires) {
		return t.Ticket, t.admitted
	}
	return nil, 0
}

// issue voids the peer's earlier ticket.
func (tt *ticketTable) issue(by *storage.Identity, admitted uint64, t admission.Ticket) (*admission.Ticket, error) {
	tt.mu.Lock()
	defer tt.mu.Unlock()
	now := time.Now()
	maps.DeleteFunc(tt.tickets, func(_ admission.Address, old issued) bool {
		return old.Peer == t.Peer || !now.Before(old.Expires)
	})
	tt.latest = max(now.Add(ticketLifetime).UnixMilli(), tt.latest+1)
	t.Expires = time.UnixMilli(tt.latest)
	signed, err := admission.SignTicket(by.Key, t)
	if err == nil {
		signed, err = admission.OpenTicket(by.Charter, signed.Bytes())
	}
	if err != nil {
		return nil, err
	}
	if tt.tickets == nil {
		tt.tickets = map[admission.Address]issued{}
	}
	tt.tickets[t.Address] = issued{signed, admitted}
	return signed, nil
}

// spend reports whether a ticket was still good. Voters forget one that has expired.
func (tt *ticketTable) spend(t *admission.Ticket) bool {
	tt.mu.Lock()
	defer tt.mu.Unlock()
	if tt.tickets[t.Address].Ticket != t {
		return false
	}
	delete(tt.tickets, t.Address)
	return time.Now().Before(t.Expires)
}

// unstored returns a copy of the evaluations that votes have changed since the last admission.
func (tt *ticketTable) unstored() vote.Evaluations[peer.ID] {
	tt.mu.Lock()
	defer tt.mu.Unlock()
	weights := vote.Evaluations[peer.ID]{}
	maps.Copy(weights, tt.weights)
	return weights
}

func (tt *ticketTable) keepUnstored(weights vote.Evaluations[peer.ID]) {
	tt.mu.Lock()
	defer tt.mu.Unlock()
	tt.weights = weights
}

const ticketLifetime = time.Minute
