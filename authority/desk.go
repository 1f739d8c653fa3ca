package authority

import (
	"maps"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipstone-net/skipstone/internal/protocol/admission"
	"github.com/skipstone-net/skipstone/internal/protocol/vote"
)

// A desk holds what applicants change before they are admitted, which must cost no write.
// The strangers' budget bounds it. After a restart, a newcomer has to apply again.
type desk struct {
	mu      sync.Mutex
	tickets map[admission.Address]*admission.Ticket
	latest  int64                     // the last expiry given, in Unix milliseconds
	weights vote.Evaluations[peer.ID] // of jurors, not yet stored
}

// out returns the ticket that an address has out, if any.
func (d *desk) out(address admission.Address) *admission.Ticket {
	d.mu.Lock()
	defer d.mu.Unlock()
	if t := d.tickets[address]; t != nil && time.Now().Before(t.Expires) {
		return t
	}
	return nil
}

// issue voids the peer's earlier ticket. So a peer is admitted on its latest, which is the
// only one that a voter of the first release keeps.
func (d *desk) issue(key crypto.PrivKey, t admission.Ticket) (*admission.Ticket, error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	now := time.Now()
	maps.DeleteFunc(d.tickets, func(_ admission.Address, old *admission.Ticket) bool {
		return old.Peer == t.Peer || !now.Before(old.Expires)
	})
	d.latest = max(now.Add(ticketLifetime).UnixMilli(), d.latest+1)
	t.Expires = time.UnixMilli(d.latest)
	signed, err := admission.SignTicket(key, t)
	if err != nil {
		return nil, err
	}
	if d.tickets == nil {
		d.tickets = map[admission.Address]*admission.Ticket{}
	}
	d.tickets[t.Address] = signed
	return signed, nil
}

// spend reports whether a ticket was still good. Voters forget one that has expired.
func (d *desk) spend(t *admission.Ticket) bool {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.tickets[t.Address] != t {
		return false
	}
	delete(d.tickets, t.Address)
	return time.Now().Before(t.Expires)
}

// weigh brings stored evaluations up to date for decide, and keeps what that makes of them.
func (d *desk) weigh(stored vote.Evaluations[peer.ID], decide func() bool) bool {
	d.mu.Lock()
	defer d.mu.Unlock()
	maps.Copy(stored, d.weights)
	d.weights = stored
	return decide()
}

func (d *desk) takeWeights() (weights vote.Evaluations[peer.ID]) {
	d.mu.Lock()
	defer d.mu.Unlock()
	weights, d.weights = d.weights, nil
	return weights
}
