package settings

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"

	"github.com/ipfs/kubo/config"
	ma "github.com/multiformats/go-multiaddr"
	manet "github.com/multiformats/go-multiaddr/net"
	mamask "github.com/whyrusleeping/multiaddr-filter"

	"github.com/skipstone-net/skipstone/internal/protocol/member"
)

// Obstacles says what in a repo's own config keeps its daemon from the authority or from
// other members. A failed dial does not.
func Obstacles(repo string, cfg *config.Config, c *member.Credential) (found []string) {
	if why := obstacle(repo, cfg, c.AuthorityAddrs); why != "" {
		found = append(found, "the daemon cannot dial the authority: "+why)
	}
	for _, contact := range c.Contacts {
		if why := obstacle(repo, cfg, contact.AddrInfo().Addrs); why != "" {
			return append(found, fmt.Sprintf("the daemon cannot dial the member %s: %s", contact.Peer, why))
		}
	}
	return found
}

// obstacle returns what bars the first of the addresses, if all of them are barred.
func obstacle(repo string, cfg *config.Config, addrs []ma.Multiaddr) (first string) {
	for _, addr := range slices.Backward(addrs) {
		first = barred(repo, cfg, addr)
		if first == "" {
			break
		}
	}
	return first
}

func barred(repo string, cfg *config.Config, addr ma.Multiaddr) string {
	if ip, err := manet.ToIP(addr); err == nil {
		for _, filter := range cfg.Swarm.AddrFilters {
			if network, err := mamask.NewMask(filter); err == nil && network.Contains(ip) {
				return fmt.Sprintf("Swarm.AddrFilters bars %s, as the `server` profile does with every private address; "+
					"remove %s there and from Addresses.NoAnnounce with `ipfs config edit`, and restart the daemon", addr, filter)
			}
		}
	}
	if len(addr) < 2 {
		return ""
	}
	transports, last := cfg.Swarm.Transports.Network, addr[len(addr)-1].Code()
	switch {
	case last == ma.P_TCP && transports.TCP == config.False:
		return fmt.Sprintf("%s needs Swarm.Transports.Network.TCP, which is false", addr)
	case last == ma.P_QUIC_V1 && transports.QUIC == config.False:
		return fmt.Sprintf("%s needs Swarm.Transports.Network.QUIC, which is false", addr)
	case addr[1].Code() == ma.P_UDP && HasSwarmKey(repo):
		return fmt.Sprintf("%s is not TCP, which this repo's swarm.key needs", addr)
	}
	return ""
}

// SwarmKeyPath returns where a repo has its swarm key, if any.
func SwarmKeyPath(repo string) string { return filepath.Join(repo, "swarm.key") }

// HasSwarmKey reports whether that file is there.
func HasSwarmKey(repo string) bool {
	_, err := os.Stat(SwarmKeyPath(repo))
	return err == nil
}
