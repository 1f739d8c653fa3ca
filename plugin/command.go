package plugin

import (
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"

	cmds "github.com/ipfs/go-ipfs-cmds"
	"github.com/ipfs/kubo/core/commands/cmdenv"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipstone-net/skipstone/authority/cert"
	"github.com/skipstone-net/skipstone/plugin/internal/settings"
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

var (
	errNoProfile = errors.New("this repo is not set up for Skipstone: run `ipfs config profile apply skipstone`")
	errNoDaemon  = errors.New("this command needs a running daemon: start `ipfs daemon`, without --offline")
)

// activeRouter returns nil unless the command runs in a daemon that routes through us.
func activeRouter(env cmds.Environment) (*router, error) {
	node, err := cmdenv.GetNode(env)
	if err != nil {
		return nil, err
	}
	r, _ := node.DHTClient.(*router)
	return r, nil
}

// running returns the daemon's member, or says which step towards one is missing.
func running(req *cmds.Request, env cmds.Environment) (*member, error) {
	r, err := activeRouter(env)
	if err != nil {
		return nil, err
	} else if r != nil {
		return r.wait(req.Context)
	}
	repo, err := cmdenv.GetConfigRoot(env)
	if err != nil {
		return nil, err
	}
	if cfg, err := settings.ReadConfig(repo); err != nil {
		return nil, err
	} else if !settings.Enabled(cfg) {
		return nil, errNoProfile
	}
	if _, err := loadCredential(repo); err != nil {
		return nil, err
	}
	return nil, errNoDaemon
}

// daemonCommand completes c as a command that asks the running member for one
// result, which it shows as text or encodes.
func daemonCommand[T any](c cmds.Command, run func(*cmds.Request, *member) (*T, error), show func(io.Writer, *T)) *cmds.Command {
	c.Run = func(req *cmds.Request, res cmds.ResponseEmitter, env cmds.Environment) error {
		m, err := running(req, env)
		if err != nil {
			return err
		}
		out, err := run(req, m)
		if err != nil {
			return err
		}
		return cmds.EmitOnce(res, out)
	}
	return shownAs(c, show)
}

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

func places(members []*cert.Certificate) []place {
	out := make([]place, len(members))
	for i, m := range members {
		out[i] = place{m.Key, m.Peer}
	}
	return out
}

func (p place) String() string { return fmt.Sprintf("%s  %s", p.Key, p.Peer) }

// eachCommand visits those under c that a daemon runs.
func eachCommand(c *cmds.Command, seen map[*cmds.Command]bool, visit func(label string, c *cmds.Command)) {
	for label, sub := range c.Subcommands {
		if !seen[sub] {
			seen[sub] = true
			if eachCommand(sub, seen, visit); sub.Run != nil && !sub.NoRemote {
				visit(label, sub)
			}
		}
	}
}

// explainKademliaCommands has the commands that need Kademlia say what to use in
// their place.
func explainKademliaCommands(root *cmds.Command) {
	for path, instead := range map[string]string{
		"stats dht":     "use `ipfs skipstone table` or `ipfs skipstone status`",
		"dht query":     "use `ipfs skipstone lookup`",
		"version check": "`ipfs id PEER` shows a peer's version",
		"provide stat":  "leave its flags out, and see the backlog in `ipfs skipstone status`",
	} {
		c, err := root.Get(strings.Fields(path))
		if err != nil {
			continue
		}
		stock := c.Run
		c.Run = func(req *cmds.Request, res cmds.ResponseEmitter, env cmds.Environment) error {
			flagged := slices.ContainsFunc(c.Options, func(o cmds.Option) bool { return req.Options[o.Name()] == true })
			if r, _ := activeRouter(env); r != nil && (flagged || path != "provide stat") {
				return fmt.Errorf("`ipfs %s` needs Kademlia, and this node routes through Skipstone: %s", path, instead)
			}
			return stock(req, res, env)
		}
	}
}

// checkFirst has a command fail with check's error, and run only if there is none.
func checkFirst(c *cmds.Command, check func(*cmds.Request, cmds.Environment) error) {
	stock := c.Run
	c.Run = func(req *cmds.Request, res cmds.ResponseEmitter, env cmds.Environment) error {
		if err := check(req, env); err != nil {
			return err
		}
		return stock(req, res, env)
	}
}
