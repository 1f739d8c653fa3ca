package anon

import (
	"context"
	"crypto/ed25519"
	"errors"
	"fmt"
	"maps"
	"net"
	"sync"

	"github.com/libp2p/go-yamux/v5"

	"github.com/skipstone-net/skipstone/anon/internal/cell"
	"github.com/skipstone-net/skipstone/internal/base/clock"
	"github.com/skipstone-net/skipstone/internal/protocol/pathing"
	"github.com/skipstone-net/skipstone/internal/protocol/wire"
	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

// Errors of [Node.DialContext] wrap these, or [ErrNoCircuit].
var (
	// ErrUnknownName means that nobody has registered the name.
	ErrUnknownName = errors.New("no service has this name")
	// ErrOffline means that the service has not answered.
	ErrOffline = errors.New("the service is offline or out of reach")
	// ErrOwnerChanged means that the name has answered with another owner key than
	// the one that it had at first. See [Node.Forget].
	ErrOwnerChanged = errors.New("the service's owner key has changed")
)

const (
	maxSessions = 256
	maxPins     = 1 << 14
	// meetings is how many invitations are followed before giving up.
	meetings = 3
)

// sessions are our meetings with services, by name. All connections to one service
// share one.
type sessions struct {
	mu     sync.Mutex
	byName map[string]*session
}

type session struct {
	ready chan struct{} // closed once the rest is set
	mux   *yamux.Session
	addr  net.Addr
	err   error
}

// DialContext connects to a hidden service. The address is its name, as for
// [Node.Listen], and any port or none; the network is ignored. It fits the
// DialContext field of an [net/http.Transport], and never resolves or dials
// anything else. Only a member can dial, as a client has no place to be answered at.
//
// The connection's RemoteAddr is the name or, if the service reveals itself, its
// peer ID.
func (n *Node) DialContext(ctx context.Context, _, address string) (net.Conn, error) {
	if host, _, err := net.SplitHostPort(address); err == nil {
		address = host
	}
	name, err := wire.ServiceName(address)
	if err != nil {
		return nil, err
	}
	for again := true; ; again = false {
		s, err := n.session(name)
		if err != nil {
			return nil, err
		}
		select {
		case <-s.ready:
		case <-ctx.Done():
			return nil, ctx.Err()
		}
		if s.err != nil {
			return nil, fmt.Errorf("%s%s: %w", name, wire.ServiceSuffix, s.err)
		}
		stream, err := s.mux.OpenStream(ctx)
		if err == nil {
			return serviceConn{stream, s.addr}, nil
		} else if !again || !s.mux.IsClosed() {
			return nil, fmt.Errorf("%s%s: %w: %w", name, wire.ServiceSuffix, ErrOffline, err)
		}
	}
}

type serviceConn struct {
	*yamux.Stream
	addr net.Addr
}

func (c serviceConn) RemoteAddr() net.Addr { return c.addr }

func (s *session) over() bool {
	select {
	case <-s.ready:
		return s.err != nil || s.mux.IsClosed()
	default:
		return false
	}
}

func (n *Node) session(name string) (*session, error) {
	all := &n.sessions
	all.mu.Lock()
	defer all.mu.Unlock()
	maps.DeleteFunc(all.byName, func(_ string, s *session) bool { return s.over() })
	if s := all.byName[name]; s != nil {
		return s, nil
	} else if len(all.byName) >= maxSessions {
		return nil, fmt.Errorf("this node is connected to %d services already", maxSessions)
	}
	s := &session{ready: make(chan struct{})}
	started := n.spawn(func() {
		ctx, cancel := context.WithCancel(n.ctx)
		defer cancel()
		for range meetings {
			var retry bool
			if retry, s.err = n.visit(ctx, name, s); !retry {
				break
			}
		}
		if close(s.ready); s.err != nil {
			return
		}
		defer s.mux.Close()
		for clock.SleepOr(ctx, rotation, s.mux.CloseChan()) && !s.mux.IsClosed() && s.mux.NumStreams() > 0 {
		}
	})
	if !started {
		return nil, net.ErrClosed
	}
	all.byName = withEntry(all.byName, name, s)
	return s, nil
}

// visit gets an invitation and follows it. Its circuit lasts until ctx ends.
func (n *Node) visit(ctx context.Context, name string, s *session) (retry bool, err error) {
	inv, hop, err := n.introduce(ctx, name)
	if err != nil {
		return false, err
	}
	if err := n.pin(name, inv.OwnerKey); err != nil {
		return false, err
	}
	// The service may have drawn until it got an accomplice, so that one is extra.
	c, err := firstOf(ctx, maxAttempts, func(ctx context.Context, _ int) (*Circuit, error) {
		c, err := n.build(ctx, min(maxHops, max(n.hops, defaultHops)+1), meetingPlace(inv), 1)
		if errors.Is(err, pathing.ErrTooFew) {
			return n.build(ctx, defaultHops, meetingPlace(inv), 1)
		}
		return c, err
	})
	if err != nil {
		return true, err
	}
	context.AfterFunc(ctx, func() { _ = c.Close() })
	asking, cancel := context.WithTimeout(ctx, stepTimeout)
	defer cancel()
	conn, err := c.begin(asking, rendezvousService, &pb.Meeting{Cookie: inv.Cookie}, &pb.Blob{})
	if err == nil {
		end := cell.Client(conn)
		end.Extend(hop)
		s.mux, err = yamux.Client(end, clientConfig(), nil)
	}
	if err == nil { // only the service can answer under this key
		defer context.AfterFunc(asking, func() { _ = c.Close() })()
		_, err = s.mux.Ping()
	}
	if err != nil {
		return true, errors.Join(fmt.Errorf("%w: it did not come to the rendezvous", ErrOffline), err, c.Close())
	}
	if s.addr = cell.Addr(name + wire.ServiceSuffix); len(inv.Revealed) > 0 {
		s.addr = cell.Addr(c.relays[len(c.relays)-1].Peer.String())
	}
	return false, nil
}

// pin trusts a name's first owner key, and no other after it.
func (n *Node) pin(name string, owner ed25519.PublicKey) error {
	pins := n.state.read().Pins
	switch pinned, known := pins[name]; {
	case known && !pinned.Equal(owner):
		return fmt.Errorf("%w: the name has lapsed and gone to someone else, or the authority is posing as it; forget the old key only if you expect that", ErrOwnerChanged)
	case known:
		return nil
	case len(pins) >= maxPins:
		return fmt.Errorf("this node has pinned the keys of %d services: forget some", maxPins)
	}
	return n.state.update(func(v *saved) { v.Pins = withEntry(v.Pins, name, owner) })
}

// Forget drops the pinned owner key of a service, so that the next is trusted.
func (n *Node) Forget(name string) error {
	name, err := wire.ServiceName(name)
	if err != nil {
		return err
	}
	return n.state.update(func(v *saved) {
		v.Pins = maps.Clone(v.Pins)
		delete(v.Pins, name)
	})
}
