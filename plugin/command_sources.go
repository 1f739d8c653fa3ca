package plugin

import (
	"fmt"
	"io"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/ipfs/boxo/bitswap"
	cmds "github.com/ipfs/go-ipfs-cmds"
	"github.com/ipfs/kubo/core/commands"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipstone-net/skipstone/internal/protocol/fetch/schedule"
)

// This file shows what the node wants, and what its peers do about that.

type sourcesOutput struct{ Sources []schedule.Source }

var sourcesCommand = daemonCommand(cmds.Command{
	Helptext: cmds.HelpText{
		Tagline: "Show which peers send blocks, and which withhold them.",
		ShortDescription: `
Lists the peers that this daemon has asked for blocks since it started: how
many each has sent, and how many it has claimed to have and not sent. A block
that comes late is moved from the second count to the first.
`,
	},
}, func(_ *cmds.Request, m *member) (*sourcesOutput, error) {
	return &sourcesOutput{append([]schedule.Source{}, m.router.exchange.Sources()...)}, nil
}, showSources)

func showSources(w io.Writer, out *sourcesOutput) {
	if len(out.Sources) == 0 {
		fmt.Fprintln(w, "No peer has sent or withheld a block since this daemon started.")
		return
	}
	table := tabwriter.NewWriter(w, 0, 0, 2, ' ', 0)
	fmt.Fprintln(table, "PEER\tDELIVERED\tWITHHELD")
	for _, s := range out.Sources {
		fmt.Fprintf(table, "%s\t%d\t%d\n", s.Peer, s.Delivered, s.Withheld)
	}
	_ = table.Flush() // into memory
}

// fetchProblems returns those of the status that are about blocks.
func (r *router) fetchProblems() (problems []string) {
	if holdups := r.exchange.Holdups(); len(holdups) > 0 {
		first := holdups[0]
		problems = append(problems, fmt.Sprintf("a read has waited %v for block %s, which is withheld by peers that claim it and do not send it (%s): "+
			"it goes on once a member that has the block is running; `ipfs skipstone sources` has their record",
			time.Since(first.Since).Round(time.Second), first.Cid, someOf(first.Peers)))
	}
	if rotten := r.sound.Rotten(); len(rotten) > 0 {
		problems = append(problems, fmt.Sprintf("blocks in the repo are rotten, as they do not match their hash, and are not served (%s): "+
			"for each, %s; check the disk, and find any others with `ipfs repo verify`", someOf(rotten), rotRemedy))
	}
	return problems
}

// someOf names the first few of a list.
func someOf[T fmt.Stringer](all []T) string {
	const shown = 3
	var names []string
	for _, one := range all[:min(shown, len(all))] {
		names = append(names, one.String())
	}
	if len(all) > shown {
		return fmt.Sprintf("%s and %d more", strings.Join(names, ", "), len(all)-shown)
	}
	return strings.Join(names, ", ")
}

// reportWants has `bitswap wantlist` and `bitswap stat` show the scheduler's wants, since
// boxo's client has none.
func reportWants() {
	for _, label := range []string{"wantlist", "stat"} {
		c := commands.BitswapCmd.Subcommands[label]
		stock := c.Run
		c.Run = func(req *cmds.Request, res cmds.ResponseEmitter, env cmds.Environment) error {
			r, _ := activeRouter(env)
			other, given := req.Options["peer"].(string)
			if id, _ := peer.Decode(other); r != nil && (!given || id == r.args.Host.ID()) {
				res = ownWants{res, r}
			}
			return stock(req, res, env)
		}
	}
}

type ownWants struct {
	cmds.ResponseEmitter
	router *router
}

func (w ownWants) Emit(value any) error {
	x := w.router.exchange
	single, _ := value.(cmds.Single)
	switch out := single.Value.(type) {
	case *commands.KeyList:
		out.Keys = append(out.Keys, x.Wantlist()...)
	case *bitswap.Stat:
		out.Wantlist = append(out.Wantlist, x.Wantlist()...)
		// Boxo counts only those that are stored, and blocks that are fetched ahead are not yet.
		duplicates := x.Duplicates()
		out.DupBlksReceived, out.DupDataReceived = duplicates.Blocks, duplicates.Bytes
	}
	return w.ResponseEmitter.Emit(value)
}
