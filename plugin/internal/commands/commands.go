// Package commands has `ipfs skipstone`, and in its kubo files, our changes to Kubo's own commands.
//
// Kubo's tree of commands is global. It is changed only by [Register] and [Attach], before any
// command is served. The one other state is which node is which [Daemon], in a [sync.Map].
package commands

import (
	"fmt"
	"io"
	"strings"

	cmds "github.com/ipfs/go-ipfs-cmds"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/plugin/internal/membership"
)

var rootCommand = &cmds.Command{
	Helptext: cmds.HelpText{
		Tagline: "Join and inspect a Skipstone network.",
		ShortDescription: `
Skipstone routes through ByzSkip, an overlay of certified members that keeps
working when some of them lie. To take part:

  ipfs init --profile skipstone
  ipfs skipstone join INVITATION
  ipfs daemon
`,
	},
	Subcommands: map[string]*cmds.Command{
		"join":      joinCommand,
		"leave":     leaveCommand,
		"status":    statusCommand,
		"sources":   sourcesCommand,
		"table":     tableCommand,
		"lookup":    lookupCommand,
		"range":     rangeCommand,
		"send":      sendCommand,
		"multicast": multicastCommand,
		"listen":    listenCommand,
		"agree":     agreeCommand,
		"agreed":    agreedCommand,
		"verify":    verifyCommand,
		"circuit":   circuitCommand,
		"service":   serviceCommand,
		"forward":   forwardCommand,
		"socks":     socksCommand,
	},
}

// streamCommand completes c as a command that needs the running member, and emits its own results.
func streamCommand[T any](c cmds.Command, run streamFunc, show func(io.Writer, *T)) *cmds.Command {
	c.Run = func(req *cmds.Request, res cmds.ResponseEmitter, env cmds.Environment) error {
		d, layers, err := running(req, env)
		if err != nil {
			return err
		}
		return run(req, res, d, layers)
	}
	return shownAs(c, show)
}

type (
	streamFunc        func(*cmds.Request, cmds.ResponseEmitter, *Daemon, *membership.Layers) error
	resultFunc[T any] func(*cmds.Request, *membership.Layers) (*T, error)
)

// daemonCommand completes c as a command that asks the running member for one result.
func daemonCommand[T any](c cmds.Command, run resultFunc[T], show func(io.Writer, *T)) *cmds.Command {
	return streamCommand(c, func(req *cmds.Request, res cmds.ResponseEmitter, _ *Daemon, layers *membership.Layers) error {
		out, err := run(req, layers)
		if err != nil {
			return err
		}
		return cmds.EmitOnce(res, out)
	}, show)
}

// shownAs completes c as a command whose results show writes as text.
func shownAs[T any](c cmds.Command, show func(io.Writer, *T)) *cmds.Command {
	c.Type = *new(T)
	c.Encoders = cmds.EncoderMap{cmds.Text: cmds.MakeTypedEncoder(func(_ *cmds.Request, w io.Writer, out *T) error {
		var text strings.Builder
		show(&text, out)
		_, err := io.WriteString(w, text.String())
		return err
	})}
	return &c
}

// A place is a member in a command's output.
type place struct {
	Key  cert.Key
	Peer peer.ID
}

func placeOf(c *cert.Certificate) place { return place{c.Key, c.Peer} }

func places(members []*cert.Certificate) []place {
	out := make([]place, len(members))
	for i, m := range members {
		out[i] = placeOf(m)
	}
	return out
}

func (p place) String() string { return fmt.Sprintf("%s  %s", p.Key, p.Peer) }
