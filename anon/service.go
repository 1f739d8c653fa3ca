package anon

import (
	"context"
	"net"

	"github.com/skipstone-net/skipstone/anon/internal/service"
)

// ErrNameTaken means that a name is registered under another owner key.
var ErrNameTaken = service.ErrNameTaken

// Errors of [Node.DialContext] wrap these, or [ErrNoCircuit].
var (
	// ErrUnknownName means that nobody has registered the name.
	ErrUnknownName = service.ErrUnknownName
	// ErrOffline means that the service has not answered.
	ErrOffline = service.ErrOffline
	// ErrOwnerChanged means that the name has answered with another owner key than
	// the one that it had at first. See [Node.Forget].
	ErrOwnerChanged = service.ErrOwnerChanged
	// ErrRefused means that the service has answered, and has refused the connection.
	// See [Confirming].
	ErrRefused = service.ErrRefused
)

type listenConfig struct{ service.Options }

// A ListenOption configures [Node.Listen].
type ListenOption func(*listenConfig)

// Reveal has the service meet its visitors at its own member, which they then know.
// They stay hidden, and the way to them is three relays shorter.
func Reveal() ListenOption { return func(c *listenConfig) { c.Reveal = true } }

// Confirming is for a service with several ports. A connection's LocalAddr is then
// NAME.skip:PORT, or NAME.skip if the visitor has named no port. The visitor's dial waits
// until the service first reads or writes, and fails with [ErrRefused] if the service closes
// the connection before that. It costs each connection a round trip.
func Confirming() ListenOption { return func(c *listenConfig) { c.Confirm = true } }

// Listen offers a hidden service, and returns once visitors can reach it. The name
// is a DNS label in any letter case, with or without ".skip".
//
// A name goes to the first who registers it, under an owner key that the node makes
// and keeps in its state file. It stays theirs while they listen, and for four
// certificate lifetimes after their last identity key for it has expired. A node
// can register or keep 16 names in 30 days.
func (n *Node) Listen(ctx context.Context, name string, opts ...ListenOption) (net.Listener, error) {
	var cfg listenConfig
	for _, opt := range opts {
		opt(&cfg)
	}
	l, err := n.services.Listen(ctx, name, cfg.Options)
	if err != nil {
		return nil, err
	}
	return l, nil
}

// Serving returns nil if visitors can reach a service that the node offers, and else why
// they cannot. It sends nothing.
func (n *Node) Serving(name string) error { return n.services.Serving(name) }

// DialContext connects to a hidden service. The address is its name, as for
// [Node.Listen] or as in www.NAME.skip, and any port or none; the network is ignored. It fits
// the DialContext field of an [net/http.Transport], and never resolves or dials
// anything else. The service can link the connections that have one label, or none; see
// [Isolate].
//
// The connection's RemoteAddr is the name or, if the service reveals itself, its
// peer ID.
func (n *Node) DialContext(ctx context.Context, _, address string) (net.Conn, error) {
	return n.services.Dial(ctx, address)
}

// Forget drops the pinned owner key of a service, so that the next is trusted.
func (n *Node) Forget(name string) error { return n.services.Forget(name) }
