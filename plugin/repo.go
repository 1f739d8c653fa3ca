package plugin

import (
	"context"
	"fmt"
	"path/filepath"

	"github.com/ipfs/boxo/filestore"
	"github.com/ipfs/go-cid"
	"github.com/ipfs/go-datastore"
	measure "github.com/ipfs/go-ds-measure"
	"github.com/ipfs/kubo/config"
	"github.com/ipfs/kubo/core"
	"github.com/ipfs/kubo/core/node"
	"github.com/ipfs/kubo/repo"
	"github.com/ipfs/kubo/repo/fsrepo"
	"go.uber.org/fx"

	"github.com/skipstone-net/skipstone/internal/base/paste"
	"github.com/skipstone-net/skipstone/plugin/internal/announce"
	"github.com/skipstone-net/skipstone/plugin/internal/disk"
	"github.com/skipstone-net/skipstone/plugin/internal/settings"
	"github.com/skipstone-net/skipstone/plugin/internal/unlisted"
)

// datastoreMetrics is the prefix under which Kubo measures a repo's datastore.
const datastoreMetrics = "ipfs.fsrepo.datastore"

// An ownRepo outlasts a full disk, tells the queue what is removed from it, and takes a swarm key as an editor has saved it.
type ownRepo struct {
	repo.Repo
	store    watchedStore
	files    *filestore.FileManager
	unlisted *unlisted.Set
}

// openRepo is for fx to decorate the repo with, so that all of Kubo gets the datastore from it.
func openRepo(lc fx.Lifecycle, stock repo.Repo, cfg *config.Config) (repo.Repo, error) {
	ctx := context.Background()
	store, err := recovering(lc, stock)
	if err != nil {
		return nil, err
	}
	set, err := unlisted.Open(ctx, store, settings.Anonymous(cfg))
	if err != nil {
		return nil, err
	}
	queue, err := announce.Open(ctx, filepath.Join(stock.Path(), settings.Name, "queue"), store, set.Has)
	if err != nil {
		return nil, err
	}
	lc.Append(fx.StopHook(queue.Close))
	if settings.Announces(cfg) {
		err = queue.UseStrategy(ctx, settings.QueueStrategy(cfg))
	} else { // what is added now is not queued
		err = queue.ForgetAnnouncements(ctx)
	}
	if err != nil {
		return nil, err
	}
	r := ownRepo{Repo: stock, store: watchedStore{store, queue, settings.AnnouncesFiles(cfg)}, unlisted: set}
	if theirs := stock.FileManager(); theirs != nil {
		r.files = filestore.NewFileManager(r.store, filepath.Dir(stock.Path()))
		r.files.AllowFiles, r.files.AllowUrls = theirs.AllowFiles, theirs.AllowUrls
	}
	return r, nil
}

// A watchedStore has the queue follow the changes that Kubo tells no provider of.
type watchedStore struct {
	*disk.Store
	queue *announce.Queue
	// announcesFiles says that the root of `ipfs files` is announced.
	announcesFiles bool
}

func (s watchedStore) Delete(ctx context.Context, key datastore.Key) error {
	return s.queue.Delete(ctx, key)
}

func (s watchedStore) Put(ctx context.Context, key datastore.Key, value []byte) error {
	if err := s.Store.Put(ctx, key, value); err != nil || key != node.FilesRootDatastoreKey || !s.announcesFiles {
		return err
	}
	root, err := cid.Cast(value)
	if err != nil {
		return err
	}
	return s.queue.ProvideRoots(root.Hash())
}

func recovering(lc fx.Lifecycle, stock repo.Repo) (*disk.Store, error) {
	cfg, err := stock.Config()
	if err != nil {
		return nil, err
	}
	spec, err := fsrepo.AnyDatastoreConfig(cfg.Datastore.Spec)
	if err != nil {
		return nil, err
	}
	store := disk.New(stock.Path(), stock.Datastore(), func() (datastore.Batching, error) {
		opened, err := spec.Create(stock.Path())
		if err != nil {
			return nil, err
		}
		return measure.New(datastoreMetrics, opened), nil
	})
	// The hook is added after the repo's own, and so runs before it.
	lc.Append(fx.StopHook(func() error {
		err := store.Close()
		if store.Replaced() {
			// It complains that its datastore is closed, and Kubo's own call then does nothing.
			_ = stock.Close()
		}
		return err
	}))
	return store, nil
}

func (r ownRepo) Datastore() repo.Datastore           { return r.store }
func (r ownRepo) FileManager() *filestore.FileManager { return r.files }

func (r ownRepo) SwarmKey() ([]byte, error) {
	key, err := paste.SwarmKey(settings.SwarmKeyPath(r.Path()))
	if err != nil || key == nil {
		return nil, err
	}
	return paste.SwarmKeyFile(key), nil
}

// forgetPeers drops Kubo's list of the peers that it was once connected to. It would dial them
// as soon as Bootstrap has an entry, and a member finds its network by its credential.
func forgetPeers(r repo.Repo) error {
	ctx, data := context.Background(), r.Datastore()
	has, err := data.Has(ctx, core.TempBootstrapPeersKey)
	if err == nil && has {
		err = data.Delete(ctx, core.TempBootstrapPeersKey)
	}
	if err != nil {
		return fmt.Errorf("cannot forget the peers that this repo had before: %w", err)
	}
	return nil
}
