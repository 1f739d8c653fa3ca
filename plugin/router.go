package plugin

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"sync"
	"sync/atomic"

	"github.com/ipfs/boxo/blockstore"
	"github.com/ipfs/boxo/mfs"
	pin "github.com/ipfs/boxo/pinning/pinner"
	logging "github.com/ipfs/go-log/v2"
	"github.com/ipfs/kubo/config"
	"github.com/ipfs/kubo/core/node/libp2p"
	"github.com/ipfs/kubo/repo"
	irouting "github.com/ipfs/kubo/routing"
	p2precord "github.com/libp2p/go-libp2p-record"
	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/routing"
	manet "github.com/multiformats/go-multiaddr/net"

	"github.com/skipstone-net/skipstone/byzskip"
	"github.com/skipstone-net/skipstone/internal/authority"
	"github.com/skipstone-net/skipstone/internal/protocol/fetch"
	"github.com/skipstone-net/skipstone/plugin/internal/announce"
	"github.com/skipstone-net/skipstone/plugin/internal/delegated"
	"github.com/skipstone-net/skipstone/plugin/internal/denylist"
	"github.com/skipstone-net/skipstone/plugin/internal/integrity"
	"github.com/skipstone-net/skipstone/plugin/internal/names"
	"github.com/skipstone-net/skipstone/plugin/internal/reads"
	"github.com/skipstone-net/skipstone/plugin/internal/settings"
	"github.com/skipstone-net/skipstone/plugin/internal/unlisted"
)

var log = logging.Logger(settings.Name)

// A router is what Kubo routes through. Kubo wants it before the host listens, so
// it starts the member only in Bootstrap, and calls wait until then. It outlasts
// the member, which a join may replace.
type router struct {
	repo       string
	stored     repo.Repo // whose config may have changed since the start
	config     *config.Config
	settings   *settings.Settings
	credential *authority.Credential // to start the first member from
	queue      *announce.Queue
	names      *names.Keeper
	args       libp2p.RoutingOptionArgs
	// The way of a block: from the reads to the exchange, and into the checked store.
	reads      *reads.Fetcher
	exchange   *fetch.Exchange
	sound      *integrity.Store
	blockstore blockstore.Blockstore
	unlisted   *unlisted.Set
	denylist   denylist.List
	// What the operator keeps in the repo.
	pins  pin.Pinner
	files *mfs.Root
	// pubsub is nil unless names also go by it.
	pubsub routing.ValueStore

	ctx     context.Context
	cancel  context.CancelFunc
	work    sync.WaitGroup
	once    sync.Once
	current atomic.Pointer[tenure]
	api     io.Closer
}

// A tenure is one member's time in the router.
type tenure struct {
	started chan struct{} // closed once member or err is set
	member  *member
	err     error
}

func newRouter(store repo.Repo, cfg *config.Config, queue *announce.Queue, self crypto.PrivKey, validator p2precord.Validator) (r *router, err error) {
	r = &router{repo: store.Path(), stored: store, config: cfg, queue: queue}
	if r.settings, err = settings.Parse(cfg); err != nil {
		return nil, err
	}
	if err := takeJoined(r.repo); err != nil {
		return nil, err
	}
	if r.credential, err = loadCredential(r.repo); err != nil {
		return nil, err
	}
	r.names = names.NewKeeper(names.Config{
		Self: self, Keystore: store.Keystore(), Published: store.Datastore(), Network: inNetwork{r},
		Home: names.NewHome(irouting.DHTValueDatastore(store.Datastore()), validator),
	})
	r.ctx, r.cancel = context.WithCancel(context.Background())
	r.current.Store(&tenure{started: make(chan struct{})})
	return r, nil
}

func (r *router) attach(args libp2p.RoutingOptionArgs) (routing.Routing, error) {
	r.args = args
	return r, nil
}

func (r *router) Bootstrap(context.Context) error {
	first := r.current.Load()
	r.once.Do(func() {
		defer close(first.started)
		if first.err = r.serveAPI(); first.err != nil {
			return
		}
		if first.member, first.err = r.start(r.credential); first.err == nil {
			r.work.Go(r.followJoins)
		}
	})
	<-first.started
	return first.err
}

func (r *router) serveAPI() error {
	if r.settings.RoutingAPI == nil {
		return nil
	}
	network, address, err := manet.DialArgs(r.settings.RoutingAPI) // unlike manet.Listen, it takes a DNS name
	var l net.Listener
	if err == nil {
		l, err = net.Listen(network, address)
	}
	if err != nil {
		return fmt.Errorf("%s.RoutingAPI: %w", settings.Key, err)
	}
	fmt.Printf("Skipstone's routing API is at http://%s/routing/v1\n", l.Addr())
	r.api = delegated.Serve(l, r.guard().Wrap(delegated.Handler(r)))
	return nil
}

// replaceMember starts again in the place that a join has given.
func (r *router) replaceMember(joined *authority.Credential) error {
	next := &tenure{started: make(chan struct{})}
	defer close(next.started)
	if old := r.current.Swap(next).member; old != nil {
		if err := old.close(); err != nil {
			log.Warnw("cannot close the former member", "err", err)
		}
	}
	// The records of the former place may have ended with it.
	if next.err = errors.Join(joined.Save(credentialPath(r.repo)), r.queue.ForgetAnnouncements(r.ctx)); next.err == nil {
		next.member, next.err = r.start(joined)
	}
	if next.err != nil {
		return next.err
	}
	return dropJoined(r.repo)
}

func (r *router) close() (err error) {
	r.once.Do(func() {
		first := r.current.Load()
		first.err = byzskip.ErrClosed
		close(first.started)
	})
	r.cancel()
	r.work.Wait()
	if r.api != nil {
		err = r.api.Close()
	}
	if m := r.running(); m != nil {
		err = errors.Join(err, m.close())
	}
	return err
}

func (r *router) wait(ctx context.Context) (*member, error) {
	t := r.current.Load()
	select {
	case <-t.started:
		return t.member, t.err
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}

// running returns nil while there is no member.
func (r *router) running() *member {
	t := r.current.Load()
	select {
	case <-t.started:
		return t.member
	default:
		return nil
	}
}

func (r *router) Ready() bool {
	m := r.running()
	return m != nil && m.dht.Ready()
}
