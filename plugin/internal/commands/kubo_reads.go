package commands

import (
	"crypto/rand"
	"fmt"
	"strings"

	"github.com/ipfs/boxo/bitswap"
	cmds "github.com/ipfs/go-ipfs-cmds"
	kubocommands "github.com/ipfs/kubo/core/commands"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipstone-net/skipstone/anon"
	"github.com/skipstone-net/skipstone/internal/protocol/fetch"
	"github.com/skipstone-net/skipstone/plugin/internal/reads"
)

// This file makes each command a read, and shows what the reads wait for.

// scopeOf returns how much of a DAG a command will read.
func scopeOf(c *cmds.Command, options cmds.OptMap) reads.Scope {
	offset, _ := options["offset"].(int64)
	switch {
	case c == kubocommands.CatCmd && (offset > 0 || options["length"] != nil):
		return reads.Part
	case c == kubocommands.CatCmd, c == kubocommands.GetCmd:
		return reads.Whole
	case c == kubocommands.LsCmd && (options["resolve-type"] == true || options["size"] == true):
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
		if c == kubocommands.RefsCmd {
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
	if ref, ok := value.(*kubocommands.RefWrapper); ok && ref.Err != "" && cause != nil && !strings.Contains(ref.Err, cause.Error()) {
		ref.Err += ": " + cause.Error()
	}
	return e.ResponseEmitter.Emit(value)
}

// reportWants has `bitswap wantlist` and `bitswap stat` show the scheduler's wants, since
// boxo's client has none.
func reportWants() {
	for _, label := range []string{"wantlist", "stat"} {
		c := kubocommands.BitswapCmd.Subcommands[label]
		stock := c.Run
		c.Run = func(req *cmds.Request, res cmds.ResponseEmitter, env cmds.Environment) error {
			d, _ := daemonOf(env)
			other, given := req.Options["peer"].(string)
			id, _ := peer.Decode(other)
			if d != nil && (!given || id == d.Self) {
				res = ownWants{res, d.Fetching.Exchange}
			}
			return stock(req, res, env)
		}
	}
}

type ownWants struct {
	cmds.ResponseEmitter
	exchange *fetch.Exchange
}

func (w ownWants) Emit(value any) error {
	x := w.exchange
	single, _ := value.(cmds.Single)
	switch out := single.Value.(type) {
	case *kubocommands.KeyList:
		out.Keys = append(out.Keys, x.Wantlist()...)
	case *bitswap.Stat:
		out.Wantlist = append(out.Wantlist, x.Wantlist()...)
		// Boxo counts only those that are stored, and blocks that are fetched ahead are not yet.
		duplicates := x.Duplicates()
		out.DupBlksReceived, out.DupDataReceived = duplicates.Blocks, duplicates.Bytes
	}
	return w.ResponseEmitter.Emit(value)
}
