package commands

import (
	"context"
	"errors"
	"fmt"
	"io"
	"strings"

	"github.com/ipfs/boxo/path"
	"github.com/ipfs/go-cid"
	cmds "github.com/ipfs/go-ipfs-cmds"
	ipld "github.com/ipfs/go-ipld-format"
	"github.com/ipfs/kubo/core/commands/cmdenv"
	"github.com/ipfs/kubo/core/commands/cmdutils"
	coreiface "github.com/ipfs/kubo/core/coreiface"
	"github.com/ipfs/kubo/core/coreiface/options"

	"github.com/skipstone-net/skipstone/plugin/internal/ports"
)

type publishOutput struct {
	ports.Status
	// Announced is whether the node also offers what it has under its own peer ID.
	Announced bool
}

var publishCommand = shownAs(cmds.Command{
	Helptext: cmds.HelpText{
		Tagline: "Serve one file or folder of this repo at http://NAME.skip/.",
		ShortDescription: `
Visitors get that DAG, from local blocks, and nothing else of the node. It is
pinned, and comes back when the daemon restarts. Publish the name again to
replace it.

Only an anonymous node stays hidden: any other announces the same CID. It
therefore publishes only with --reveal, and so does an anonymous node that had
any of the content before it was anonymous.
`,
	},
	Arguments: []cmds.Argument{nameArgument, cmds.StringArg("cid", true, false, "What to serve. All of it must be in the repo.")},
	Options:   []cmds.Option{revealOption},
	Run: func(req *cmds.Request, res cmds.ResponseEmitter, env cmds.Environment) error {
		d, layers, err := running(req, env)
		if err != nil {
			return err
		}
		if _, err := layers.Circuits(); err != nil {
			return err
		}
		reveal, _ := req.Options["reveal"].(bool)
		if !reveal && !layers.Anonymous() {
			return errTraceable
		}
		api, err := cmdenv.GetApi(env, req)
		if err != nil {
			return err
		}
		local, err := api.WithOptions(options.Api.Offline(true))
		if err != nil {
			return err
		}
		blocks, err := wholeDAG(req.Context, local, req.Arguments[1])
		if err != nil {
			return err
		}
		root := blocks[0]
		if !reveal {
			if err := keepUntraced(req.Context, d, blocks); err != nil {
				return err
			}
		}
		keep := func() error { return keepPinned(req.Context, local, root) }
		status, err := layers.Ports.Publish(req.Context, req.Arguments[0], root, reveal, keep)
		if err != nil {
			return err
		}
		return cmds.EmitOnce(res, &publishOutput{status, !layers.Anonymous()})
	},
}, func(w io.Writer, out *publishOutput) { showOffered(w, &out.Status) })

// wholeDAG returns the blocks of what a CID or path names, the root first, if all are there.
func wholeDAG(ctx context.Context, local coreiface.CoreAPI, text string) ([]cid.Cid, error) {
	p, err := cmdutils.PathOrCidPath(strings.TrimSpace(text))
	if err != nil || p.Mutable() {
		return nil, errors.Join(fmt.Errorf("%.100q is not a CID, or a path under /ipfs/", text), err)
	}
	var blocks []cid.Cid
	node, err := local.ResolveNode(ctx, p)
	if err == nil {
		blocks, err = blocksOf(ctx, local.Dag(), node.Cid())
	}
	if err != nil {
		return nil, fmt.Errorf("not all of %s is in this repo: `ipfs add` or `ipfs pin add` it first: %w", p, err)
	}
	return blocks, nil
}

// blocksOf goes breadth first, so that the first are of many files and not all of one.
func blocksOf(ctx context.Context, local ipld.NodeGetter, root cid.Cid) ([]cid.Cid, error) {
	blocks, met := []cid.Cid{root}, cid.NewSet()
	for i := 0; i < len(blocks); i++ {
		node, err := local.Get(ctx, blocks[i])
		if err != nil {
			return nil, err
		}
		for _, link := range node.Links() {
			if met.Visit(link.Cid) {
				blocks = append(blocks, link.Cid)
			}
		}
	}
	return blocks, nil
}

// keepPinned leaves a pin that is there alone, with its name.
func keepPinned(ctx context.Context, local coreiface.CoreAPI, root cid.Cid) error {
	_, pinned, err := local.Pin().IsPinned(ctx, path.FromCid(root), options.Pin.IsPinned.Recursive())
	if err != nil || pinned {
		return err
	}
	return local.Pin().Add(ctx, path.FromCid(root))
}
