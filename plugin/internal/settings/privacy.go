package settings

import (
	"errors"
	"fmt"
	"slices"

	"github.com/ipfs/kubo/repo"
	ma "github.com/multiformats/go-multiaddr"
	manet "github.com/multiformats/go-multiaddr/net"
)

// Leaks returns a problem for each of the node's own settings that privacy does not cover.
func (s *Settings) Leaks() (problems []string) {
	listens := func(key, gives string, addrs ...string) {
		if i := slices.IndexFunc(addrs, beyondLoopback); i >= 0 {
			problems = append(problems, fmt.Sprintf("this network is private, but %s is %s, which gives %s to whoever can reach it: "+
				"move it to 127.0.0.1, or put access control in front of it", key, addrs[i], gives))
		}
	}
	listens("Addresses.Gateway", "every file of the network", s.Kubo.Addresses.Gateway...)
	if len(s.Kubo.API.Authorizations) == 0 {
		listens("Addresses.API", "every file, and control of this node,", s.Kubo.Addresses.API...)
	}
	if s.RoutingAPI != nil {
		listens(Key+".RoutingAPI", "the network's records", s.RoutingAPI.String())
	}
	if s.PublicRouters != nil {
		problems = append(problems, "this network is private, so "+Key+".PublicRouters are not asked: remove them")
	}
	return problems
}

func beyondLoopback(text string) bool {
	addr, err := ma.NewMultiaddr(text)
	return err == nil && len(addr) > 0 && !manet.IsIPLoopback(addr) && addr[0].Code() != ma.P_UNIX && addr[0].Value() != "localhost"
}

var errNotYetAnonymous = errors.New("the config says Anonymous, but this daemon was started without that, " +
	"and would act in the open: restart it")

// AwaitsRestart returns nil unless the repo has had Anonymous set since s was read. It keeps
// a daemon from reading and adding in the open once its operator has asked for anonymity.
func (s *Settings) AwaitsRestart(stored repo.Repo) error {
	cfg, err := stored.Config()
	if err != nil || s.Anonymous {
		return err
	}
	if now, _ := Parse(cfg); now.Anonymous { // a fault in the settings shows at the next start
		return errNotYetAnonymous
	}
	return nil
}
