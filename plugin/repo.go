package plugin

import (
	"context"
	"fmt"

	"github.com/ipfs/go-datastore"
	measure "github.com/ipfs/go-ds-measure"
	"github.com/ipfs/kubo/core"
	"github.com/ipfs/kubo/repo"
	"github.com/ipfs/kubo/repo/fsrepo"
	"go.uber.org/fx"

	"github.com/skipstone-net/skipstone/internal/base/paste"
	"github.com/skipstone-net/skipstone/plugin/internal/disk"
	"github.com/skipstone-net/skipstone/plugin/internal/settings"
)

// datastoreMetrics is the prefix under which Kubo measures a repo's datastore.
const datastoreMetrics = "ipfs.fsrepo.datastore"

// A recoveringRepo outlasts a full disk, and takes a swarm key as an editor has saved it.
type recoveringRepo struct {
	repo.Repo
	store *disk.Store
}

// recovering is for fx to decorate the repo with, so that all of Kubo gets the datastore from it.
func recovering(lc fx.Lifecycle, stock repo.Repo) (repo.Repo, error) {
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
	return recoveringRepo{stock, store}, nil
}

func (r recoveringRepo) Datastore() repo.Datastore { return r.store }

func (r recoveringRepo) SwarmKey() ([]byte, error) {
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
