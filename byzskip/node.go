// Package byzskip is a Byzantine-tolerant, key-ordered overlay on a libp2p host:
// a skip graph of certified members in which every hop takes k paths.
//
// A [Node] finds the owners of a key ([Node.Lookup]) and the members of a range
// ([Node.Range]), carries messages to one member ([Node.Send]) or to a range
// ([Node.Multicast]), and lets other layers put questions to a key's owners
// ([Node.Query]). Package dht builds libp2p routing on it.
//
// Messages are signed by their origin, and not encrypted end to end: the members
// that relay one can read it.
package byzskip

import (
	"context"
	"errors"
	"sync"
	"time"

	logging "github.com/ipfs/go-log/v2"
	"github.com/libp2p/go-libp2p/core/event"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"
	ma "github.com/multiformats/go-multiaddr"

	"github.com/skipstone-net/skipstone/authority/cert"
	"github.com/skipstone-net/skipstone/internal/base/task"
	"github.com/skipstone-net/skipstone/internal/protocol/core"
	"github.com/skipstone-net/skipstone/internal/protocol/member"
	"github.com/skipstone-net/skipstone/internal/protocol/overlay"
	"github.com/skipstone-net/skipstone/internal/protocol/wire"
)

var log = logging.Logger("skipstone/byzskip")

// Errors of a node's methods wrap these, or are the context's.
var (
	// ErrClosed means that the node has been closed.
	ErrClosed = overlay.ErrClosed
	// ErrLeft means that the node has left its network.
	ErrLeft = core.ErrLeft
	// ErrIsolated means that the network has other members, and none answers.
	ErrIsolated = errors.New("no other member of the network can be reached")
	// ErrUnanswered means that none of those whom a request was for answered it.
	ErrUnanswered = errors.New("no answer")
	// ErrLimit means that a request is too large, or one too many.
	ErrLimit = core.ErrLimit
)

// A Node is one member's presence in the overlay. It is safe for concurrent use.
type Node struct {
	member *member.Membership
	driver *overlay.Driver
	work   *task.Group

	joined   chan struct{} // closed when the first join has ended, well or not
	asked    chan struct{} // closed when the first check-in and its fetch of the roster have ended
	checkNow chan struct{} // wakes keepCheckingIn
	askNow   chan struct{} // wakes keepAsking

	mu            sync.Mutex // guards the rest
	handlers      map[string]*handler
	subscriptions map[string][]*Subscription
}

// An Option configures [New].
type Option func(*options)

type options struct {
	credentialFile string
	noDetours      bool
	noShortcuts    bool
	announced      []ma.Multiaddr
}

// A Credential is an authority.Credential: what joining gives a peer.
type Credential = member.Credential

// WithCredentialFile has the node save its credential at path whenever it is
// renewed or the neighbours change, so that it can start again from
// [authority.LoadCredential] with the authority down. [Node.Leave] removes the file.
// The node keeps roster.json, policy.json and amendments.json beside it and, in an open network, admission.json.
func WithCredentialFile(path string) Option { return func(o *options) { o.credentialFile = path } }

// WithoutDetours has the node make one attempt at each request, as in the paper. It
// is for measuring what detours are worth, and implies [WithoutShortcuts].
func WithoutDetours() Option { return func(o *options) { o.noDetours, o.noShortcuts = true, true } }

// WithoutShortcuts has the node route every query, as plain ByzSkip does, and keep
// connections only to its neighbours. Otherwise it asks the owners that the authority
// lists directly, and connects to listed members while its host's connection manager has room.
func WithoutShortcuts() Option { return func(o *options) { o.noShortcuts = true } }

// WithAnnounced names those of the host's addresses that its operator has chosen. They
// are the last to be left out where there is no room for all.
func WithAnnounced(addrs ...ma.Multiaddr) Option { return func(o *options) { o.announced = addrs } }

// New puts h's peer into the network of its credential. It returns at once and
// joins in the background; requests wait for that. The node renews its
// certificate by itself.
func New(h host.Host, credential *Credential, opts ...Option) (*Node, error) {
	var o options
	for _, opt := range opts {
		opt(&o)
	}
	membership, err := member.Open(h, credential, o.credentialFile)
	if err != nil {
		return nil, err
	}
	// Subscribed first, so that no change falls between the two.
	readdressed, err := h.EventBus().Subscribe(new(event.EvtLocalAddressesUpdated))
	if err != nil {
		return nil, err
	}
	book, err := overlay.NewBook(membership, o.announced...)
	if err != nil {
		return nil, errors.Join(err, readdressed.Close())
	}
	n := &Node{
		member:        membership,
		work:          task.NewGroup(),
		joined:        make(chan struct{}),
		asked:         make(chan struct{}),
		checkNow:      make(chan struct{}, 1),
		askNow:        make(chan struct{}, 1),
		handlers:      map[string]*handler{},
		subscriptions: map[string][]*Subscription{},
	}
	state := membership.Trust()
	hooks := overlay.Hooks{Deliver: n.deliver, NoDetours: o.noDetours, NoShortcuts: o.noShortcuts, OutOfStep: n.checkInSoon}
	n.mu.Lock() // a delivery must not find n.driver unset
	n.driver = overlay.NewDriver(book, hooks)
	n.mu.Unlock()

	n.guardHost()
	n.work.Go(func() { n.followNews(state) })
	n.work.Go(func() { membership.KeepRosterSaved(n.work) })
	n.work.Go(func() { membership.KeepReminding(n.work) })
	n.work.Go(n.keepAsking)
	h.SetStreamHandler(wire.NoticeProtocol, n.serveNotice)
	if err := n.startVoting(o.credentialFile); err != nil {
		return nil, errors.Join(err, readdressed.Close(), n.Close())
	}
	n.introduce(membership.Credential().Contacts)
	checkedIn := make(chan struct{})
	n.work.Go(func() { n.keepCheckingIn(sync.OnceFunc(func() { close(checkedIn) })) })
	n.work.Go(func() { n.watch(checkedIn, readdressed) })
	if !o.noShortcuts && !n.Self().Client {
		n.work.Go(func() { book.KeepConnected(n.work) })
	}
	return n, nil
}

// Book hands this module's own layers what they need of the node. Other programs have no use
// for it, and it may change.
func (n *Node) Book() *overlay.Book { return n.driver.Book }

// Host returns the node's host.
func (n *Node) Host() host.Host { return n.driver.Host }

// Charter returns the network's identity, parameters and latest amendments.
func (n *Node) Charter() *cert.Charter { return n.driver.Charter() }

// Self returns the node's current certificate and signed addresses.
func (n *Node) Self() cert.Contact { return n.driver.Self() }

// Now returns the time on the authority's clock, by which members judge all times.
func (n *Node) Now() time.Time { return n.driver.Now() }

// Table returns the current routing table, and a channel that is closed when it
// may have changed.
func (n *Node) Table() (*core.Table, <-chan struct{}) {
	view := n.driver.View()
	return view.Table, view.Outdated
}

// Private reports whether the network is private now. See [Fence].
func (n *Node) Private() bool { return n.member.Trust().Policy().Private() }

// NewStream opens a stream to a handler that a member has set with
// [Node.SetStreamHandler], at the addresses that the node or its host knows.
func (n *Node) NewStream(ctx context.Context, to peer.ID, id protocol.ID) (network.Stream, error) {
	return n.driver.NewStream(ctx, n.Self(), to, id)
}

// SetStreamHandler serves a protocol to the network's members and clients, and
// to nobody else, with at most perPeer streams from each at once. The handler
// closes the stream.
func (n *Node) SetStreamHandler(id protocol.ID, perPeer int, handle func(from *cert.Certificate, s network.Stream)) {
	n.driver.SetStreamHandler(id, perPeer, handle)
}

// Leave gives up the membership, which ends its certificate, and tells the neighbours.
// If the authority cannot be reached, nothing changes. The node must still be closed;
// until then it keeps its last table and can hand records over.
func (n *Node) Leave(ctx context.Context) error {
	if err := n.Credential().Leave(ctx, n.Host()); err != nil {
		return err
	}
	n.driver.Do(func(_ time.Time, c *core.Node) { c.Leave() })
	return n.member.Forget()
}

// Close takes the node out of the overlay until it is started again. It does
// not close the host.
func (n *Node) Close() error {
	n.work.Stop()
	n.driver.Close()
	n.work.Close()
	n.noteNeighbours()
	return n.member.Save()
}
