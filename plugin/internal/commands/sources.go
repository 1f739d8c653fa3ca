package commands

import (
	"fmt"
	"io"
	"text/tabwriter"

	cmds "github.com/ipfs/go-ipfs-cmds"

	"github.com/skipstone-net/skipstone/internal/protocol/fetch/schedule"
	"github.com/skipstone-net/skipstone/plugin/internal/membership"
)

type sourcesOutput struct{ Sources []schedule.Source }

var sourcesCommand = streamCommand(cmds.Command{
	Helptext: cmds.HelpText{
		Tagline: "Show which peers send blocks, and which withhold them.",
		ShortDescription: `
Lists the peers that this daemon has asked for blocks since it started: how
many each has sent, and how many it has claimed to have and not sent. A block
that comes late is moved from the second count to the first.
`,
	},
}, func(_ *cmds.Request, res cmds.ResponseEmitter, d *Daemon, _ *membership.Layers) error {
	return cmds.EmitOnce(res, &sourcesOutput{append([]schedule.Source{}, d.Fetching.Exchange.Sources()...)})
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
