package console

import (
	"crypto/sha256"
	"crypto/subtle"
	"net"
	"net/http"
	"net/netip"
	"slices"
	"strings"

	"github.com/skipstone-net/skipstone/internal/base/limit"
	"github.com/skipstone-net/skipstone/internal/base/paste"
)

// Wrong passwords from one address, or IPv6 /64.
const (
	guessesPerSecond = 0.2
	guessBurst       = 10
)

// Access says who may see the page.
type Access struct {
	// Hosts are the names by which it is reached, besides localhost and its own addresses.
	Hosts []string
	// Password, unless empty, is asked for with any user name.
	Password string
}

func (a Access) guard(next http.Handler) http.Handler {
	guesses := limit.NewRates[netip.Prefix](guessesPerSecond, guessBurst)
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if !a.ours(r) {
			http.Error(w, "The console is not known by this name. Use its address, or start it with --console-host.", http.StatusForbidden)
			return
		}
		if a.Password == "" {
			next.ServeHTTP(w, r)
			return
		}
		_, given, tried := r.BasicAuth()
		switch left := guesses.For(origin(r)); {
		case tried && left.Tokens() < 1: // also for the right one, or the refusal would tell
			w.Header().Set("Retry-After", "5")
			http.Error(w, "Too many wrong passwords. Wait a moment.", http.StatusTooManyRequests)
		case tried && same(given, a.Password):
			next.ServeHTTP(w, r)
		default:
			if tried {
				left.Reserve()
			}
			w.Header().Set("WWW-Authenticate", `Basic realm="Skipstone console", charset="UTF-8"`)
			http.Error(w, "Give the console's password, with any user name.", http.StatusUnauthorized)
		}
	})
}

// ours keeps out a web page that has pointed its own name at our address.
func (a Access) ours(r *http.Request) bool {
	host := hostOf(r.Host)
	if ip, err := netip.ParseAddr(host); err == nil {
		local, _ := r.Context().Value(http.LocalAddrContextKey).(*net.TCPAddr)
		if ip.IsLoopback() || local != nil && local.AddrPort().Addr().Unmap().WithZone("") == ip.Unmap().WithZone("") {
			return true
		}
	}
	return host != "" && (host == "localhost" || slices.ContainsFunc(a.Hosts, func(name string) bool { return hostOf(name) == host }))
}

func hostOf(address string) string {
	e, err := paste.ParseEndpoint(address)
	if err != nil {
		return ""
	}
	return strings.TrimSuffix(e.Host, ".")
}

func origin(r *http.Request) netip.Prefix {
	remote, _ := netip.ParseAddrPort(r.RemoteAddr) // what has no address shares the empty one
	ip := remote.Addr().Unmap()
	prefix, _ := ip.Prefix(min(ip.BitLen(), 64))
	return prefix
}

func same(a, b string) bool {
	x, y := sha256.Sum256([]byte(a)), sha256.Sum256([]byte(b))
	return subtle.ConstantTimeCompare(x[:], y[:]) == 1
}
