package p2phost

import (
	"context"
	"errors"
	"strings"

	"github.com/ipfs/kubo/config"
	madns "github.com/multiformats/go-multiaddr-dns"

	"github.com/skipstone-net/skipstone/internal/protocol/wire"
	"github.com/skipstone-net/skipstone/plugin/internal/settings"
)

var errAnonymousDNSLink = errors.New("this node is anonymous, and asking DNS would show what it reads: " +
	"look the name up by a way that you trust, and read the /ipfs/ or /ipns/ path that it gives")

// Resolver never asks DNS about a name under .skip, nor an anonymous node's about a DNSLink.
func Resolver(stock *madns.Resolver, cfg *config.Config) (*madns.Resolver, error) {
	var dns madns.BasicResolver = stock
	if settings.Anonymous(cfg) {
		dns = withoutDNSLink{stock}
	}
	services := wire.ServiceSuffix[1:] + "."
	return madns.NewResolver(madns.WithDefaultResolver(dns), madns.WithDomainResolver(services, new(madns.MockResolver)))
}

// withoutDNSLink still finds the addresses of peers, which say nothing of what is read.
type withoutDNSLink struct{ madns.BasicResolver }

func (r withoutDNSLink) LookupTXT(ctx context.Context, name string) ([]string, error) {
	if strings.HasPrefix(name, "_dnslink.") {
		return nil, errAnonymousDNSLink
	}
	return r.BasicResolver.LookupTXT(ctx, name)
}
