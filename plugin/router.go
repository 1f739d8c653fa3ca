package plugin

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"sync"

	"github.com/ipfs/boxo/exchange"
	"github.com/ipfs/go-cid"
	"github.com/ipfs/kubo/config"
	"github.com/ipfs/kubo/core/node/libp2p"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/routing"
	"github.com/multiformats/go-multihash"

	"github.com/skipstone-net/skipstone/anon/blocks"
	"github.com/skipstone-net/skipstone/authority"
	"github.com/skipstone-net/skipstone/byzskip"
	"github.com/skipstone-net/skipstone/byzskip/dht"
	"github.com/skipstone-net/skipstone/plugin/internal/announce"
)

var errNotJoined = errors.New("this node has not joined a Skipstone network: " +
	"ask the network's operator for an invitation, and run `ipfs skipstone join INVITATION`")

func credentialPath(repo string) string { return filepath.Join(repo, name, "credential.json") }

func loadCredential(repo string) (*authority.Credential, error) {
	c, err := authority.LoadCredential(credentialPath(repo))
	if errors.Is(err, os.ErrNotExist) {
		return nil, errNotJoined
	}
	return c, err
}

// A router is what Kubo routes through. Kubo wants it before the host listens, so
// it starts the member only in Bootstrap, and calls wait until then.
type router struct {
	repo       string
	config     *config.Config
	settings   settings
	credential *authority.Credential
	queue      *announce.Queue
	args       libp2p.RoutingOptionArgs
	// What the node fetches by for others, as the last relay of their circuits.
	bitswap    exchange.SessionExchange
	blockstore blocks.Local

	once    sync.Once
	started chan struct{} // closed once member or err is set
	member  *member
	err     error
}

func newRouter(repo string, cfg *config.Config, queue *announce.Queue) (r *router, err error) {
	r = &router{repo: repo, config: cfg, queue: queue, started: make(chan struct{})}
	if r.settings, err = parseSettings(cfg); err != nil {
		return nil, err
	}
	if r.credential, err = loadCredential(repo); err != nil {
		return nil, err
	}
	return r, nil
}

func (r *router) attach(args libp2p.RoutingOptionArgs) (routing.Routing, error) {
	r.args = args
	return r, nil
}

func (r *router) Bootstrap(context.Context) error {
	r.once.Do(func() {
		r.member, r.err = r.start()
		close(r.started)
	})
	return r.err
}

func (r *router) close() error {
	r.once.Do(func() {
		r.err = byzskip.ErrClosed
		close(r.started)
	})
	if r.member == nil {
		return nil
	}
	return r.member.close()
}

func (r *router) wait(ctx context.Context) (*member, error) {
	select {
	case <-r.started:
		return r.member, r.err
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}

func (r *router) Ready() bool {
	select {
	case <-r.started:
		return r.member != nil && r.member.dht.Ready()
	default:
		return false
	}
}

// Provide reports a failure, and leaves the key in the queue to be tried again.
func (r *router) Provide(ctx context.Context, c cid.Cid, announce bool) error {
	m, err := r.wait(ctx)
	if err == nil {
		err = m.reads.Provide(ctx, c, announce)
	}
	if err != nil && announce && c.Defined() {
		return r.retryLater(err, c.Hash())
	}
	return err
}

func (r *router) ProvideMany(ctx context.Context, keys []multihash.Multihash) error {
	m, err := r.wait(ctx)
	if err == nil {
		err = m.reads.ProvideMany(ctx, keys)
	}
	if err != nil {
		return r.retryLater(err, keys...)
	}
	return nil
}

func (r *router) retryLater(cause error, keys ...multihash.Multihash) error {
	if !announces(r.config) {
		return cause
	}
	if err := r.queue.ProvideOnce(keys...); err != nil {
		return errors.Join(cause, err)
	}
	if errors.Is(cause, dht.ErrNoRoom) { // the queue tries once, and then has the status say so
		return cause
	}
	return fmt.Errorf("%w (it is queued and will be retried: see `ipfs skipstone status`)", cause)
}

func (r *router) FindProvidersAsync(ctx context.Context, c cid.Cid, count int) <-chan peer.AddrInfo {
	m, err := r.wait(ctx)
	if err != nil {
		return noProviders()
	}
	// The interface has no room for an error, but `routing findprovs` shows events.
	if err := m.unusable(ctx); err != nil && routing.SubscribesToQueryEvents(ctx) {
		routing.PublishQueryEvent(ctx, &routing.QueryEvent{Type: routing.QueryError, Extra: err.Error()})
	}
	return m.reads.FindProvidersAsync(ctx, c, count)
}

func (r *router) FindPeer(ctx context.Context, id peer.ID) (peer.AddrInfo, error) {
	m, err := r.wait(ctx)
	if err != nil {
		return peer.AddrInfo{}, err
	}
	return m.reads.FindPeer(ctx, id)
}

func (r *router) PutValue(ctx context.Context, key string, value []byte, opts ...routing.Option) error {
	m, err := r.wait(ctx)
	if err != nil {
		return err
	}
	return m.reads.PutValue(ctx, key, value, opts...)
}

func (r *router) GetValue(ctx context.Context, key string, opts ...routing.Option) ([]byte, error) {
	m, err := r.wait(ctx)
	if err != nil {
		return nil, err
	}
	return m.reads.GetValue(ctx, key, opts...)
}

func (r *router) SearchValue(ctx context.Context, key string, opts ...routing.Option) (<-chan []byte, error) {
	m, err := r.wait(ctx)
	if err != nil {
		return nil, err
	}
	if err := m.unusable(ctx); err != nil {
		return nil, err
	}
	return m.reads.SearchValue(ctx, key, opts...)
}
