// Package authority is the service that admits members to a Skipstone network and certifies their
// places, for a program that runs one itself. `skipstone authority` does the same and more, on
// the same folder.
//
// An operator calls [Init] once, then [Authority.Serve] and [Authority.Invite]. A program that is
// only a member needs just the package skipstone, and then links nothing of the server.
//
// The authority is never on the path of a lookup. While it is down, members route, repair and
// restart until their certificates expire.
package authority

import (
	"io"

	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipstone-net/skipstone/authority/cert"
	"github.com/skipstone-net/skipstone/internal/authority"
)

// Settings are what an operator may change after [Init]. Each may be zero.
//
//	Listen              []ma.Multiaddr  where NewHost listens; port 0 is chosen once and then kept
//	Announce            []ma.Multiaddr  where members are told to dial, if not at Listen
//	CertificateLifetime time.Duration   how long members can do without the authority; 35 days
//	Neighbourhood       int             how many relays on each side an nCert lists, up to 8; 4
//	DeliveryInterval    time.Duration   how often relays deliver their nCerts; 30 seconds
//	NoAddressCap        bool            leaves the limit for an address to the members' vote
type Settings = authority.Settings

// Terms are the conditions of an invitation. Each may be zero.
//
//	Uses       int            how many peers may join with it; one
//	Validity   time.Duration  how long it can be used; 7 days
//	Key        cert.Key       the member's key, in a network of named keys and in no other
//	Client     bool           admits peers that use the network and hold no place in it
//	Public     bool           lets anyone ask for the members' vote, under open admission
//	Label, Org string         whom it is for, which passes to those who join with it
type Terms = authority.Terms

// An Authority is the state of one network's authority. Any number of goroutines and processes
// may use one folder at once.
type Authority struct {
	parts *authority.Authority
}

func wrap(parts *authority.Authority, err error) (*Authority, error) {
	if err != nil {
		return nil, err
	}
	return &Authority{parts}, nil
}

// Init founds a private network, whose authority keeps its state in dir. It refuses a folder that
// already has one, with an error that wraps [os.ErrExist].
func Init(dir string, params cert.Params, s Settings) (*Authority, error) {
	return wrap(authority.Init(dir, params, s))
}

// InitPublic is [Init] for a network whose nodes serve whoever can connect.
func InitPublic(dir string, params cert.Params, s Settings) (*Authority, error) {
	return wrap(authority.InitPublic(dir, params, s))
}

// Open returns the authority in dir. If there is none, the error wraps [os.ErrNotExist].
func Open(dir string) (*Authority, error) { return wrap(authority.Open(dir)) }

// NewHost returns a host with the authority's identity that listens where the settings say. If
// the folder has a swarm.key, the host uses it.
func (a *Authority) NewHost() (host.Host, error) { return a.parts.NewHost() }

// Serve answers members on a host from [Authority.NewHost], until the result is closed.
func (a *Authority) Serve(h host.Host) (io.Closer, error) { return a.parts.Serve(h) }

// Invite returns a new invitation. The authority keeps only a hash of it.
func (a *Authority) Invite(t Terms) (Invitation, error) { return a.parts.Invite(t) }

// Revoke ends a peer's membership for good. A running server tells some members within seconds,
// and they tell the rest.
func (a *Authority) Revoke(id peer.ID) error { return a.parts.Revoke(id) }

// SetPrivate decides whether nodes give anything to a peer without a live certificate.
func (a *Authority) SetPrivate(private bool) error { return a.parts.SetPrivate(private) }

// Close is needed only for an authority whose state is in etcd.
func (a *Authority) Close() error { return a.parts.Close() }
