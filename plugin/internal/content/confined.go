package content

import (
	"context"
	"errors"
	"io"
	"net/http"
	"path/filepath"
	"sync"

	"github.com/ipfs/boxo/files"
	"github.com/ipfs/boxo/gateway"
	"github.com/ipfs/boxo/path"
	"github.com/ipfs/go-cid"
	ipld "github.com/ipfs/go-ipld-format"

	"github.com/skipstone-net/skipstone/plugin/internal/denylist"
)

// confined keeps each request within one DAG. Cleaning its path is not enough: a rule in the
// DAG's _redirects can lead anywhere.
type confined struct {
	gateway.IPFSBackend
	denied denylist.List
}

// reachedKey holds a *sync.Map of the CIDs that a request has come to from its root.
type reachedKey struct{}

func confine(ctx context.Context, root cid.Cid) context.Context {
	reached := new(sync.Map)
	reached.Store(root, true)
	return context.WithValue(ctx, reachedKey{}, reached)
}

func within[T any](
	ctx context.Context, p path.ImmutablePath, get func() (gateway.ContentPathMetadata, T, error),
) (md gateway.ContentPathMetadata, result T, err error) {
	reached := ctx.Value(reachedKey{}).(*sync.Map)
	if _, ok := reached.Load(p.RootCid()); !ok {
		return md, result, ipld.ErrNotFound{Cid: p.RootCid()}
	}
	md, result, err = get()
	if err == nil {
		reached.Store(md.LastSegment.RootCid(), true)
	}
	return md, result, err
}

func (c confined) Get(
	ctx context.Context, p path.ImmutablePath, ranges ...gateway.ByteRange,
) (gateway.ContentPathMetadata, *gateway.GetResponse, error) {
	return within(ctx, p, func() (gateway.ContentPathMetadata, *gateway.GetResponse, error) {
		return c.IPFSBackend.Get(ctx, p, ranges...)
	})
}

// GetAll is for tar, whose entries would have the node's time.
func (confined) GetAll(context.Context, path.ImmutablePath) (gateway.ContentPathMetadata, files.Node, error) {
	err := gateway.NewErrorStatusCode(errors.New("tar is not served: ask for car"), http.StatusNotAcceptable)
	return gateway.ContentPathMetadata{}, nil, err
}

func (c confined) GetBlock(ctx context.Context, p path.ImmutablePath) (gateway.ContentPathMetadata, files.File, error) {
	return within(ctx, p, func() (gateway.ContentPathMetadata, files.File, error) { return c.IPFSBackend.GetBlock(ctx, p) })
}

func (c confined) Head(ctx context.Context, p path.ImmutablePath) (gateway.ContentPathMetadata, *gateway.HeadResponse, error) {
	return within(ctx, p, func() (gateway.ContentPathMetadata, *gateway.HeadResponse, error) { return c.IPFSBackend.Head(ctx, p) })
}

func (c confined) GetCAR(
	ctx context.Context, p path.ImmutablePath, params gateway.CarParams,
) (gateway.ContentPathMetadata, io.ReadCloser, error) {
	return within(ctx, p, func() (gateway.ContentPathMetadata, io.ReadCloser, error) {
		if params.Scope == gateway.DagScopeAll {
			if err := c.checkBelow(ctx, p); err != nil {
				return gateway.ContentPathMetadata{}, nil, err
			}
		}
		return c.IPFSBackend.GetCAR(ctx, p, params)
	})
}

// checkBelow applies rules for paths to all that is in a folder, since a CAR goes by blocks.
func (c confined) checkBelow(ctx context.Context, folder path.ImmutablePath) error {
	if c.denied.Empty() {
		return nil
	}
	_, root, err := c.IPFSBackend.GetAll(ctx, folder)
	if err != nil {
		return nil //nolint:nilerr // what is not UnixFS has no entries, and the CAR meets any other fault too
	}
	return files.Walk(root, func(name string, entry files.Node) error {
		if _, isFile := entry.(files.File); isFile {
			defer entry.Close()
		}
		below, err := path.Join(folder, filepath.ToSlash(name))
		if err != nil {
			return err
		}
		return c.denied.CheckPath(below)
	})
}

func (c confined) ResolvePath(ctx context.Context, p path.ImmutablePath) (gateway.ContentPathMetadata, error) {
	md, _, err := within(ctx, p, func() (gateway.ContentPathMetadata, struct{}, error) {
		md, err := c.IPFSBackend.ResolvePath(ctx, p)
		return md, struct{}{}, err
	})
	return md, err
}
