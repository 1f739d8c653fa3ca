package plugin

import (
	"context"
	"crypto/rand"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/ipfs/boxo/blockstore"
	blockformat "github.com/ipfs/go-block-format"
	"github.com/ipfs/go-cid"
	cmds "github.com/ipfs/go-ipfs-cmds"
	"github.com/ipfs/kubo/core/commands"

	"github.com/skipstone-net/skipstone/anon"
	"github.com/skipstone-net/skipstone/internal/protocol/fetch"
	"github.com/skipstone-net/skipstone/plugin/internal/announce"
	"github.com/skipstone-net/skipstone/plugin/internal/integrity"
	"github.com/skipstone-net/skipstone/plugin/internal/reads"
	"github.com/skipstone-net/skipstone/plugin/internal/unlisted"
)

// This file makes each command a read, and says when one should stop waiting.

const (
	// isolationGrace is how long a fetch goes on without a block while no member can be
	// reached. A Peering partner may have it.
	isolationGrace = 8 * time.Second
	// publicGrace leaves the public routers their time.
	publicGrace = 30 * time.Second
	// rotGrace is how long a reader waits for a good copy of a rotten block.
	rotGrace = 10 * time.Second
)

func newFetcher(in online, x *fetch.Exchange, blocks blockstore.GCBlockstore, set *unlisted.Set) *reads.Fetcher {
	r := in.Router.(*router)
	config := reads.Config{Store: r.sound.Hide(blocks, nil), Source: x, Ahead: r.settings.FetchAhead, Hopeless: r.hopeless}
	if r.settings.Anonymous {
		config.Source = anonymousExchange{router: r}
	} else if set.Used() {
		config.Source = listedExchange{x, set}
	}
	r.reads = reads.New(config)
	return r.reads
}

// hopeless is [reads.Config.Hopeless].
func (r *router) hopeless(lacking []cid.Cid, waited time.Duration) error {
	if i := slices.IndexFunc(lacking, r.sound.IsRotten); i >= 0 && waited >= rotGrace {
		return fmt.Errorf("%w, and no peer has sent a good copy: %s", integrity.RotError{Cid: lacking[i]}, rotRemedy)
	}
	m := r.running()
	if m == nil {
		return nil
	}
	grace := isolationGrace
	if r.publicRouters() != nil {
		grace = publicGrace
	}
	// Connected peers might still serve a former member, and fetches would then work or hang by luck.
	if waited >= grace || m.lapsed() {
		return r.outage(m)
	}
	return nil
}

// A copyingStore tells the queue which blocks are stored only because they have been read.
type copyingStore struct {
	blockstore.Blockstore
	fetcher *reads.Fetcher
	queue   *announce.Queue
}

func (s copyingStore) Put(ctx context.Context, block blockformat.Block) error {
	if !s.fetcher.Follows(ctx) {
		return s.Blockstore.Put(ctx, block)
	}
	return s.queue.StoreCopy(block.Cid().Hash(), func() error { return s.Blockstore.Put(ctx, block) })
}

// scopeOf returns how much of a DAG a command will read.
func scopeOf(c *cmds.Command, options cmds.OptMap) reads.Scope {
	offset, _ := options["offset"].(int64)
	switch {
	case c == commands.CatCmd && (offset > 0 || options["length"] != nil):
		return reads.Part
	case c == commands.CatCmd, c == commands.GetCmd:
		return reads.Whole
	case c == commands.LsCmd && (options["resolve-type"] == true || options["size"] == true):
		return reads.Listing
	}
	return reads.Unknown
}

// runAsRead makes each run of a command a read, with circuits of its own, and adds what was
// blamed to its error. A command for which finding nothing is no error fails with that.
func runAsRead(label string, c *cmds.Command) {
	stock := c.Run
	c.Run = func(req *cmds.Request, res cmds.ResponseEmitter, env cmds.Environment) error {
		ctx, read := reads.Begin(anon.Isolate(req.Context, "command "+rand.Text()), scopeOf(c, req.Options))
		own := *req // the server reads the request meanwhile
		own.Context = ctx
		if c == commands.RefsCmd {
			res = explainedRefs{res, read}
		}
		err := stock(&own, res, env)
		switch cause := read.Cause(); {
		case cause == nil:
		case err == nil && label == "findprovs":
			return cause
		case err != nil && !strings.Contains(err.Error(), cause.Error()):
			return fmt.Errorf("%w: %w", err, cause)
		}
		return err
	}
}

// explainedRefs is for `refs`, which emits its errors as results.
type explainedRefs struct {
	cmds.ResponseEmitter
	read *reads.Read
}

func (e explainedRefs) Emit(value any) error {
	cause := e.read.Cause()
	if ref, ok := value.(*commands.RefWrapper); ok && ref.Err != "" && cause != nil && !strings.Contains(ref.Err, cause.Error()) {
		ref.Err += ": " + cause.Error()
	}
	return e.ResponseEmitter.Emit(value)
}
