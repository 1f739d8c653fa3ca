package plugin

import (
	"path/filepath"
	"slices"

	"github.com/ipfs/go-datastore"
	measure "github.com/ipfs/go-ds-measure"
	"github.com/ipfs/kubo/repo"
	"github.com/ipfs/kubo/repo/fsrepo"
	"go.uber.org/fx"

	"github.com/skipstone-net/skipstone/internal/base/paste"
	"github.com/skipstone-net/skipstone/plugin/internal/disk"
	"github.com/skipstone-net/skipstone/plugin/internal/settings"
)

// datastoreMetrics is the prefix under which Kubo measures a repo's datastore.
const datastoreMetrics = "ipfs.fsrepo.datastore"

// A sturdyRepo outlasts a full disk, and takes a swarm key as an editor has saved it.
type sturdyRepo struct {
	repo.Repo
	store *disk.Store
}

// sturdy is for fx to decorate the repo with, so that all of Kubo gets the datastore from it.
func sturdy(lc fx.Lifecycle, stock repo.Repo) (repo.Repo, error) {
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
	return sturdyRepo{stock, store}, nil
}

func (r sturdyRepo) Datastore() repo.Datastore { return r.store }

func (r sturdyRepo) SwarmKey() ([]byte, error) {
	key, err := paste.SwarmKey(settings.SwarmKeyPath(r.Path()))
	if err != nil || key == nil {
		return nil, err
	}
	return paste.SwarmKeyFile(key), nil
}

// reportDisk puts a full disk first in a status, as it may be the cause of all else.
func (r *router) reportDisk(out *statusOutput) {
	var err error
	if store, ok := r.args.Datastore.(*disk.Store); ok {
		err = store.Failure()
	}
	if err == nil {
		err = disk.Check(filepath.Join(r.repo, settings.Name))
	}
	if err != nil {
		out.Ready = false
		out.Problems = slices.Insert(out.Problems, 0, err.Error())
	}
}
