// Package fetch gets blocks from peers who may lie about having them, and serves the node's own.
//
// It speaks Bitswap, with boxo's messages, network and server. In place of boxo's client, which
// believes each HAVE, it has [schedule] decide whom to ask.
package fetch

import (
	"context"
	"math/rand/v2"
	"sync"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"
	"github.com/ipfs/boxo/bitswap"
	"github.com/ipfs/boxo/bitswap/message"
	pb "github.com/ipfs/boxo/bitswap/message/pb"
	bitswapnet "github.com/ipfs/boxo/bitswap/network"
	"github.com/ipfs/boxo/blockstore"
	"github.com/ipfs/boxo/exchange"
	blockformat "github.com/ipfs/go-block-format"
	"github.com/ipfs/go-cid"
	logging "github.com/ipfs/go-log/v2"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipstone-net/skipstone/internal/base/clock"
	"github.com/skipstone-net/skipstone/internal/base/metrics"
	"github.com/skipstone-net/skipstone/internal/base/task"
	"github.com/skipstone-net/skipstone/internal/protocol/fetch/schedule"
)

var log = logging.Logger("skipstone/fetch")

const (
	// DefaultFirstProviders is Kubo's number of providers.
	DefaultFirstProviders = 10

	searchTimeout = time.Minute
	// maxAddresses is how many providers' addresses are kept for dialling.
	maxAddresses = 4096
	// maxUnsent is how many wants and cancels may wait for a peer that does not take them.
	maxUnsent = 4096
	// A plan that takes longer than slowPlan is followed by a pause, so that one serves many answers.
	slowPlan = 200 * time.Microsecond
)

// A Finder gives found each provider of a block, and returns when there are no more.
type Finder func(ctx context.Context, c cid.Cid, found func(peer.AddrInfo))

// Config describes an exchange.
type Config struct {
	// Network is Bitswap over libp2p, and Web retrieval over HTTP. One of them may be nil.
	Network, Web bitswapnet.BitSwapNetwork
	// FindQuietly takes the place of Find for what is fetched for others. If it is nil, that finds no provider.
	Find, FindQuietly Finder
	// Store has the node's blocks. If it is nil, none is served.
	Store blockstore.Blockstore
	// Server has the options of boxo's server, which come after ours.
	Server []bitswap.Option

	// These are as in [schedule.Config]. Audience must not call the exchange.
	Audience       schedule.Audience
	SearchDelay    time.Duration
	FirstProviders int
}

// An Exchange is safe for concurrent use.
type Exchange struct {
	// Bitswap serves, and keeps the ledgers. Its client hears all, and is given no wants.
	Bitswap *bitswap.Bitswap

	network     bitswapnet.BitSwapNetwork
	find        Finder
	findQuietly Finder
	store       blockstore.Blockstore
	addresses   *lru.Cache[peer.ID, peer.AddrInfo]
	// Wants have lanes of their own, so that they do not queue behind the blocks that we serve.
	wants, answers *outbox

	work    *task.Group
	closing sync.Once
	changed chan struct{}

	mu         sync.Mutex
	schedule   *schedule.Scheduler
	waiting    map[*schedule.Need]*call
	searches   map[*schedule.Search]context.CancelFunc
	duplicates Duplicates
}

var _ exchange.SessionExchange = (*Exchange)(nil)

// New starts an exchange, and its networks. The context only names boxo's metrics.
func New(ctx context.Context, config Config) *Exchange {
	x := &Exchange{
		find:        config.Find,
		findQuietly: config.FindQuietly,
		store:       config.Store,
		work:        task.Within(context.WithoutCancel(ctx)),
		changed:     make(chan struct{}, 1),
		waiting:     map[*schedule.Need]*call{},
		searches:    map[*schedule.Search]context.CancelFunc{},
		schedule: schedule.New(schedule.Config{
			Audience:       config.Audience,
			SearchDelay:    config.SearchDelay,
			FirstProviders: config.FirstProviders,
			Random:         rand.New(rand.NewPCG(rand.Uint64(), rand.Uint64())),
		}),
	}
	x.addresses, _ = lru.New[peer.ID, peer.AddrInfo](maxAddresses) // fails only for a size below 1
	if x.findQuietly == nil {
		x.findQuietly = func(context.Context, cid.Cid, func(peer.AddrInfo)) {}
	}
	x.network = config.Web
	if config.Network != nil {
		x.network = bitswapnet.New(config.Network.Host().Peerstore(), config.Network, config.Web)
	}
	// One stream keeps wants and cancels in their order.
	x.wants = newOutbox(x.work, 1, x.dial, x.lost)
	x.startServer(config)
	x.network.Start(receiver{x})
	x.work.Go(x.run)
	return x
}

// Close ends all fetches, and stops the networks. It leaves their host open.
func (x *Exchange) Close() error {
	x.closing.Do(func() {
		x.work.Stop()
		x.network.Stop()
		_ = x.Bitswap.Close() // it never fails
		x.work.Close()
	})
	return nil
}

// update tells the scheduler of something, and has it plan again.
func (x *Exchange) update(tell func(now time.Time)) {
	x.mu.Lock()
	defer x.mu.Unlock()
	tell(time.Now())
	clock.Nudge(x.changed)
}

func (x *Exchange) run() {
	for {
		began := time.Now()
		wake := x.plan()
		if took := time.Since(began); took > slowPlan {
			clock.Sleep(x.work, min(2*took, 10*time.Millisecond))
		}
		pause := time.Hour
		if !wake.IsZero() {
			pause = time.Until(wake)
		}
		if !clock.SleepOr(x.work, pause, x.changed) {
			return
		}
	}
}

// plan carries out what the scheduler wants done, and returns when to do so again.
func (x *Exchange) plan() time.Time {
	x.mu.Lock()
	defer x.mu.Unlock()
	effects := x.schedule.Plan(time.Now())
	metrics.BlocksWithheld.Add(float64(effects.Withheld))
	byPeer := map[peer.ID][]schedule.Message{}
	for _, m := range effects.Messages {
		byPeer[m.To] = append(byPeer[m.To], m)
	}
	for to, messages := range byPeer {
		if !x.wants.add(to, len(messages), maxUnsent, func(list message.BitSwapMessage) { addWants(list, messages) }) {
			x.wants.drop(to)
			x.schedule.Lost(time.Now(), to)
			clock.Nudge(x.changed)
		}
	}
	for _, search := range effects.Start {
		x.startSearch(search)
	}
	for _, search := range effects.Stop {
		x.searches[search]()
	}
	return effects.Wake
}

func addWants(list message.BitSwapMessage, messages []schedule.Message) {
	for _, m := range messages {
		list.Remove(m.Cid) // or a cancel would outlast a later want
		switch m.Kind {
		case schedule.Probe:
			list.AddEntry(m.Cid, m.Priority, pb.Message_Wantlist_Have, true)
		case schedule.Request:
			list.AddEntry(m.Cid, m.Priority, pb.Message_Wantlist_Block, true)
		case schedule.Cancel:
			list.Cancel(m.Cid)
		}
	}
}

// startSearch needs the lock.
func (x *Exchange) startSearch(search *schedule.Search) {
	ctx, stop := context.WithTimeout(x.work, searchTimeout)
	x.searches[search] = stop
	find := x.find
	if search.Quiet {
		find = x.findQuietly
	}
	x.work.Go(func() {
		defer stop()
		find(ctx, search.Cid, func(provider peer.AddrInfo) {
			if provider.ID != x.network.Self() {
				x.addresses.Add(provider.ID, provider)
				x.update(func(now time.Time) { x.schedule.Found(now, search, provider.ID) })
			}
		})
		x.update(func(time.Time) {
			x.schedule.Ended(search)
			delete(x.searches, search)
		})
	})
}

// dial opens the way for our wants to a peer, at the addresses that a search has given.
func (x *Exchange) dial(ctx context.Context, to peer.ID) (bitswapnet.MessageSender, error) {
	info, _ := x.addresses.Get(to)
	info.ID = to
	if err := x.network.Connect(ctx, info); err != nil {
		return nil, err
	}
	sender, err := x.network.NewMessageSender(ctx, to, senderOptions)
	if err == nil {
		x.update(func(time.Time) { x.schedule.Connected(to) })
	}
	return sender, err
}

// lost has the scheduler ask a peer anew, once it has rested.
func (x *Exchange) lost(id peer.ID) {
	x.update(func(now time.Time) {
		x.wants.drop(id)
		x.schedule.Lost(now, id)
	})
}

// NotifyNewBlocks hands blocks that have been stored to the readers and peers that want them.
func (x *Exchange) NotifyNewBlocks(ctx context.Context, blocks ...blockformat.Block) error {
	x.stored(blocks...)
	return x.Bitswap.NotifyNewBlocks(ctx, blocks...)
}

func (x *Exchange) stored(blocks ...blockformat.Block) {
	x.mu.Lock()
	defer x.mu.Unlock()
	for _, block := range blocks {
		for _, need := range x.schedule.Stored(time.Now(), block.Cid()) {
			x.handOver(need, block)
			clock.Nudge(x.changed)
		}
	}
}
