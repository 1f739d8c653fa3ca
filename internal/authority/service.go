package authority

import (
	"context"
	"io"

	"github.com/libp2p/go-libp2p/core/host"

	"github.com/skipstone-net/skipstone/internal/authority/answer"
	"github.com/skipstone-net/skipstone/internal/authority/cluster"
	"github.com/skipstone-net/skipstone/internal/authority/govern"
	"github.com/skipstone-net/skipstone/internal/authority/publish"
	"github.com/skipstone-net/skipstone/internal/authority/registry"
	"github.com/skipstone-net/skipstone/internal/authority/relays"
	"github.com/skipstone-net/skipstone/internal/authority/serve"
	"github.com/skipstone-net/skipstone/internal/authority/storage"
	"github.com/skipstone-net/skipstone/internal/authority/voting"
	"github.com/skipstone-net/skipstone/internal/protocol/admission"
	"github.com/skipstone-net/skipstone/internal/protocol/wire"
)

// This file wires the parts of a serving authority together.

// A service is an authority on a host.
type service struct {
	server    *serve.Server
	relays    *relays.Service
	publisher *publish.Publisher
	responder *answer.Responder
}

// NewHost returns a host with the authority's identity that listens where the settings say.
func (a *Authority) NewHost() (host.Host, error) { return serve.NewHost(a.db) }

// Serve answers members on h, which must have the authority's identity, until the
// result is closed. After a rotation it answers no more; [Authority.Run] follows one.
func (a *Authority) Serve(h host.Host) (io.Closer, error) {
	s, err := a.start(h)
	if err != nil {
		return nil, err
	}
	s.server.SetReady()
	return s, nil
}

// start returns a service that lets no call in yet.
func (a *Authority) start(h host.Host) (*service, error) {
	srv, err := serve.New(a.db, h, a.wall, prepare)
	if err != nil {
		return nil, err
	}
	s := &service{server: srv, publisher: publish.New(srv)}
	s.relays, err = relays.New(srv)
	if err != nil {
		srv.Tasks.Close()
		return nil, err
	}
	votes := voting.New(srv)
	spreader := govern.NewSpreader(srv)
	s.responder = answer.New(srv, s.relays, s.publisher, votes)

	srv.Listen(wire.RosterProtocol, s.publisher.ServeRoster)
	srv.Listen(wire.RosterReturnProtocol, s.responder.TakeBack)
	srv.Listen(wire.AmendmentsProtocol, spreader.Serve)
	serve.Handle(srv, wire.AuthorityProtocol, s.responder.Respond)
	serve.Handle(srv, wire.NeighbourhoodProtocol, s.relays.Respond)
	serve.Handle(srv, admission.RegistrationProtocol, votes.Confirm)

	srv.WhenReady(func() { s.publisher.SpreadNews(s.relays.ReissueAround, spreader.Wake) })
	srv.Lead(s.publisher.KeepRoster, s.relays.KeepReissuing, spreader.Spread, s.doChores)
	return s, nil
}

// prepare makes up for what has happened to the state while nothing served it.
func prepare(tx *storage.Tx) error {
	registry.BeginRecovery(tx)
	if err := registry.MigrateList(tx); err != nil {
		return err
	}
	return govern.Settle(tx)
}

// doChores takes up what the other servers on etcd leave to the leader.
func (s *service) doChores(ctx context.Context) {
	if s.server.Shared == nil {
		return
	}
	s.server.Follow(ctx, func() (done bool) {
		s.publisher.Review()
		err := s.server.Update(func(tx *storage.Tx) error {
			cluster.TellTime(tx, s.server.Wall)
			s.relays.CollectTouched(tx)
			return nil
		})
		return err == nil
	})
}

// Close implements [io.Closer].
func (s *service) Close() error {
	s.server.Tasks.Stop()
	s.relays.AwaitSigning()
	s.server.Tasks.Close()
	return nil
}
