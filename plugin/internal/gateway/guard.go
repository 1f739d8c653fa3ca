package gateway

import (
	"net"
	"net/http"

	"github.com/ipfs/kubo/config"
	"github.com/ipfs/kubo/core"
	"github.com/ipfs/kubo/core/corehttp"
	"github.com/ipfs/kubo/repo"

	"github.com/skipstone-net/skipstone/internal/protocol/wire"
	"github.com/skipstone-net/skipstone/plugin/internal/membership"
	"github.com/skipstone-net/skipstone/plugin/internal/settings"
	"github.com/skipstone-net/skipstone/plugin/internal/web"
)

func guardOption(guard func(http.Handler) http.Handler) corehttp.ServeOption {
	return func(_ *core.IpfsNode, _ net.Listener, mux *http.ServeMux) (*http.ServeMux, error) {
		inner := http.NewServeMux()
		mux.Handle("/", guard(inner))
		return inner, nil
	}
}

// Guard is that of a member's gateway and routing API.
func Guard(s *settings.Settings, members *membership.Supervisor) web.Guard {
	hosts := func() []string {
		names := gatewayNames(s.Kubo)
		if api := s.RoutingAPI; len(api) > 0 {
			names = append(names, api[0].Value())
		}
		if running := members.Running(); running != nil && running.Ports != nil {
			for _, service := range running.Ports.Services() {
				names = append(names, service.Name+wire.ServiceSuffix)
			}
		}
		return names
	}
	return web.Guard{Private: members.Private, Origins: web.NamedOrigins(s.Kubo.Gateway.HTTPHeaders), Hosts: hosts}
}

// OfflineGuard goes by the stored policy, and errs on the safe side if that cannot be read.
func OfflineGuard(repo string, cfg *config.Config) web.Guard {
	credential, err := membership.LoadCredential(repo)
	private := err != nil || credential.Policy.Private()
	return web.Guard{
		Private: func() bool { return private },
		Origins: web.NamedOrigins(cfg.Gateway.HTTPHeaders),
		Hosts:   func() []string { return gatewayNames(cfg) },
	}
}

func gatewayNames(cfg *config.Config) (names []string) {
	for host, spec := range cfg.Gateway.PublicGateways {
		if spec != nil {
			names = append(names, host)
		}
	}
	return names
}

// UntilRestart refuses all requests once the repo says Anonymous and the daemon is not.
func UntilRestart(s *settings.Settings, stored repo.Repo, next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, request *http.Request) {
		if err := s.AwaitsRestart(stored); err != nil {
			http.Error(w, err.Error(), http.StatusServiceUnavailable)
			return
		}
		next.ServeHTTP(w, request)
	})
}
