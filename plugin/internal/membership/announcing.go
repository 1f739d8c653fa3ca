package membership

import (
	"context"
	"fmt"

	"github.com/ipfs/boxo/pinning/pinner/dspinner"
	"github.com/ipfs/boxo/provider"
	"github.com/ipfs/go-cid"
	"github.com/ipfs/kubo/config"

	"github.com/skipstone-net/skipstone/plugin/internal/announce"
	"github.com/skipstone-net/skipstone/plugin/internal/settings"
)

func (l *Layers) startAnnouncing(ctx context.Context, parts Parts) error {
	s := l.settings
	if !settings.Announces(s.Kubo) {
		return l.queue.Silence(ctx, l.Records)
	}
	if !s.Kubo.Provide.DHT.ResumeEnabled.WithDefault(config.DefaultProvideDHTResumeEnabled) {
		if err := l.queue.StartOver(ctx); err != nil {
			return err
		}
	}
	l.started = append(l.started, l.queue)
	return l.queue.Start(ctx, announce.Config{
		Router: l.Records, Strategy: settings.QueueStrategy(s.Kubo), Roots: parts.announcedRoots(s.Kubo), Interval: s.ReprovideInterval(),
		// With the authority, as a thief of its key may have had our announcements dropped.
		Identity: func() string {
			return fmt.Sprint(l.Overlay.Charter().Authority(), settings.Strategy(s.Kubo), s.RecordLifetime)
		},
	})
}

// announcedRoots lists the root of `ipfs files` and those of the pins, as far as the strategy has them.
func (p Parts) announcedRoots(cfg *config.Config) provider.KeyChanFunc {
	var lists []provider.KeyChanFunc
	if settings.AnnouncesFiles(cfg) {
		lists = append(lists, p.filesRoot)
	}
	if settings.AnnouncesPins(cfg) {
		// Without the buffer, pinning would wait for the network.
		lists = append(lists, provider.NewBufferedProvider(dspinner.NewPinnedProvider(true, p.Pins, nil)))
	}
	return provider.NewConcatProvider(lists...)
}

func (p Parts) filesRoot(context.Context) (<-chan cid.Cid, error) {
	root, err := p.Files.GetDirectory().GetNode()
	if err != nil {
		return nil, err
	}
	list := make(chan cid.Cid, 1)
	list <- root.Cid()
	close(list)
	return list, nil
}
