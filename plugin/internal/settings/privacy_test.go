package settings

import (
	"strings"
	"testing"

	"github.com/ipfs/kubo/config"
	ma "github.com/multiformats/go-multiaddr"
)

// No daemon of a test may listen beyond loopback, so this stops short of one.
func TestListenersBeyondLoopbackAreNamed(t *testing.T) {
	for address, open := range map[string]bool{
		"/ip4/127.0.0.1/tcp/8080": false, "/ip6/::1/tcp/8080": false, "/dns/localhost/tcp/8080": false, "/unix/run/ipfs.sock": false,
		"/ip4/0.0.0.0/tcp/8080": true, "/ip6/::/tcp/8080": true, "/ip4/192.168.1.2/tcp/8080": true,
	} {
		s := &Settings{Kubo: new(config.Config), RoutingAPI: ma.StringCast(address)}
		s.Kubo.Addresses.Gateway, s.Kubo.Addresses.API = []string{"/ip4/127.0.0.1/tcp/1", address}, []string{address}
		problems := strings.Join(s.Leaks(), "\n")
		for _, key := range []string{"Addresses.Gateway", "Addresses.API", "RoutingAPI"} {
			if strings.Contains(problems, key+" is "+address) != open {
				t.Errorf("%s at %s: %q", key, address, problems)
			}
		}
	}
}
