package commands

import (
	"fmt"
	"io"
	"slices"

	cmds "github.com/ipfs/go-ipfs-cmds"

	"github.com/skipstone-net/skipstone/byzskip/multipath"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/plugin/internal/membership"
)

type agreeOutput struct {
	place
	Fingerprint string
}

var agreeCommand = daemonCommand(cmds.Command{
	Helptext: cmds.HelpText{
		Tagline: "Agree on a key with a member, over many paths.",
		ShortDescription: `
Trusts the paths to the member's key, and not the authority's signature, so it
exposes an impostor whom the authority has certified for that key. Prints the
key's fingerprint, which 'ipfs skipstone agreed' shows at the other member.
`,
	},
	Arguments: []cmds.Argument{cmds.StringArg("key", true, false, "The member's key.")},
	Options: []cmds.Option{
		textOption,
		cmds.IntOption("shares", "How many paths to use each way.").WithDefault(10),
		cmds.IntOption("threshold", "How many of them must arrive. The default is all."),
	},
}, func(req *cmds.Request, layers *membership.Layers) (*agreeOutput, error) {
	key, err := keyArg(req, layers, 0)
	if err != nil {
		return nil, err
	}
	result, err := layers.Overlay.Lookup(req.Context, key)
	if err != nil {
		return nil, err
	}
	i := slices.IndexFunc(result.Owners, func(c *cert.Certificate) bool { return c.Key == key })
	if i < 0 {
		return nil, fmt.Errorf("no running member has the key %s: `ipfs skipstone lookup` shows the members around it", key)
	}
	var terms multipath.Terms
	terms.Shares, _ = req.Options["shares"].(int)
	terms.Threshold, _ = req.Options["threshold"].(int)
	agreement, err := layers.Multipath.Agree(req.Context, result.Owners[i], terms)
	if err != nil {
		return nil, err
	}
	return &agreeOutput{placeOf(agreement.With), agreement.Fingerprint()}, nil
}, func(w io.Writer, out *agreeOutput) { fmt.Fprintln(w, out.Fingerprint) })

type agreedOutput struct{ Agreements []agreeOutput }

var agreedCommand = daemonCommand(cmds.Command{
	Helptext: cmds.HelpText{Tagline: "List the latest keys that other members have agreed with this one."},
}, func(_ *cmds.Request, layers *membership.Layers) (*agreedOutput, error) {
	out := &agreedOutput{[]agreeOutput{}}
	for _, a := range layers.Agreements() {
		out.Agreements = append(out.Agreements, agreeOutput{placeOf(a.With), a.Fingerprint})
	}
	return out, nil
}, func(w io.Writer, out *agreedOutput) {
	for _, a := range out.Agreements {
		fmt.Fprintf(w, "%s  %s\n", a.place, a.Fingerprint)
	}
})
