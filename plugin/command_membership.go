package plugin

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"strings"

	cmds "github.com/ipfs/go-ipfs-cmds"
	"github.com/ipfs/kubo/config"
	serialize "github.com/ipfs/kubo/config/serialize"
	"github.com/ipfs/kubo/core/commands/cmdenv"
	"github.com/libp2p/go-libp2p"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/peer"
	quic "github.com/libp2p/go-libp2p/p2p/transport/quic"
	"github.com/libp2p/go-libp2p/p2p/transport/tcp"
	"github.com/libp2p/go-libp2p/p2p/transport/websocket"
	ma "github.com/multiformats/go-multiaddr"
	manet "github.com/multiformats/go-multiaddr/net"

	"github.com/skipstone-net/skipstone/authority/cert"
	"github.com/skipstone-net/skipstone/internal/authority"
	"github.com/skipstone-net/skipstone/internal/base/atomicfile"
	"github.com/skipstone-net/skipstone/internal/base/paste"
	"github.com/skipstone-net/skipstone/internal/base/version"
	"github.com/skipstone-net/skipstone/plugin/internal/settings"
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
		out, err := join(req.Context, repo, strings.Join(req.Arguments, " "))
		if err != nil {
			return err
		}
		return cmds.EmitOnce(res, out)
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

func join(ctx context.Context, repo, arg string) (*joinOutput, error) {
	cfg, err := settings.ReadConfig(repo)
	switch {
	case errors.Is(err, serialize.ErrNotInitialized):
		return nil, fmt.Errorf("there is no repo in %s: run `ipfs init --profile skipstone`", repo)
	case err != nil:
		return nil, err
	case !settings.Enabled(cfg):
		return nil, errNoProfile
	}
	invitation, err := readInvitation(arg)
	if err != nil {
		return nil, err
	}
	old, _ := loadCredential(repo) // joining again is the remedy for a damaged one
	if old != nil && old.Charter.Network != invitation.Network() {
		return nil, fmt.Errorf("this node is a member of another network, %s: run `ipfs skipstone leave` first or, if that network is gone, remove %s",
			old.Charter.Network, credentialPath(repo))
	}
	h, err := dialOnlyHost(repo, cfg)
	if err != nil {
		return nil, err
	}
	credential, err := authority.Join(ctx, h, invitation)
	_ = h.Close() // at once, as it has the daemon's identity
	if err == nil && old != nil {
		credential, err = noEarlier(credential, old.Charter)
	}
	if err != nil {
		return nil, err
	}
	c := credential.Certificate
	out := &joinOutput{Network: c.Network, Peer: c.Peer, Key: c.Key, Client: c.Client, Private: credential.Policy.Private(), Warnings: settings.Obstacles(repo, cfg, credential)}
	if _, err := loadCredential(repo); errors.Is(err, atomicfile.ErrDamaged) {
		out.Warnings = append(out.Warnings, atomicfile.SetAside(credentialPath(repo)))
	}
	out.Running, err = handOver(ctx, repo, credential)
	return out, err
}

func readInvitation(arg string) (authority.Invitation, error) {
	text, err := paste.Argument(arg, os.Stdin)
	if err != nil {
		return authority.Invitation{}, err
	}
	invitation, err := authority.ParseInvitation(text)
	if err != nil && !paste.IsFile(arg) {
		err = fmt.Errorf("%w; %w", err, paste.ErrNoFile)
	}
	return invitation, err
}

// noEarlier keeps an invitation from taking the node back behind the amendments that it knows.
func noEarlier(joined *authority.Credential, known *cert.Charter) (*authority.Credential, error) {
	later, err := known.Follow(joined.Charter)
	if err != nil {
		return nil, fmt.Errorf("nothing has changed, as the invitation's authority contradicts what this node knows: %w", err)
	} else if later.Authority() != joined.Charter.Authority() || !later.Honours(joined.Certificate) {
		return nil, fmt.Errorf("nothing has changed, as the invitation's authority knows only %d of the stewards' %d amendments, and may be a thief's: "+
			"ask the network's operator for a new one", len(joined.Charter.Amendments()), len(later.Amendments()))
	}
	return joined.Under(later)
}

// dialOnlyHost has the repo's identity and swarm key. It does not take the
// repo's lock, so it works whether or not the daemon runs.
func dialOnlyHost(repo string, cfg *config.Config) (host.Host, error) {
	key, err := cfg.Identity.DecodePrivateKey("")
	if err != nil {
		return nil, fmt.Errorf("reading the repo's identity: %w", err)
	}
	options := []libp2p.Option{libp2p.Identity(key), libp2p.UserAgent(version.Agent()), libp2p.NoListenAddrs, libp2p.DisableMetrics()}
	psk, err := paste.SwarmKey(settings.SwarmKeyPath(repo))
	if err != nil {
		return nil, err
	} else if psk != nil {
		options = append(options, libp2p.PrivateNetwork(psk))
	}
	if ip := boundIP(cfg); ip != nil { // an open network counts members by the address that it sees
		from := func(to ma.Multiaddr) (tcp.ContextDialer, error) {
			if remote, err := manet.ToIP(to); err == nil && remote.IsLoopback() == ip.IsLoopback() && (remote.To4() == nil) == (ip.To4() == nil) {
				return &net.Dialer{LocalAddr: &net.TCPAddr{IP: ip}}, nil
			}
			return new(net.Dialer), nil
		}
		options = append(options, libp2p.Transport(tcp.NewTCPTransport, tcp.WithDialerForAddr(from)), libp2p.Transport(websocket.New))
		if !settings.HasSwarmKey(repo) { // naming one transport turns the default ones off
			options = append(options, libp2p.Transport(quic.NewTransport))
		}
	}
	return libp2p.New(options...)
}

// boundIP returns the one address that the daemon is to listen on by TCP, or nil if
// it listens on several or all.
func boundIP(cfg *config.Config) (bound net.IP) {
	for _, text := range cfg.Addresses.Swarm {
		addr, _ := ma.NewMultiaddr(text)
		ip, err := manet.ToIP(addr)
		if err != nil || ip.IsUnspecified() || bound != nil && !bound.Equal(ip) || len(addr) != 2 {
			return nil
		}
		bound = ip
	}
	return bound
}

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
}, func(req *cmds.Request, m *member) (*leaveOutput, error) {
	stranded, err := m.dht.Leave(req.Context)
	if err != nil {
		return nil, err
	}
	// Our records have ended with the certificate, and a later join must announce them again.
	return &leaveOutput{stranded}, errors.Join(m.queue.Close(), m.queue.ForgetAnnouncements(req.Context))
}, func(w io.Writer, out *leaveOutput) {
	if out.Stranded > 0 {
		fmt.Fprintf(w, "No new owner took %d records; their other owners, if any, still hold them.\n", out.Stranded)
	}
	fmt.Fprintln(w, "Left the network. Stop the daemon with `ipfs shutdown`.")
})
