package commands

import (
	"fmt"
	"io"
	"time"

	cmds "github.com/ipfs/go-ipfs-cmds"

	"github.com/skipstone-net/skipstone/anon"
	"github.com/skipstone-net/skipstone/plugin/internal/membership"
)

// shownFor is how long a circuit that was built by hand stays open.
const shownFor = 10 * time.Minute

type verifyOutput struct {
	Valid bool
	Owner place
}

var verifyCommand = daemonCommand(cmds.Command{
	Helptext: cmds.HelpText{
		Tagline: "Fetch and check the proof of which relay owns a key.",
		ShortDescription: `
The owner is the relay at or before the key. Its proof is an nCertSet: its
neighbours' latest signed word on who is beside whom. The command fails, and
says why, unless the proof holds.
`,
	},
	Arguments: []cmds.Argument{cmds.StringArg("key", true, false, "A key in hex.")},
}, func(req *cmds.Request, layers *membership.Layers) (*verifyOutput, error) {
	node, err := layers.Circuits()
	if err != nil {
		return nil, err
	}
	key, err := keyArg(req, layers, 0)
	if err != nil {
		return nil, err
	}
	owner, err := node.Verify(req.Context, key)
	if err != nil {
		return nil, fmt.Errorf("the owner of %s is not proven: %w", key, err)
	}
	return &verifyOutput{true, place(owner)}, nil
}, func(w io.Writer, out *verifyOutput) { fmt.Fprintf(w, "Valid. The owner is %s\n", out.Owner) })

type circuitOutput struct{ Relays []place }

func describe(c *anon.Circuit) (out circuitOutput) {
	for _, r := range c.Relays() {
		out.Relays = append(out.Relays, place(r))
	}
	return out
}

func showCircuit(w io.Writer, out *circuitOutput) {
	for i, r := range out.Relays {
		fmt.Fprintf(w, "%d  %s\n", i+1, r)
	}
}

var circuitCommand = &cmds.Command{
	Helptext: cmds.HelpText{Tagline: "Build and list anonymous circuits."},
	Subcommands: map[string]*cmds.Command{
		"build": daemonCommand(cmds.Command{
			Helptext: cmds.HelpText{Tagline: "Build a circuit, and show its relays, the guard first."},
			Options:  []cmds.Option{cmds.IntOption("hops", "Its length, from 2 to 8. The default is that of the config key Hops, or 3.")},
		}, func(req *cmds.Request, layers *membership.Layers) (*circuitOutput, error) {
			node, err := layers.Circuits()
			if err != nil {
				return nil, err
			}
			hops, given := req.Options["hops"].(int)
			if given && hops == 0 {
				hops = -1 // which is refused, where 0 would be the default
			}
			c, err := node.BuildCircuit(req.Context, hops)
			if err != nil {
				return nil, err
			}
			time.AfterFunc(shownFor, func() { _ = c.Close() })
			return new(describe(c)), nil
		}, showCircuit),

		"ls": streamCommand(cmds.Command{
			Helptext: cmds.HelpText{Tagline: "List this node's open circuits, one result for each."},
		}, func(_ *cmds.Request, res cmds.ResponseEmitter, _ *Daemon, layers *membership.Layers) error {
			node, err := layers.Circuits()
			if err != nil {
				return err
			}
			for _, c := range node.Circuits() {
				if err := res.Emit(new(describe(c))); err != nil {
					return err
				}
			}
			return nil
		}, func(w io.Writer, out *circuitOutput) {
			showCircuit(w, out)
			fmt.Fprintln(w)
		}),
	},
}
