package service

import (
	"context"
	"crypto/ed25519"
	"errors"
	"fmt"
	"net"
	"sync"

	"github.com/skipstone-net/skipstone/anon/internal/cell"
	"github.com/skipstone-net/skipstone/anon/internal/mux"
	"github.com/skipstone-net/skipstone/anon/internal/onion"
	"github.com/skipstone-net/skipstone/anon/internal/room"
	"github.com/skipstone-net/skipstone/anon/internal/view"
	"github.com/skipstone-net/skipstone/internal/base/limit"
	"github.com/skipstone-net/skipstone/internal/protocol/wire"
)

// Options say how a service is offered.
type Options struct {
	// Reveal has it meet its visitors at its own member.
	Reveal bool
	// Confirm has visitors name a port, and wait to be accepted or refused.
	Confirm bool
}

// A Listener is one hidden service. It is safe for concurrent use.
type Listener struct {
	party
	Options
	name  string
	owner ed25519.PrivateKey

	life    context.Context
	end     func()
	conns   chan net.Conn
	seen    onion.Replays
	perPass *limit.Rates[view.PassID]
	seats   room.Room[view.PassID]
	streams *mux.Server

	points, venues *posts
	inUse          venues

	mu       sync.Mutex
	meetings map[string]*meeting // by the visitor's offer
	renewal  error               // of the name, the last time
}

// Listen offers a service, and returns once visitors can reach it.
func (s *Services) Listen(ctx context.Context, name string, opts Options) (*Listener, error) {
	name, err := wire.ServiceName(name)
	if err != nil {
		return nil, err
	} else if opts.Reveal && s.view.Self().Client {
		return nil, errors.New("only a member can reveal itself: a client has no place at which to meet")
	}
	life, cancel := context.WithCancel(s.work)
	l := &Listener{
		party: s.party, Options: opts, name: name, life: life, conns: make(chan net.Conn), meetings: map[string]*meeting{},
		perPass: limit.NewRates[view.PassID](requestsPerPass, passBurst), streams: mux.NewServer(maxStreams),
		seats:  room.Room[view.PassID]{Size: maxMeetings, Patience: meetingPatience},
		points: newPosts(maxPoints(s.view)), venues: newPosts(venueCount),
	}
	l.end = func() {
		cancel()
		s.mu.Lock()
		defer s.mu.Unlock()
		if s.listeners[name] == l {
			delete(s.listeners, name)
		}
	}
	s.mu.Lock()
	if s.listeners[name] != nil {
		err = fmt.Errorf("this node offers %s already", name)
	} else {
		s.listeners[name] = l
	}
	s.mu.Unlock()
	if err == nil {
		err = l.start(ctx)
	}
	if err != nil {
		l.end()
		return nil, err
	}
	return l, nil
}

func (l *Listener) start(ctx context.Context) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(l.life, cancel)()
	if err := l.claim(ctx); err != nil {
		return err
	}
	for i := range venueCount {
		l.work.Go(func() { l.venues.keep(l.life, i, l.keepVenue) })
	}
	for rank := range maxPoints(l.view) {
		l.work.Go(func() { l.points.keep(l.life, rank, func(held func()) error { return l.attend(rank, held) }) })
	}
	if err := errors.Join(l.points.wait(ctx), l.venues.wait(ctx)); ctx.Err() != nil {
		return ctx.Err()
	} else if err != nil {
		return fmt.Errorf("%s: %w", l.name, l.outOfReach())
	}
	return nil
}

// Serving returns nil if visitors can reach a service of ours, and else why they cannot.
func (s *Services) Serving(name string) error {
	name, err := wire.ServiceName(name)
	if err != nil {
		return err
	}
	s.mu.Lock()
	l := s.listeners[name]
	s.mu.Unlock()
	if l == nil {
		return fmt.Errorf("this node does not offer %s", name)
	}
	l.mu.Lock()
	renewal := l.renewal
	l.mu.Unlock()
	switch {
	case s.view.Neighbours() == 0:
		return errors.New("this node has no neighbour")
	case errors.Is(renewal, ErrNameTaken):
		return renewal
	case len(l.nameKeys()) == 0:
		return errors.Join(errors.New("it has no key for its name"), renewal)
	}
	return l.outOfReach()
}

func (l *Listener) outOfReach() error {
	if err := l.points.failure(); err != nil {
		return fmt.Errorf("none of its introduction points can be reached: %w", err)
	} else if err := l.venues.failure(); err != nil {
		return fmt.Errorf("it has no circuit by which to answer: %w", err)
	}
	return nil
}

// Accept implements [net.Listener].
func (l *Listener) Accept() (net.Conn, error) {
	select {
	case conn := <-l.conns:
		return conn, nil
	case <-l.life.Done():
		return nil, net.ErrClosed
	}
}

// Addr implements [net.Listener].
func (l *Listener) Addr() net.Addr { return cell.Addr(l.name + wire.ServiceSuffix) }

// Close takes the service offline, and ends its connections.
func (l *Listener) Close() error {
	l.end()
	return nil
}
