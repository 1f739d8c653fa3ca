package plugin

import (
	"context"
	"errors"
	"fmt"
	"io"
	"path/filepath"
	"slices"
	"sync"

	"github.com/ipfs/kubo/config"

	"github.com/skipstone-net/skipstone/anon"
	"github.com/skipstone-net/skipstone/anon/blocks"
	"github.com/skipstone-net/skipstone/byzskip"
	"github.com/skipstone-net/skipstone/byzskip/dht"
	"github.com/skipstone-net/skipstone/byzskip/multipath"
	"github.com/skipstone-net/skipstone/internal/authority"
	"github.com/skipstone-net/skipstone/internal/protocol/fence"
	"github.com/skipstone-net/skipstone/plugin/internal/announce"
	"github.com/skipstone-net/skipstone/plugin/internal/content"
	"github.com/skipstone-net/skipstone/plugin/internal/ports"
	"github.com/skipstone-net/skipstone/plugin/internal/settings"
)

// A member is the parts of a running daemon that are ours.
type member struct {
	router *router
	node   *byzskip.Node
	dht    *dht.DHT
	// reads is dht or, in anonymous mode, its view through circuits.
	reads     *dht.DHT
	queue     *announce.Queue
	multipath *multipath.Service
	agreed    agreements
	// anon and ports are nil among named keys.
	anon      *anon.Node
	ports     *ports.Manager
	anonymous bool

	parts []io.Closer // in the order in which they started
}

func (r *router) start(credential *authority.Credential) (m *member, err error) {
	m = &member{router: r, queue: r.queue, anonymous: r.settings.Anonymous}
	defer func() {
		if err != nil {
			m, err = nil, errors.Join(err, m.close())
		}
	}()
	options := []byzskip.Option{byzskip.WithCredentialFile(credentialPath(r.repo)), byzskip.WithAnnounced(settings.Announced(r.config)...)}
	if !r.settings.Shortcuts {
		options = append(options, byzskip.WithoutShortcuts())
	}
	if m.node, err = byzskip.New(r.args.Host, credential, options...); err != nil {
		return m, err
	}
	m.multipath = multipath.New(m.node)
	m.parts = append(m.parts, m.node, m.multipath)
	go m.agreed.collect(m.multipath)
	if m.node.Private() && fence.Of(r.args.Host) == nil {
		return m, errors.New("this network is private, and another plugin has replaced the resource manager that keeps strangers out: build without it")
	}

	if m.dht, err = dht.New(m.node, append(slices.Clip(r.settings.DHT), dht.WithDatastore(r.args.Datastore), dht.WithValidator(r.args.Validator))...); err != nil {
		return m, err
	}
	m.reads, m.parts = m.dht, append(m.parts, m.dht)
	if m.anonymous || !m.node.Charter().NamedKeys {
		if err := m.startAnon(r); err != nil {
			return m, err
		}
	}
	if settings.Announces(r.config) {
		if !r.config.Provide.DHT.ResumeEnabled.WithDefault(config.DefaultProvideDHTResumeEnabled) {
			if err := m.queue.StartOver(r.ctx); err != nil {
				return m, err
			}
		}
		m.queue.Start(m.dht, r.settings.ReprovideInterval(), func() string {
			// With the authority, as a thief of its key may have had our records dropped.
			return fmt.Sprint(m.node.Charter().Authority(), settings.Strategy(r.config), r.settings.RecordLifetime, m.node.Self().AddrInfo())
		})
		m.parts = append(m.parts, m.queue)
	}
	if !m.anonymous {
		m.parts = append(m.parts, background(func(ctx context.Context) { r.names.Run(ctx, r.settings.RecordLifetime/3) }))
	}
	return m, nil
}

// A task is a part that is one goroutine.
type task struct {
	cancel context.CancelFunc
	done   sync.WaitGroup
}

func background(run func(context.Context)) *task {
	ctx, cancel := context.WithCancel(context.Background())
	t := &task{cancel: cancel}
	t.done.Go(func() { run(ctx) })
	return t
}

func (t *task) Close() error {
	t.cancel()
	t.done.Wait()
	return nil
}

func (m *member) startAnon(r *router) (err error) {
	opts := append(slices.Clip(r.settings.Anon), anon.WithStateFile(filepath.Join(r.repo, settings.Name, "anon.json")))
	if m.anonymous {
		opts = append(opts, anon.WithReadyCircuits())
	}
	if m.anon, err = anon.New(m.node, opts...); err != nil {
		return err
	}
	m.parts = append(m.parts, m.anon)
	if m.anonymous {
		m.reads = m.dht.Via(m.anon)
	}
	var local blocks.Local
	if !m.anonymous && r.config.Bitswap.ServerEnabled.WithDefault(config.DefaultBitswapServerEnabled) {
		local = r.denylist.Store(r.unlisted.Hide(r.blockstore))
	}
	blocks.Serve(m.anon, r.denylist.Exchange(r.exchange.ForOthers()), local)
	server, err := content.New(content.Config{Blocks: r.blockstore, Roots: r.keptRoots, Denylist: r.denylist, Private: m.node.Private})
	if err != nil {
		return err
	}
	m.ports, err = ports.New(ports.Config{
		Node: m.anon, Path: filepath.Join(r.repo, settings.Name, "services.json"), Content: server, Exposes: r.exposes, Forbids: r.forbids,
	})
	if err != nil {
		return err
	}
	m.parts = append(m.parts, m.ports)
	return nil
}

func (m *member) close() (err error) {
	for _, part := range slices.Backward(m.parts) {
		err = errors.Join(err, part.Close())
	}
	return err
}

// circuits returns the anonymity layer, or says why there is none.
func (m *member) circuits() (*anon.Node, error) {
	if m.anon == nil {
		return nil, errors.New("circuits and hidden services need a network of assigned keys, and this one has named keys")
	}
	return m.anon, nil
}
