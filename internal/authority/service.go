package authority

import (
	"context"
	"io"

	"github.com/libp2p/go-libp2p/core/host"

	"github.com/skipstone-net/skipstone/internal/protocol/admission"
	"github.com/skipstone-net/skipstone/internal/protocol/wire"
)

// This file wires the parts of a serving authority together.

// A service is an authority on a host.
type service struct {
	server    *server
	relays    *ring
	publisher *clerk
	responder *responder
}

// NewHost returns a host with the authority's identity that listens where the settings say.
func (a *Authority) NewHost() (host.Host, error) { return doNewHost(a.db) }

// Serve answers members on h, which must have the authority's identity, until the
// result is closed. After a rotation it answers no more; [Authority.Run] follows one.
func (a *Authority) Serve(h host.Host) (io.Closer, error) {
	s, err := a.start(h)
	if err != nil {
		return nil, err
	}
	s.server.setReady()
	return s, nil
}

// start returns a service that lets no call in yet.
func (a *Authority) start(h host.Host) (*service, error) {
	srv, err := newServer(a.db, h, a.wall, prepare)
	if err != nil {
		return nil, err
	}
	s := &service{server: srv, publisher: newClerk(srv)}
	s.relays, err = newRing(srv)
	if err != nil {
		srv.tasks.Close()
		return nil, err
	}
	votes := newBallots(srv)
	spreader := newHerald(srv)
	s.responder = newResponder(srv, s.relays, s.publisher, votes)

	srv.listen(wire.RosterProtocol, s.publisher.serve)
	srv.listen(wire.RosterReturnProtocol, s.responder.takeBack)
	srv.listen(wire.AmendmentsProtocol, spreader.serveAmendments)
	handle(srv, wire.AuthorityProtocol, s.responder.respond)
	handle(srv, wire.NeighbourhoodProtocol, s.relays.respond)
	handle(srv, admission.RegistrationProtocol, votes.confirm)

	srv.whenReady(func() { s.publisher.spreadNews(s.relays.reissueAround, spreader.wake) })
	srv.lead(s.publisher.keep, s.relays.keepReissuing, spreader.spreadAmendments, s.doChores)
	return s, nil
}

// prepare makes up for what has happened to the state while nothing served it.
func prepare(tx *txn) error {
	beginRecovery(tx)
	if err := migrateList(tx); err != nil {
		return err
	}
	return settle(tx)
}

// doChores takes up what the other servers on etcd leave to the leader.
func (s *service) doChores(ctx context.Context) {
	if s.server.shared == nil {
		return
	}
	s.server.follow(ctx, func() (done bool) {
		s.publisher.review()
		err := s.server.update(func(tx *txn) error {
			tellTime(tx, s.server.wall)
			s.relays.collect(tx)
			return nil
		})
		return err == nil
	})
}

// Close implements [io.Closer].
func (s *service) Close() error {
	s.server.tasks.Stop()
	s.relays.awaitSigning()
	s.server.tasks.Close()
	return nil
}
