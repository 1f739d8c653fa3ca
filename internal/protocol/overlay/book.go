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

	"github.com/skipstone-net/skipstone/authority/cert"
	"github.com/skipstone-net/skipstone/internal/base/clock"
	"github.com/skipstone-net/skipstone/internal/protocol/core"
	"github.com/skipstone-net/skipstone/internal/protocol/roster"
)

const (
	bookSize     = 4096
	maxConflicts = 16
)

// A Credential is an authority.Credential, which lies a layer above this package.
// The two have the same fields, so callers convert the pointer.
type Credential struct {
	Charter        *cert.Charter
	Certificate    *cert.Certificate
	AuthorityAddrs []ma.Multiaddr
	ClockOffset    time.Duration
	Contacts       []cert.Contact
	Revocations    *cert.Revocations
	Policy         *cert.Policy
	Duplicate      *cert.Addresses
}

// A Book is who we are, what time it is, and where other members listen. It is
// safe for concurrent use.
type Book struct {
	Host host.Host

	key    crypto.PrivKey
	chosen []ma.Multiaddr
	rule   atomic.Pointer[rule]
	fork   atomic.Pointer[cert.Fork]
	// doubt is told of a peer that may have other amendments than ours.
	doubt   atomic.Pointer[func(peer.ID)]
	self    atomic.Pointer[cert.Contact]
	clock   atomic.Pointer[reading]
	roster  *roster.Copy
	revoked atomic.Pointer[cert.Revocations]
	// overlooked is an earlier list with a peer that the newest lacks; see [Book.Unshown].
	overlooked atomic.Pointer[cert.Revocations]
	policy     atomic.Pointer[cert.Policy]
	authority  atomic.Pointer[[]ma.Multiaddr]

	mu        sync.Mutex // orders changes to self and addresses
	addresses *lru.Cache[peer.ID, listing]
	signed    []ma.Multiaddr
	conflicts []core.Conflict
	unshown   *cert.Revocations
	guarded   map[protocol.ID]bool
}

// A listing is where a peer listens, the newest of its certificates that we have seen,
// and when the last of them expires.
type listing struct {
	addresses   *cert.Addresses
	certificate *cert.Certificate
	expires     time.Time
}

// NewBook returns the book of the member that h and c belong to. If not all of the
// host's addresses fit somewhere, the chosen ones are the last to be left out.
func NewBook(h host.Host, c *Credential, chosen ...ma.Multiaddr) (*Book, error) {
	if c.Certificate.Peer != h.ID() {
		return nil, fmt.Errorf("the credential is for peer %s, and this is %s: join again with this identity", c.Certificate.Peer, h.ID())
	}
	b := &Book{Host: h, chosen: chosen, key: h.Peerstore().PrivKey(h.ID())}
	b.rule.Store(newRule(c.Charter))
	if b.key == nil {
		return nil, errors.New("the host's peerstore lacks its private key")
	}
	var err error
	if b.roster, err = roster.NewCopy(c.Charter.Authority()); err != nil {
		return nil, err
	}
	b.addresses, _ = lru.New[peer.ID, listing](bookSize) // fails only for a size below 1
	b.guarded = map[protocol.ID]bool{}
	b.self.Store(&cert.Contact{})
	b.Adopt(c)
	_, err = b.Readdress()
	return b, err
}

// Self returns our current certificate and addresses.
func (b *Book) Self() cert.Contact { return *b.self.Load() }

// Adopt takes over a credential's clock and contacts, and what else is newer in it. It passes
// over one from an authority that has since been replaced.
func (b *Book) Adopt(c *Credential) {
	if !b.adoptSelf(c) {
		return
	}
	for _, contact := range c.Contacts {
		b.learn(contact, false)
	}
	b.revoke(c.Revocations)
	b.Obey(c.Policy)
}

func (b *Book) adoptSelf(c *Credential) bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	if c.Charter.Authority() != b.Charter().Authority() {
		return false
	}
	b.clock.Store(read(clock.Of(b.Host).Add(c.ClockOffset)))
	b.authority.Store(new(c.AuthorityAddrs))
	if self := b.Self(); b.supersedes(c.Certificate, self.Certificate) {
		b.self.Store(&cert.Contact{Certificate: c.Certificate, Addresses: self.Addresses})
	}
	return true
}

// supersedes compares a peer's certificates, of which old may be nil. An earlier authority's
// times say nothing, as a thief may have written them.
func (b *Book) supersedes(c, old *cert.Certificate) bool {
	switch charter := b.Charter(); {
	case old == nil:
		return true
	case charter.Honours(c) != charter.Honours(old):
		return charter.Honours(c)
	case c.Issuer() != old.Issuer():
		return c.Issuer() == charter.Authority()
	}
	return c.Issued.After(old.Issued)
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
	b.self.Store(&cert.Contact{Certificate: self.Certificate, Addresses: signed})
	return true, nil
}

// Open verifies a contact, except for its expiry, and notes its addresses.
func (b *Book) Open(raw []byte) (cert.Contact, error) {
	contact, err := b.Verifier().Contact(raw)
	if err == nil {
		b.learn(contact, false)
	}
	return contact, err
}

// openSender verifies the contact that a peer gives as its own. It is still taken for
// a time of grace after the peer has left.
func (b *Book) openSender(from peer.ID, raw []byte, grace time.Duration) (*cert.Certificate, error) {
	contact, err := b.Verifier().Contact(raw)
	if err != nil {
		b.suspect(from, err)
		return nil, err
	}
	switch left, ended := b.Roster().Ended(contact.Certificate); {
	case contact.Peer != from:
		return nil, fmt.Errorf("the certificate is that of another peer, %s", contact.Peer)
	case b.Revoked(from):
		return nil, errors.New("the certificate has been revoked")
	case ended && (grace == 0 || b.Now().Sub(left) > grace):
		return nil, errors.New("the certificate ended when its holder left")
	case contact.Expired(b.Now()):
		return nil, fmt.Errorf("the certificate expired at %v, unless our clock is wrong", contact.Expires)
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
	if b.supersedes(c.Certificate, l.certificate) {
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

// Report keeps and logs a conflict, unless its key is known for one.
func (b *Book) Report(c core.Conflict) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if len(b.conflicts) < maxConflicts && !slices.ContainsFunc(b.conflicts, func(old core.Conflict) bool { return old.Rival.Key == c.Rival.Key }) {
		b.conflicts = append(b.conflicts, c)
		log.Errorw("the authority has certified two peers for one key", "key", c.Rival.Key,
			"incumbent", base64.StdEncoding.EncodeToString(c.Incumbent.Bytes()), "rival", base64.StdEncoding.EncodeToString(c.Rival.Bytes()))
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
