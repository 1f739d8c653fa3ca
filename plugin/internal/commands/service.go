package commands

import (
	"fmt"
	"io"

	cmds "github.com/ipfs/go-ipfs-cmds"

	"github.com/skipstone-net/skipstone/plugin/internal/membership"
	"github.com/skipstone-net/skipstone/plugin/internal/ports"
)

var nameArgument = cmds.StringArg("name", true, false, "The service's name, such as clinic, or one port of it, such as clinic:443.")

var targetArgument = cmds.StringArg("target", true, false, "Where to send its connections, as HOST:PORT.")

var revealOption = cmds.BoolOption("reveal", "Let visitors know this member, and hide only them.")

// portsCommand is daemonCommand for the commands of hidden services.
func portsCommand[T any](c cmds.Command, run resultFunc[T], show func(io.Writer, *T)) *cmds.Command {
	return daemonCommand(c, func(req *cmds.Request, layers *membership.Layers) (*T, error) {
		if _, err := layers.Circuits(); err != nil {
			return nil, err
		}
		return run(req, layers)
	}, show)
}

type servicesOutput struct{ Services []ports.Status }

type nameOutput struct {
	Name string
	Port uint16 `json:",omitempty"`
}

func showOffered(w io.Writer, s *ports.Status) {
	if s.Online {
		fmt.Fprintf(w, "%s is online, and leads to %s.\n", s.Service, s.Target)
	} else {
		fmt.Fprintf(w, "%s is added, and leads to %s. Visitors cannot reach it yet: %s.\n", s.Service, s.Target, s.Problem)
	}
}

var serviceCommand = &cmds.Command{
	Helptext: cmds.HelpText{Tagline: "Offer content and local ports as hidden services."},
	Subcommands: map[string]*cmds.Command{
		"add": portsCommand(cmds.Command{
			Helptext: cmds.HelpText{
				Tagline: "Offer a local TCP port under a name.",
				ShortDescription: `
Members reach it as NAME.skip, and neither side learns where the other is. The
name goes to the first who asks. The service comes back when the daemon restarts.

Add NAME:PORT once for each port that visitors may ask for. NAME alone takes
every port that has no entry of its own.
`,
			},
			Arguments: []cmds.Argument{nameArgument, targetArgument},
			Options:   []cmds.Option{revealOption},
		}, func(req *cmds.Request, layers *membership.Layers) (*ports.Status, error) {
			reveal, _ := req.Options["reveal"].(bool)
			s, err := layers.Ports.Add(req.Context, req.Arguments[0], req.Arguments[1], reveal)
			return &s, err
		}, showOffered),

		"publish": publishCommand,

		"ls": portsCommand(cmds.Command{
			Helptext: cmds.HelpText{Tagline: "List this node's services, and say why if visitors cannot reach one."},
		}, func(req *cmds.Request, layers *membership.Layers) (*servicesOutput, error) {
			return &servicesOutput{layers.Ports.List(req.Context)}, nil
		}, func(w io.Writer, out *servicesOutput) {
			for _, s := range out.Services {
				state := "online"
				if !s.Online {
					state = "offline: " + s.Problem
				}
				if s.Reveal {
					state = "revealed, " + state
				}
				fmt.Fprintf(w, "%s  %s  %s\n", s.Service, s.Target, state)
			}
		}),

		"rm": portsCommand(cmds.Command{
			Helptext: cmds.HelpText{
				Tagline: "Stop offering a service.",
				ShortDescription: `
NAME alone removes all its ports. Its owner key stays in the repo, so this node
can add the name again until it lapses. What it has published stays pinned.
`,
			},
			Arguments: []cmds.Argument{nameArgument},
		}, func(req *cmds.Request, layers *membership.Layers) (*nameOutput, error) {
			s, err := layers.Ports.Remove(req.Arguments[0])
			return &nameOutput{s.Name, s.Port}, err
		}, func(w io.Writer, out *nameOutput) {
			fmt.Fprintf(w, "%s is offline.\n", ports.Service{Name: out.Name, Port: out.Port})
		}),

		"forget": portsCommand(cmds.Command{
			Helptext:  cmds.HelpText{Tagline: "Forget the owner key that another's service first showed, and trust the next."},
			Arguments: []cmds.Argument{nameArgument},
		}, func(req *cmds.Request, layers *membership.Layers) (*nameOutput, error) {
			return &nameOutput{Name: req.Arguments[0]}, layers.Anon.Forget(req.Arguments[0])
		}, func(w io.Writer, _ *nameOutput) { fmt.Fprintln(w, "Forgotten.") }),
	},
}

type listeningOutput struct{ Address string }

func showListening(w io.Writer, out *listeningOutput) {
	fmt.Fprintf(w, "Listening on %s.\n", out.Address)
}

var addressArgument = cmds.StringArg("address", true, false, "Where to listen, as HOST:PORT. A port alone is on loopback.")

var forwardCommand = portsCommand(cmds.Command{
	Helptext: cmds.HelpText{
		Tagline:          "Open a local port that leads to one hidden service.",
		ShortDescription: "Returns once the service has been reached. The port stays open until the daemon stops.",
	},
	Arguments: []cmds.Argument{nameArgument, addressArgument},
}, func(req *cmds.Request, layers *membership.Layers) (*listeningOutput, error) {
	address, err := layers.Ports.Forward(req.Context, req.Arguments[0], req.Arguments[1])
	return &listeningOutput{address}, err
}, showListening)

var socksCommand = portsCommand(cmds.Command{
	Helptext: cmds.HelpText{
		Tagline: "Open a SOCKS5 proxy to hidden services.",
		ShortDescription: `
It takes NAME.skip, and refuses every other host without resolving it. Have the
client pass names on, as 'curl --socks5-hostname' does. It takes any user and
password, or none, and services cannot link the connections of different ones.
It stays open until the daemon stops.
`,
	},
	Arguments: []cmds.Argument{addressArgument},
}, func(req *cmds.Request, layers *membership.Layers) (*listeningOutput, error) {
	address, err := layers.Ports.SOCKS(req.Arguments[0])
	return &listeningOutput{address}, err
}, showListening)
