package plugin

import (
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"slices"

	"github.com/ipfs/go-cid"
	ipld "github.com/ipfs/go-ipld-format"
	"github.com/libp2p/go-libp2p/core/peer"
	"golang.org/x/sync/errgroup"

	"github.com/skipstone-net/skipstone/internal/base/atomicfile"
)

// A visitor can work out the CIDs of a site, and look up who provides them. This file keeps a
// hidden publisher from being among those, before it publishes and afterwards.

const (
	untracedVersion = 1
	// So many blocks from the top of a DAG are looked up before it is published, a few at once.
	checkedBlocks = 64
	checksAtOnce  = 8
	// Blocks up to this size, such as the empty folder, are in every repo.
	trivialSize = 8
)

var errTraceable = errors.New("this node is not anonymous, so a visitor could find it as a provider of the content. " +
	"To stay hidden, run `ipfs config " + settingsPath + ".Anonymous true` and restart the daemon before you add the content. " +
	"If visitors may know who publishes it, give --reveal")

// checkUnannounced fails if the network still has records from before the node was anonymous.
func (m *member) checkUnannounced(ctx context.Context, local ipld.NodeGetter, root cid.Cid) error {
	blocks, err := topBlocks(ctx, local, root)
	if err != nil {
		return err
	}
	checks, ctx := errgroup.WithContext(ctx)
	checks.SetLimit(checksAtOnce)
	for _, c := range blocks {
		checks.Go(func() error {
			named := false
			err := inNetwork{m.router}.findProviders(ctx, c, 0, func(p peer.AddrInfo) { named = named || p.ID == m.router.args.Host.ID() })
			if named {
				return fmt.Errorf("this node announced %s before it was anonymous, so a visitor could find it as a provider. "+
					"Publish from another node, or give --reveal if visitors may know who publishes it. "+
					"The record expires within %v, but the members who hold it have seen it", c, m.router.settings.recordLifetime)
			}
			if err = errors.Join(err, ctx.Err()); err != nil {
				return fmt.Errorf("cannot tell whether this node has announced %s: %w", c, err)
			}
			return nil
		})
	}
	return checks.Wait()
}

// topBlocks goes breadth first, so that it meets many files and not all of one.
func topBlocks(ctx context.Context, local ipld.NodeGetter, root cid.Cid) (blocks []cid.Cid, err error) {
	met := []cid.Cid{root}
	for i := 0; i < len(met); i++ {
		node, err := local.Get(ctx, met[i])
		if err != nil {
			return nil, err
		}
		if i == 0 || len(node.RawData()) > trivialSize {
			blocks = append(blocks, met[i])
		}
		for _, link := range node.Links() {
			if len(met) < checkedBlocks && !slices.Contains(met, link.Cid) {
				met = append(met, link.Cid)
			}
		}
	}
	return blocks, nil
}

// untracedFile lists what an anonymous node has published without --reveal. An edition stays
// listed when it is replaced or removed, since its visitors remember it.
type untracedFile struct {
	Version int
	Roots   []cid.Cid
}

func (r *router) untracedPath() string { return filepath.Join(r.repo, name, "untraced.json") }

// editUntraced returns the roots that edit leaves, without those that have left the repo.
func (r *router) editUntraced(edit func([]cid.Cid) []cid.Cid) ([]cid.Cid, error) {
	r.untracedMu.Lock()
	defer r.untracedMu.Unlock()
	file, err := atomicfile.LoadJSON[untracedFile](r.untracedPath(), untracedVersion)
	if err != nil {
		return nil, fmt.Errorf("cannot tell what this node has published anonymously: %w", err)
	}
	roots := slices.DeleteFunc(edit(slices.Clone(file.Roots)), func(root cid.Cid) bool {
		has, err := r.blockstore.Has(r.ctx, root)
		return err == nil && !has
	})
	if slices.Equal(roots, file.Roots) {
		return roots, nil
	}
	return roots, atomicfile.SaveJSON(r.untracedPath(), untracedFile{untracedVersion, roots})
}

func (r *router) markUntraced(root cid.Cid, untraced bool) error {
	_, err := r.editUntraced(func(roots []cid.Cid) []cid.Cid {
		if !untraced {
			return slices.DeleteFunc(roots, root.Equals)
		}
		if slices.Contains(roots, root) {
			return roots
		}
		return append(roots, root)
	})
	return err
}

// rememberServices lists the sites that were published before there was a list.
func (m *member) rememberServices() error {
	for _, s := range m.ports.Services() {
		if m.anonymous && !s.Reveal && s.Root().Defined() {
			if err := m.router.markUntraced(s.Root(), true); err != nil {
				return err
			}
		}
	}
	return nil
}

// checkUntraced keeps a node from starting in the open while it has what it published anonymously.
func (r *router) checkUntraced() error {
	if r.settings.anonymous {
		return nil
	}
	roots, err := r.editUntraced(func(roots []cid.Cid) []cid.Cid { return roots })
	if err != nil || len(roots) == 0 {
		return err
	}
	return fmt.Errorf("this node has published %v anonymously, and would now announce and serve that under its own name. "+
		"Set %s.Anonymous back to true, or take each CID out of the repo with `ipfs pin rm` and `ipfs repo gc`. "+
		"If visitors may know who published it, delete %s", roots, settingsPath, r.untracedPath())
}
