// Package service offers hidden services and visits them.
//
// A visitor's request goes to one of a name's points, in an onion or by a knock. The service
// answers with an invitation, which names a venue, and the two meet there. Both send all
// this through sheltered circuits of package circuit, and have no other way out: the linter
// keeps the host and the overlay from this package.
//
// Services, each listener and each of their parts lock only their own fields, and hold no
// lock while they wait. A listener's lock comes before that of its room.
package service

import (
	"context"
	"net"
	"sync"
	"time"

	logging "github.com/ipfs/go-log/v2"

	"github.com/skipstone-net/skipstone/anon/internal/circuit"
	"github.com/skipstone-net/skipstone/anon/internal/view"
	"github.com/skipstone-net/skipstone/internal/base/task"
	"github.com/skipstone-net/skipstone/internal/protocol/wire"
)

var log = logging.Logger("skipstone/anon")

const (
	minRetry = time.Second
	maxRetry = time.Minute
)

// A Home is the node's own relay, as far as that only waits and receives.
type Home interface {
	// Wait returns once the node has what it needs from the authority.
	Wait(context.Context) error
	// WaitForTokens returns once it has fetched its tokens, or has failed to.
	WaitForTokens(context.Context) error
	// Host waits for the visitor of a service that reveals itself.
	Host(ctx context.Context, cookie [wire.CookieSize]byte) (arrive func() (net.Conn, error))
}

// A party is what all parts have in common. It has nothing that changes.
type party struct {
	view     *view.View
	circuits *circuit.Client
	home     Home
	work     *task.Group
}

// Services is one node's services and visits. It is safe for concurrent use.
type Services struct {
	party
	passes passes

	mu        sync.Mutex
	listeners map[string]*Listener
	sessions  map[visit]*session
}

// New returns services that use the circuits.
func New(v *view.View, circuits *circuit.Client, home Home) *Services {
	return &Services{party: party{v, circuits, home, task.NewGroup()}, listeners: map[string]*Listener{}, sessions: map[visit]*session{}}
}

// Close ends all services and visits.
func (s *Services) Close() { s.work.Close() }
