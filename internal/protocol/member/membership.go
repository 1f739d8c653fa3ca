package member

import (
	"context"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	logging "github.com/ipfs/go-log/v2"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipstone-net/skipstone/internal/base/clock"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/trust"
)

var log = logging.Logger("skipstone/member")

const maxContacts = 128

// A Membership is who a running node is, what time it is, and what it knows of all that has been
// signed. It is safe for concurrent use: that is one immutable snapshot, which readers load
// without a lock and writers replace under mu. Nothing is called with mu held but [trust.Merge].
type Membership struct {
	host  host.Host
	files *files

	mu      sync.Mutex
	current atomic.Pointer[snapshot]
}

type snapshot struct {
	trust *trust.State
	// outdated is closed when there is another state of trust.
	outdated chan struct{}
	// credential is what to start again from. It always has the charter and the policy of trust.
	credential Credential
	// self is the certificate that the node runs under. See [ErrMoved].
	self          *cert.Certificate
	clock         *clock.Reading
	standing      Standing
	acquaintances acquaintances
}

// Open returns the membership of h's peer. With a path, it saves the credential there, and takes
// up what earlier runs have saved beside it.
func Open(h host.Host, c *Credential, path string) (*Membership, error) {
	if c.Certificate.Peer != h.ID() {
		return nil, fmt.Errorf("the credential is for peer %s, and this is %s: join again with this identity", c.Certificate.Peer, h.ID())
	}
	m := &Membership{host: h, files: &files{credential: path}}
	state, _ := trust.Merge(trust.New(c.Charter), trust.News{Policy: c.Policy.Bytes(), Revocations: c.revocations}) // they fit its charter
	state, err := m.files.load(state)
	if err != nil {
		return nil, err
	}
	state, _ = trust.Merge(state, trust.News{Earlier: signedPages(c.revoking)}) // which passes over forged ones
	first := &snapshot{
		trust:         state,
		outdated:      make(chan struct{}),
		credential:    *c,
		clock:         clock.Read(clock.Of(h).Add(c.ClockOffset)),
		acquaintances: m.files.amendments.acquaintances,
	}
	if err := first.settle(); err != nil {
		return nil, m.files.misfit(err)
	}
	first.self = first.credential.Certificate
	m.current.Store(first)
	return m, nil
}

// change replaces the snapshot with a copy that edit has changed.
func (m *Membership) change(edit func(*snapshot)) {
	m.mu.Lock()
	defer m.mu.Unlock()
	old := m.current.Load()
	next := *old
	edit(&next)
	if err := next.settle(); err != nil { // which it cannot be, as charters only grow
		log.Errorw("cannot follow an amendment", "err", err)
	}
	if next.trust != old.trust {
		next.outdated = make(chan struct{})
		defer close(old.outdated)
	}
	m.current.Store(&next)
}

// settle brings the rest of a snapshot into line with its state of trust.
func (s *snapshot) settle() error {
	charter := s.trust.Charter()
	credential, err := s.credential.Under(charter)
	if err != nil {
		return err
	}
	if charter.Authority() != s.credential.Charter.Authority() { // whatever the last has said of us
		s.standing.Err = nil
		s.standing.Refused = false
	}
	s.credential = *credential
	s.credential.Policy = s.trust.Policy()
	if len(charter.Amendments()) > 0 {
		s.acquaintances = s.acquaintances.with(s.credential.Contacts)
	}
	return nil
}

// Trust returns the current state.
func (m *Membership) Trust() *trust.State { return m.current.Load().trust }

// Hear merges news into the current state, and returns the error of [trust.Merge].
func (m *Membership) Hear(news trust.News) error {
	// What is old or forged is found out without the lock, so that a flood of it holds nobody up.
	before := m.Trust()
	after, err := trust.Merge(before, news)
	if after == before {
		return err
	}
	m.change(func(s *snapshot) {
		if s.trust != before {
			after, err = trust.Merge(s.trust, news)
		}
		s.trust = after
	})
	return err
}

// Follow calls changed whenever the state has moved on, at first from since, until ctx ends. What
// happens during one call is reported as one change.
func (m *Membership) Follow(ctx context.Context, since *trust.State, changed func(before, after *trust.State)) {
	for {
		s := m.current.Load()
		if s.trust != since {
			changed(since, s.trust)
			since = s.trust
		}
		if !clock.Await(ctx, s.outdated) {
			return
		}
	}
}

// Host returns the node's host.
func (m *Membership) Host() host.Host { return m.host }

// Certificate returns the node's own.
func (m *Membership) Certificate() *cert.Certificate { return m.current.Load().self }

// Authority says where the authority listens.
func (m *Membership) Authority() peer.AddrInfo { return m.current.Load().credential.authority() }

// Clock returns the authority's, by which members judge all times. Setting it gives another.
func (m *Membership) Clock() *clock.Reading { return m.current.Load().clock }

// SetClock takes the authority's time to be this machine's with an offset.
func (m *Membership) SetClock(offset time.Duration) {
	m.change(func(s *snapshot) { s.clock = clock.Read(clock.Of(m.host).Add(offset)) })
}

// GivenOffset returns the clock's offset as the authority, or the first credential, gave it.
func (m *Membership) GivenOffset() time.Duration { return m.current.Load().credential.ClockOffset }

// Credential returns what the node would start again from.
func (m *Membership) Credential() *Credential {
	s := m.current.Load()
	credential := s.credential
	offset := s.clock.Now().Sub(clock.Of(m.host).Round(0)).Round(time.Millisecond)
	if (offset - credential.ClockOffset).Abs() > time.Second { // the machine's clock has been set
		credential.ClockOffset = offset
	}
	return &credential
}

// Meet notes members to start again from.
func (m *Membership) Meet(contacts []cert.Contact) {
	m.change(func(s *snapshot) { s.credential.Contacts = mergeContacts(contacts, s.credential.Contacts) })
}

// mergeContacts keeps earlier contacts behind the latest: when a whole network is
// shut down in turn, the last member's table is empty.
func mergeContacts(latest, earlier []cert.Contact) []cert.Contact {
	seen := make(map[cert.Key]bool, len(latest))
	merged := slices.DeleteFunc(slices.Concat(latest, earlier), func(c cert.Contact) bool {
		repeat := seen[c.Key]
		seen[c.Key] = true
		return repeat
	})
	return merged[:min(len(merged), maxContacts)]
}
