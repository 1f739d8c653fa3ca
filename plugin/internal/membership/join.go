package membership

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os"

	"github.com/ipfs/kubo/config"
	"github.com/libp2p/go-libp2p"
	"github.com/libp2p/go-libp2p/core/host"
	quic "github.com/libp2p/go-libp2p/p2p/transport/quic"
	"github.com/libp2p/go-libp2p/p2p/transport/tcp"
	"github.com/libp2p/go-libp2p/p2p/transport/websocket"
	ma "github.com/multiformats/go-multiaddr"
	manet "github.com/multiformats/go-multiaddr/net"

	"github.com/skipstone-net/skipstone/internal/base/atomicfile"
	"github.com/skipstone-net/skipstone/internal/base/paste"
	"github.com/skipstone-net/skipstone/internal/base/version"
	"github.com/skipstone-net/skipstone/internal/protocol/member"
	"github.com/skipstone-net/skipstone/plugin/internal/settings"
)

// Joined is the outcome of a [Join].
type Joined struct {
	Credential *member.Credential
	// Running says that a running daemon has taken the membership over.
	Running bool
	// Warnings say what in the config keeps the daemon from the network, and what has been found damaged.
	Warnings []string
}

// Join asks the authority for a certificate, and keeps it in the repo. The argument is an
// invitation, a text or a file that has one, or "-". It works whether or not the daemon runs.
func Join(ctx context.Context, repo string, cfg *config.Config, arg string) (*Joined, error) {
	invitation, err := readInvitation(arg)
	if err != nil {
		return nil, err
	}
	old, _ := LoadCredential(repo) // joining again is the remedy for a damaged one
	if old != nil && old.Charter.Network != invitation.Network() {
		return nil, fmt.Errorf("this node is a member of another network, %s: "+
			"run `ipfs skipstone leave` first or, if that network is gone, remove %s", old.Charter.Network, credentialPath(repo))
	}
	h, err := dialOnlyHost(repo, cfg)
	if err != nil {
		return nil, err
	}
	credential, err := member.Rejoin(ctx, h, invitation, credentialPath(repo))
	_ = h.Close() // at once, as it has the daemon's identity
	if err != nil {
		return nil, err
	}
	joined := &Joined{Credential: credential, Warnings: settings.Obstacles(repo, cfg, credential)}
	if _, err := LoadCredential(repo); errors.Is(err, atomicfile.ErrDamaged) {
		joined.Warnings = append(joined.Warnings, atomicfile.SetAside(credentialPath(repo)))
	}
	joined.Running, err = handOver(ctx, repo, credential)
	return joined, err
}

func readInvitation(arg string) (member.Invitation, error) {
	text, err := paste.Argument(arg, os.Stdin)
	if err != nil {
		return member.Invitation{}, err
	}
	invitation, err := member.ParseInvitation(text)
	if err != nil && !paste.IsFile(arg) {
		err = fmt.Errorf("%w; %w", err, paste.ErrNoFile)
	}
	return invitation, err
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
			remote, err := manet.ToIP(to)
			if err == nil && remote.IsLoopback() == ip.IsLoopback() && (remote.To4() == nil) == (ip.To4() == nil) {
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
