package commands

import (
	"errors"
	"fmt"
	"io"
	"strings"

	cmds "github.com/ipfs/go-ipfs-cmds"
	serialize "github.com/ipfs/kubo/config/serialize"
	"github.com/ipfs/kubo/core/commands/cmdenv"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/plugin/internal/membership"
)

type joinOutput struct {
	Network peer.ID
	Peer    peer.ID
	Key     cert.Key
	Client  bool
	Private bool
	// Running says that a running daemon has taken the membership over.
	Running bool
	// Warnings say what in the config keeps the daemon from the network, and what has been found damaged.
	Warnings []string `json:",omitempty"`
}

var joinCommand = shownAs(cmds.Command{
	Helptext: cmds.HelpText{
		Tagline: "Join a network with an invitation.",
		ShortDescription: `
Asks the network's authority for a certificate, and keeps it in the repo. Give the
invitation, a text that has it, such as an e-mail, or the name of a file that
does. A file, or '-' for standard input, keeps it out of your shell's history.
Joining again is harmless, and gives the same key; a client with a member's
invitation becomes a member. A running daemon follows at once. In a locked
network, the command fails until the stewards have approved: then run it again.
`,
	},
	// Variadic, for an invitation that was pasted with spaces in it.
	Arguments: []cmds.Argument{cmds.StringArg("invitation", true, true, "The invitation, a file that holds it, or - for standard input.")},
	NoRemote:  true,
	Run: func(req *cmds.Request, res cmds.ResponseEmitter, env cmds.Environment) error {
		repo, err := cmdenv.GetConfigRoot(env)
		if err != nil {
			return err
		}
		cfg, err := profiledConfig(repo)
		if errors.Is(err, serialize.ErrNotInitialized) {
			return fmt.Errorf("there is no repo in %s: run `ipfs init --profile skipstone`", repo)
		} else if err != nil {
			return err
		}
		joined, err := membership.Join(req.Context, repo, cfg, strings.Join(req.Arguments, " "))
		if err != nil {
			return err
		}
		c := joined.Credential.Certificate
		return cmds.EmitOnce(res, &joinOutput{
			Network: c.Network, Peer: c.Peer, Key: c.Key, Client: c.Client,
			Private: joined.Credential.Policy.Private(), Running: joined.Running, Warnings: joined.Warnings,
		})
	},
}, func(w io.Writer, out *joinOutput) {
	role := "with key " + out.Key.String()
	if out.Client {
		role = "as a client"
	}
	next := "Now start, or restart, `ipfs daemon`."
	if out.Running {
		next = "The running daemon has taken this over, and needs no restart."
	}
	if out.Private {
		next = "It is private: this node will serve and ask only its members and clients.\n" + next
	}
	fmt.Fprintf(w, "Joined network %s %s.\n%s\n", out.Network, role, next)
	for _, warning := range out.Warnings {
		fmt.Fprintf(w, "Warning: %s.\n", warning)
	}
})

type leaveOutput struct {
	// Stranded counts the records that no new owner took.
	Stranded int
}

var leaveCommand = daemonCommand(cmds.Command{
	Helptext: cmds.HelpText{
		Tagline: "Hand this node's records over and give up its place.",
		ShortDescription: `
Leaves the network for good: coming back takes a new invitation. To be away for
a while, just stop the daemon. Blocks and pins stay in the repo.
`,
	},
}, func(req *cmds.Request, layers *membership.Layers) (*leaveOutput, error) {
	stranded, err := layers.Leave(req.Context)
	return &leaveOutput{stranded}, err
}, func(w io.Writer, out *leaveOutput) {
	if out.Stranded > 0 {
		fmt.Fprintf(w, "No new owner took %d records; their other owners, if any, still hold them.\n", out.Stranded)
	}
	fmt.Fprintln(w, "Left the network. Stop the daemon with `ipfs shutdown`.")
})
