package service

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"net"
	"strconv"
	"strings"
	"time"

	"github.com/libp2p/go-yamux/v5"

	"github.com/skipstone-net/skipstone/anon/internal/cell"
	"github.com/skipstone-net/skipstone/anon/internal/circuit"
	"github.com/skipstone-net/skipstone/anon/internal/mux"
	"github.com/skipstone-net/skipstone/internal/base/clock"
	"github.com/skipstone-net/skipstone/internal/base/task"
	"github.com/skipstone-net/skipstone/internal/protocol/wire"
	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

// Errors of [Services.Dial].
var (
	ErrUnknownName  = errors.New("no service has this name")
	ErrOffline      = errors.New("the service is offline or out of reach")
	ErrOwnerChanged = errors.New("the service's owner key has changed")
)

const (
	maxSessions = 256
	// invitations is how many are followed before giving up, and approaches how many
	// circuits are tried for each.
	invitations = 6
	approaches  = 4
)

// A visit is all the connections that may be known to be one party's.
type visit struct {
	name  string
	label circuit.Label
}

// A session is a visit's meeting.
type session struct {
	ready chan struct{} // closed once the rest is set
	mux   *yamux.Session
	addr  net.Addr
	ports bool
	err   error
}

// parseAddress takes a port that is no number for none, and drops what comes before NAME.skip.
func parseAddress(address string) (name string, port uint16, err error) {
	if host, text, err := net.SplitHostPort(address); err == nil {
		if number, err := strconv.ParseUint(text, 10, 16); err == nil {
			port = uint16(number)
		}
		address = host
	}
	labels := strings.Split(strings.TrimSuffix(strings.TrimSpace(address), "."), ".")
	if n := len(labels); n > 2 && strings.EqualFold("."+labels[n-1], wire.ServiceSuffix) {
		address = labels[n-2] + "." + labels[n-1]
	}
	name, err = wire.ServiceName(address)
	return name, port, err
}

// Dial connects to a service.
func (s *Services) Dial(ctx context.Context, address string) (net.Conn, error) {
	name, port, err := parseAddress(address)
	if err != nil {
		return nil, err
	}
	for again := true; ; again = false {
		met, err := s.session(visit{name, circuit.LabelOf(ctx)})
		if err != nil {
			return nil, err
		}
		select {
		case <-met.ready:
		case <-ctx.Done():
			return nil, ctx.Err()
		}
		err = met.err
		if err == nil {
			var conn net.Conn
			conn, err = met.connect(ctx, port)
			if err == nil {
				return conn, nil
			}
		}
		if !again || met.err != nil || !met.mux.IsClosed() {
			return nil, fmt.Errorf("%s%s: %w", name, wire.ServiceSuffix, err)
		}
	}
}

func (s *session) over() bool {
	select {
	case <-s.ready:
		return s.err != nil || s.mux.IsClosed()
	default:
		return false
	}
}

func (s *Services) session(v visit) (*session, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	maps.DeleteFunc(s.sessions, func(_ visit, met *session) bool { return met.over() })
	if met := s.sessions[v]; met != nil {
		return met, nil
	} else if len(s.sessions) >= maxSessions {
		return nil, fmt.Errorf("this node is connected to %d services already", maxSessions)
	}
	met := &session{ready: make(chan struct{})}
	if !s.work.Go(func() { s.keepSession(v, met) }) {
		return nil, net.ErrClosed
	}
	s.sessions[v] = met
	return met, nil
}

func (s *Services) keepSession(v visit, met *session) {
	ctx, cancel := context.WithCancel(s.work)
	defer cancel()
	for range invitations {
		inv, hop, err := s.introduce(ctx, v)
		if err == nil {
			err = s.pin(v.name, inv.OwnerKey)
		}
		if err != nil {
			met.err = err
			break
		}
		met.err = s.follow(ctx, v.name, inv, hop, met)
		if met.err == nil {
			break
		}
	}
	close(met.ready)
	if met.err != nil {
		return
	}
	defer met.mux.Close()
	// Labels may be many, and each session takes a circuit.
	idle := circuit.Rotation
	if v.label != "" {
		idle = time.Minute
	}
	for clock.SleepOr(ctx, idle, met.mux.CloseChan()) && !met.mux.IsClosed() && met.mux.NumStreams() > 0 {
	}
}

// follow goes to the place of an invitation. Its circuit lasts until ctx ends.
func (s *Services) follow(ctx context.Context, name string, inv *pb.Invitation, hop cell.Hop, met *session) error {
	c, err := task.FirstOf(ctx, approaches, func(ctx context.Context) (*circuit.Circuit, error) {
		return s.circuits.To(ctx, meetingPlace(inv))
	}, func(c *circuit.Circuit) { _ = c.Close() })
	if err != nil {
		return fmt.Errorf("%w: its rendezvous cannot be reached: %w", ErrOffline, err)
	}
	context.AfterFunc(ctx, func() { _ = c.Close() })
	asking, cancel := context.WithTimeout(ctx, circuit.StepTimeout)
	defer cancel()
	conn, err := c.Begin(asking, wire.RendezvousService, &pb.Meeting{Cookie: inv.Cookie}, &pb.Blob{})
	if err == nil {
		end := cell.Client(conn)
		end.Extend(hop)
		met.mux, err = mux.Client(end)
	}
	if err == nil { // only the service can answer under this key
		defer context.AfterFunc(asking, func() { _ = c.Close() })()
		_, err = met.mux.Ping()
	}
	if err != nil {
		return errors.Join(fmt.Errorf("%w: it did not come to the rendezvous", ErrOffline), err, c.Close())
	}
	met.addr, met.ports = cell.Addr(name+wire.ServiceSuffix), inv.Ports
	if len(inv.Revealed) > 0 {
		met.addr = cell.Addr(c.Last().Peer.String())
	}
	return nil
}
