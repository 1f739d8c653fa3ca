package overlay

import (
	"encoding/base64"
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"
	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"
	ma "github.com/multiformats/go-multiaddr"

	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/core"
	"github.com/skipstone-net/skipstone/internal/protocol/member"
	"github.com/skipstone-net/skipstone/internal/protocol/trust"
)

const (
	bookSize     = 4096
	maxConflicts = 16
	maxSuspects  = 256
)

// A Book is where we and other members listen, and opens streams to them. It judges by its
// membership's current state, and keeps none of its own. It is safe for concurrent use.
type Book struct {
	Host host.Host

	member *member.Membership
	key    crypto.PrivKey
	chosen []ma.Multiaddr
	// suspects may have other amendments than ours.
	suspects chan peer.ID
	own      atomic.Pointer[cert.Addresses]

	mu        sync.Mutex // orders changes to own and addresses, and guards the rest
	addresses *lru.Cache[peer.ID, listing]
	signed    []ma.Multiaddr
	conflicts []core.Conflict
	guarded   map[protocol.ID]bool
}

// A listing is where a peer listens, the newest of its certificates that we have seen,
// and when the last of them expires.
type listing struct {
	addresses   *cert.Addresses
	certificate *cert.Certificate
	expires     time.Time
}

// NewBook returns a member's book. If not all of its host's addresses fit somewhere, the chosen
// ones are the last to be left out.
func NewBook(m *member.Membership, chosen ...ma.Multiaddr) (*Book, error) {
	h := m.Host()
	b := &Book{
		Host:     h,
		member:   m,
		key:      h.Peerstore().PrivKey(h.ID()),
		chosen:   chosen,
		suspects: make(chan peer.ID, maxSuspects),
		guarded:  map[protocol.ID]bool{},
	}
	if b.key == nil {
		return nil, errors.New("the host's peerstore lacks its private key")
	}
	b.addresses, _ = lru.New[peer.ID, listing](bookSize) // fails only for a size below 1
	b.Learn(m.Credential().Contacts)
	_, err := b.Readdress()
	return b, err
}

// Member returns the membership that the book judges by.
func (b *Book) Member() *member.Membership { return b.member }

// Trust returns the current state of all that has been signed.
func (b *Book) Trust() *trust.State { return b.member.Trust() }

// Charter returns the current state's.
func (b *Book) Charter() *cert.Charter { return b.Trust().Charter() }

// Now returns the time on the authority's clock.
func (b *Book) Now() time.Time { return b.member.Clock().Now() }

// Live reports whether a certificate, which may be nil, counts now.
func (b *Book) Live(c *cert.Certificate) bool { return c != nil && b.Trust().Check(c, b.Now()).Live() }

// Ended reports whether a certificate has been ended, which does not depend on the time.
func (b *Book) Ended(c *cert.Certificate) bool { return b.Trust().Check(c, time.Time{}).Ended() }

// Self returns our current certificate and addresses.
func (b *Book) Self() cert.Contact {
	return cert.Contact{Certificate: b.member.Certificate(), Addresses: b.own.Load()}
}

// Learn notes the addresses of contacts that have been verified.
func (b *Book) Learn(contacts []cert.Contact) {
	for _, contact := range contacts {
		b.learn(contact, false)
	}
}

// Readdress signs the host's addresses if they have changed, and says whether.
func (b *Book) Readdress() (bool, error) { return b.readdress(false) }

// Outdate has the next [Book.Readdress] sign anew, also if nothing has changed.
func (b *Book) Outdate() {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.signed = nil
}

// readdress dates addresses by the authority's time, since others keep those of the
// latest date. After a correction of the clock, the last date means nothing.
func (b *Book) readdress(corrected bool) (bool, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	self, addrs := b.Self(), byWorth(b.Host.Addrs(), b.chosen)
	seq := uint64(b.Now().UnixNano())
	if self.Addresses != nil && !corrected {
		if slices.EqualFunc(addrs, b.signed, ma.Multiaddr.Equal) {
			return false, nil
		}
		seq = max(seq, self.Addresses.Seq+1)
	}
	signed, err := cert.SignAddressesAs(b.key, seq, addrs)
	if err != nil {
		return false, err
	}
	b.signed = addrs
	b.own.Store(signed)
	return true, nil
}

// Open verifies a contact, except for its expiry, and notes its addresses.
func (b *Book) Open(raw []byte) (cert.Contact, error) {
	contact, err := b.Trust().Verifier().Contact(raw)
	if err == nil {
		b.learn(contact, false)
	}
	return contact, err
}

// openSender verifies the contact that a peer gives as its own. It is still taken for
// a time of grace after the peer has left.
func (b *Book) openSender(from peer.ID, raw []byte, grace time.Duration) (*cert.Certificate, error) {
	state, now := b.Trust(), b.Now()
	contact, err := state.Verifier().Contact(raw)
	if err != nil {
		b.suspect(from, err)
		return nil, err
	}
	if contact.Peer != from {
		return nil, fmt.Errorf("the certificate is that of another peer, %s", contact.Peer)
	}
	verdict := state.Check(contact.Certificate, now)
	inGrace := verdict.Status == trust.Left && grace > 0 && now.Sub(verdict.Since) <= grace && !contact.Expired(now)
	if !verdict.Live() && !inGrace {
		return nil, verdict.Err()
	}
	b.learn(contact, true)
	return contact.Certificate, nil
}

// learn keeps the newest addresses of a peer until its certificate has expired. What
// it tells us itself counts as newest, since the sequence number follows a clock
// that may have been set back.
func (b *Book) learn(c cert.Contact, firstHand bool) {
	b.mu.Lock()
	defer b.mu.Unlock()
	l, _ := b.addresses.Get(c.Peer)
	if c.Addresses != nil && (firstHand || c.Addresses.Newer(l.addresses)) {
		l.addresses = c.Addresses
	}
	if b.Trust().Supersedes(c.Certificate, l.certificate) {
		l.certificate = c.Certificate
	}
	if c.Expires.After(l.expires) {
		l.expires = c.Expires
	}
	for _, old, ok := b.addresses.GetOldest(); ok && b.Now().After(old.expires); _, old, ok = b.addresses.GetOldest() {
		b.addresses.RemoveOldest()
	}
	if l.addresses != nil {
		b.addresses.Add(c.Peer, l)
	}
}

// Addresses returns the newest known addresses of a peer, or nil.
func (b *Book) Addresses(id peer.ID) *cert.Addresses {
	if id == b.Host.ID() {
		return b.Self().Addresses
	}
	l, _ := b.addresses.Get(id)
	return l.addresses
}

// Contact returns c with its newest known addresses.
func (b *Book) Contact(c *cert.Certificate) cert.Contact {
	return cert.Contact{Certificate: c, Addresses: b.Addresses(c.Peer)}
}

// Report keeps and logs a conflict, unless its key is known for one. An heir and its forerunner are
// none: the news of the ending is on its way.
func (b *Book) Report(c core.Conflict) {
	if c.Rival.Succeeds(c.Incumbent) || c.Incumbent.Succeeds(c.Rival) {
		return
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	known := slices.ContainsFunc(b.conflicts, func(old core.Conflict) bool { return old.Rival.Key == c.Rival.Key })
	if len(b.conflicts) < maxConflicts && !known {
		b.conflicts = append(b.conflicts, c)
		log.Errorw("the authority has certified two peers for one key", "key", c.Rival.Key,
			"incumbent", base64.StdEncoding.EncodeToString(c.Incumbent.Bytes()),
			"rival", base64.StdEncoding.EncodeToString(c.Rival.Bytes()))
	}
}

// Conflicts returns those that have been reported.
func (b *Book) Conflicts() []core.Conflict {
	b.mu.Lock()
	defer b.mu.Unlock()
	return slices.Clone(b.conflicts)
}

// Sign implements [core.Signer].
func (b *Book) Sign(message []byte) []byte {
	signature, err := b.key.Sign(message)
	if err != nil {
		log.Errorw("cannot sign", "err", err)
	}
	return signature
}

// Verify implements [core.Signer].
func (*Book) Verify(signer *cert.Certificate, message, signature []byte) bool {
	return signer.Signed(message, signature)
}
