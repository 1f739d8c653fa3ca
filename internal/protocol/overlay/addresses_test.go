package overlay

import (
	"slices"
	"strings"
	"testing"

	ma "github.com/multiformats/go-multiaddr"
)

func addrs(hosts string) (out []ma.Multiaddr) {
	for host := range strings.FieldsSeq(hosts) {
		out = append(out, ma.StringCast("/"+host+"/tcp/1"))
	}
	return out
}

func TestAContactCannotNameWhatIsBeyondTheNetwork(t *testing.T) {
	const (
		public   = "ip4/11.0.0.7 dns4/member.example "
		private  = "ip4/10.0.0.7 ip6/fd00::7 "
		loopback = "ip4/127.0.0.1 ip6/::1 ip6/::ffff:127.0.0.1 dns4/localhost dns/A.Localhost. "
		never    = "ip4/169.254.169.254 ip4/0.0.0.0 ip6/:: ip4/224.0.0.1 ip6/fe80::1 "
	)
	named := append(addrs(public+private+loopback+never), ma.StringCast("/unix/run/socket"), nil)
	for what, c := range map[string]struct{ own, authority, want string }{
		"on the Internet":             {"ip4/127.0.0.1 ip4/11.0.0.2", "ip4/11.0.0.1", public},
		"behind NAT":                  {"ip4/127.0.0.1 ip4/192.168.1.2", "ip4/11.0.0.1", public + private},
		"under a private authority":   {"ip4/11.0.0.2", "ip4/10.0.0.1", public + private},
		"on the authority's machine":  {"ip4/127.0.0.1 ip4/11.0.0.1", "ip4/11.0.0.1", public + loopback},
		"in a network on one machine": {"ip4/127.0.0.1", "ip4/127.0.0.1", public + private + loopback},
	} {
		if got := dialable(named, addrs(c.own), addrs(c.authority)); !slices.EqualFunc(got, addrs(c.want), ma.Multiaddr.Equal) {
			t.Errorf("%s: %v", what, got)
		}
	}
}
