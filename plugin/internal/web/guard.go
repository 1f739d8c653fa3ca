package web

import (
	"fmt"
	"net/http"
	"net/netip"
	"net/url"
	"slices"
	"strings"
)

const allowOrigin = "Access-Control-Allow-Origin"

// A Guard keeps the pages of other sites from reading a server through their visitors' browsers,
// for as long as the network is private.
type Guard struct {
	// Private is asked for each request, since a network can change while a daemon runs.
	Private func() bool
	// Origins are the sites that may read, such as https://app.example.org.
	Origins []string
	// Hosts are the server's names, besides its addresses, localhost and the hosts of Origins.
	// Each includes its subdomains.
	Hosts func() []string
}

// NamedOrigins returns the sites that a set of headers lets read. A wildcard names none: Kubo
// used to write one into every new repo.
func NamedOrigins(headers map[string][]string) (origins []string) {
	for key, values := range headers {
		if http.CanonicalHeaderKey(key) != allowOrigin {
			continue
		}
		for value := range strings.SplitSeq(strings.Join(values, ","), ",") {
			if origin := originOf(value); origin != "" {
				origins = append(origins, origin)
			}
		}
	}
	return origins
}

// originOf spells a URL's origin as browsers do. It is empty if there is none.
func originOf(address string) string {
	u, err := url.Parse(strings.ToLower(strings.TrimSpace(address)))
	if err != nil || u.Scheme == "" || u.Host == "" {
		return ""
	}
	usualPort := map[string]string{"http": ":80", "https": ":443"}[u.Scheme]
	return u.Scheme + "://" + strings.TrimSuffix(u.Host, usualPort)
}

// Wrap overrules what next says of who may read.
func (g Guard) Wrap(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if !g.Private() {
			next.ServeHTTP(w, r)
			return
		}
		// A site can point its own name at this server, and is then no other site to the browser.
		if !g.isOwn(r.Host) {
			http.Error(w, fmt.Sprintf("this network is private, and %.100q is not a name of this server: "+
				"use its IP address, or have its operator add the name to Gateway.PublicGateways", r.Host), http.StatusForbidden)
			return
		}
		// Whether a frame or an object loads would tell the page what there is.
		if r.Header.Get("Sec-Fetch-Site") == "cross-site" && r.Header.Get("Sec-Fetch-Dest") != "document" && !g.fromNamedSite(r) {
			http.Error(w, "this network is private, "+
				"and its operator has not named the site that asks in Gateway.HTTPHeaders", http.StatusForbidden)
			return
		}
		Intercept(w, r, next, func(_ int, h http.Header) bool {
			g.restrict(h, r)
			return true
		})
	})
}

func (g Guard) fromNamedSite(r *http.Request) bool {
	return slices.Contains(g.Origins, r.Header.Get("Origin")) || slices.Contains(g.Origins, originOf(r.Referer()))
}

func (g Guard) restrict(h http.Header, r *http.Request) {
	// Browsers send no Sec-Fetch headers to a plain HTTP host other than their own machine.
	h.Add("Content-Security-Policy", strings.Join(append([]string{"frame-ancestors 'self'"}, g.Origins...), " "))
	h.Add("Vary", "Origin")
	origin := r.Header.Get("Origin")
	if slices.Contains(g.Origins, origin) {
		h.Set(allowOrigin, origin)
		return
	}
	for key := range h {
		if strings.HasPrefix(key, "Access-Control-") {
			delete(h, key)
		}
	}
	// A page needs no CORS to run a script or to measure an image, and sends no Origin for those.
	if !slices.Contains(g.Origins, originOf(r.Referer())) {
		h.Set("Cross-Origin-Resource-Policy", "same-site")
	}
	if len(g.Origins) > 0 {
		h.Add("Vary", "Referer")
	}
}

func (g Guard) isOwn(hostPort string) bool {
	host := hostname(hostPort)
	_, err := netip.ParseAddr(host)
	if err == nil || host == "" { // no browser leaves it out
		return true
	}
	for _, origin := range g.Origins {
		_, named, _ := strings.Cut(origin, "://")
		if host == hostname(named) {
			return true
		}
	}
	return slices.ContainsFunc(append([]string{"localhost"}, g.Hosts()...), func(own string) bool {
		return strings.HasSuffix("."+host, "."+hostname(strings.TrimPrefix(own, "*.")))
	})
}

func hostname(hostPort string) string {
	return strings.TrimSuffix(strings.ToLower((&url.URL{Host: hostPort}).Hostname()), ".")
}
