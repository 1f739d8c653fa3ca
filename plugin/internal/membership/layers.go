package membership

import (
	"context"
	"errors"
	"io"
	"path/filepath"
	"slices"

	"github.com/ipfs/kubo/config"
	"github.com/libp2p/go-libp2p/core/host"

	"github.com/skipstone-net/skipstone/anon"
	"github.com/skipstone-net/skipstone/anon/blocks"
	"github.com/skipstone-net/skipstone/byzskip"
	"github.com/skipstone-net/skipstone/byzskip/dht"
	"github.com/skipstone-net/skipstone/byzskip/multipath"
	"github.com/skipstone-net/skipstone/internal/base/task"
	"github.com/skipstone-net/skipstone/internal/protocol/fence"
	"github.com/skipstone-net/skipstone/internal/protocol/member"
	"github.com/skipstone-net/skipstone/plugin/internal/announce"
	"github.com/skipstone-net/skipstone/plugin/internal/content"
	"github.com/skipstone-net/skipstone/plugin/internal/ports"
	"github.com/skipstone-net/skipstone/plugin/internal/settings"
)

// Layers are one running member: the overlay, and all that is built on it.
type Layers struct {
	Overlay *byzskip.Node
	Records *dht.DHT
	// Routing is Records or, on an anonymous node, its view through circuits.
	Routing   *dht.DHT
	Multipath *multipath.Service
	// Anon and Ports are nil among named keys.
	Anon  *anon.Node
	Ports *ports.Manager

	repo     string
	settings *settings.Settings
	queue    *announce.Queue
	agreed   agreements
	work     *task.Group
	started  []io.Closer // in the order in which they started
}

var errNoFence = errors.New("this network is private, " +
	"and another plugin has replaced the resource manager that keeps strangers out: build without it")

// startLayers leaves nothing running if it fails.
func startLayers(ctx context.Context, repo string, s *settings.Settings, parts Parts, c *member.Credential) (*Layers, error) {
	l := &Layers{repo: repo, settings: s, queue: parts.Queue, work: task.NewGroup()}
	err := l.startOverlay(parts.Host, c)
	if err == nil {
		err = l.startRecords(parts)
	}
	if err == nil && (s.Anonymous || !l.Overlay.Charter().NamedKeys) {
		err = l.startAnon(parts)
	}
	if err == nil {
		err = l.startAnnouncing(ctx, parts)
	}
	if err != nil {
		return nil, errors.Join(err, l.close())
	}
	if !s.Anonymous {
		l.work.Go(func() { parts.Names.Run(l.work, s.RecordLifetime/3) })
	}
	return l, nil
}

func (l *Layers) startOverlay(h host.Host, credential *member.Credential) (err error) {
	options := []byzskip.Option{
		byzskip.WithCredentialFile(credentialPath(l.repo)),
		byzskip.WithAnnounced(settings.Announced(l.settings.Kubo)...),
	}
	if !l.settings.Shortcuts {
		options = append(options, byzskip.WithoutShortcuts())
	}
	l.Overlay, err = byzskip.New(h, credential, options...)
	if err != nil {
		return err
	}
	l.Multipath = multipath.New(l.Overlay)
	l.started = append(l.started, l.Overlay, l.Multipath)
	l.work.Go(func() { l.agreed.collect(l.work, l.Multipath) })
	if l.Overlay.Private() && fence.Of(h) == nil {
		return errNoFence
	}
	return nil
}

func (l *Layers) startRecords(parts Parts) (err error) {
	options := append(slices.Clip(l.settings.DHT), dht.WithDatastore(parts.Datastore), dht.WithValidator(parts.Validator),
		dht.WithFolder(filepath.Join(l.repo, settings.Name, "catalogues")))
	l.Records, err = dht.New(l.Overlay, options...)
	if err != nil {
		return err
	}
	l.Routing = l.Records
	l.started = append(l.started, l.Records)
	return nil
}

func (l *Layers) startAnon(parts Parts) (err error) {
	s, folder := l.settings, filepath.Join(l.repo, settings.Name)
	options := append(slices.Clip(s.Anon), anon.WithStateFile(filepath.Join(folder, "anon.json")))
	if s.Anonymous {
		options = append(options, anon.WithReadyCircuits())
	}
	l.Anon, err = anon.New(l.Overlay, options...)
	if err != nil {
		return err
	}
	l.started = append(l.started, l.Anon)
	if s.Anonymous {
		l.Routing = l.Records.Via(l.Anon)
	}

	var local blocks.Local
	if !s.Anonymous && s.Kubo.Bitswap.ServerEnabled.WithDefault(config.DefaultBitswapServerEnabled) {
		local = parts.Denylist.Store(parts.Unlisted.Hide(parts.Blocks))
	}
	blocks.Serve(l.Anon, parts.Denylist.Exchange(parts.Exchange), local)

	server, err := content.New(content.Config{
		Blocks: parts.Blocks, Roots: parts.keptRoots, Denylist: parts.Denylist, Private: l.Overlay.Private,
	})
	if err != nil {
		return err
	}
	l.Ports, err = ports.New(ports.Config{
		Node: l.Anon, Path: filepath.Join(folder, "services.json"), Content: server, Exposes: l.exposes, Forbids: l.forbids,
	})
	if err != nil {
		return err
	}
	l.started = append(l.started, l.Ports)
	return nil
}

func (l *Layers) close() (err error) {
	l.work.Close()
	for _, part := range slices.Backward(l.started) {
		err = errors.Join(err, part.Close())
	}
	return err
}

// Anonymous reports whether the member reads through circuits, and announces nothing.
func (l *Layers) Anonymous() bool { return l.settings.Anonymous }

// Circuits returns the anonymity layer, or says why there is none.
func (l *Layers) Circuits() (*anon.Node, error) {
	if l.Anon == nil {
		return nil, errors.New("circuits and hidden services need a network of assigned keys, and this one has named keys")
	}
	return l.Anon, nil
}

// Leave gives up the member's place for good, and returns how many records no new owner took.
func (l *Layers) Leave(ctx context.Context) (stranded int, err error) {
	stranded, err = l.Records.Leave(ctx)
	if err != nil {
		return 0, err
	}
	// Our records have ended with the certificate, and a later join must announce them again.
	return stranded, errors.Join(l.queue.Close(), l.queue.ForgetAnnouncements(ctx))
}
