package paste

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"strconv"
	"strings"

	ma "github.com/multiformats/go-multiaddr"
	manet "github.com/multiformats/go-multiaddr/net"
	"golang.org/x/net/idna"
)

// An Endpoint is a TCP address of which the host or the port may have been left out.
type Endpoint struct {
	// Host is an IP address, a DNS name in ASCII, or empty.
	Host    string
	Port    uint16
	HasPort bool
}

var (
	errEndpoint = errors.New("give HOST:PORT, such as 192.0.2.1:4100, [2001:db8::1]:4100 or authority.example.org:4100, or a multiaddr")
	// hostNames allows the underscores and hyphens of containers' names.
	hostNames = idna.New(idna.MapForLookup(), idna.StrictDomainName(false), idna.CheckHyphens(false), idna.VerifyDNSLength(true))
)

// ParseEndpoint reads HOST:PORT, HOST, :PORT, PORT, or a multiaddr that ends in a TCP port.
func ParseEndpoint(text string) (e Endpoint, err error) {
	text = plain(text)
	if strings.HasPrefix(text, "/") {
		addr, err := ma.NewMultiaddr(text)
		if err != nil {
			return e, fmt.Errorf("%w: %w", errEndpoint, err)
		}
		if _, text, err = manet.DialArgs(addr); err != nil || addr[len(addr)-1].Code() != ma.P_TCP {
			return e, errEndpoint
		}
	}
	host, port, err := net.SplitHostPort(text)
	switch {
	case err == nil:
		e.HasPort = true
	case strings.Trim(text, "0123456789") == "":
		port, e.HasPort = text, true
	default:
		host = strings.TrimSuffix(strings.TrimPrefix(text, "["), "]")
	}
	if e.HasPort {
		number, err := strconv.ParseUint(port, 10, 16)
		if err != nil {
			return e, errEndpoint
		}
		e.Port = uint16(number)
	}
	if _, err := netip.ParseAddr(host); err == nil || host == "" && e.HasPort {
		e.Host = host
		return e, nil
	}
	if e.Host, err = hostNames.ToASCII(strings.TrimSuffix(host, ".")); err != nil || !isName(e.Host) {
		return e, errEndpoint
	}
	if strings.HasSuffix(host, ".") { // which keeps the resolver from trying its search domains
		e.Host += "."
	}
	return e, nil
}

// isName refuses a mistyped IP address, since no top-level domain is a number.
func isName(host string) bool {
	const digits = "0123456789"
	last := host[strings.LastIndex(host, ".")+1:]
	return strings.Trim(last, digits) != "" && !strings.ContainsFunc(host, func(r rune) bool {
		return !strings.ContainsRune("abcdefghijklmnopqrstuvwxyz-_."+digits, r)
	})
}

// String returns HOST:PORT.
func (e Endpoint) String() string { return net.JoinHostPort(e.Host, strconv.Itoa(int(e.Port))) }

// Multiaddr returns the endpoint, which must have a host, with a DNS name left unresolved.
func (e Endpoint) Multiaddr() (ma.Multiaddr, error) {
	if ip, err := netip.ParseAddr(e.Host); err == nil {
		return manet.FromNetAddr(net.TCPAddrFromAddrPort(netip.AddrPortFrom(ip, e.Port)))
	}
	return ma.NewMultiaddr(fmt.Sprintf("/dns/%s/tcp/%d", e.Host, e.Port))
}

// Resolved returns [Endpoint.Multiaddr] with an IP address, as listening takes.
func (e Endpoint) Resolved() (ma.Multiaddr, error) {
	addr, err := net.ResolveTCPAddr("tcp", e.String())
	if err != nil {
		return nil, err
	}
	return manet.FromNetAddr(addr)
}
