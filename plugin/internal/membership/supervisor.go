// Package membership makes a repo a member of a network, and runs that member in the daemon.
//
// A [Supervisor] outlasts the member's [Layers], which a join may replace, so the other parts
// hold the supervisor and ask it for the layers at each use.
//
// It takes no lock for that. The current start is one atomic pointer, whose result is written
// once, before its channel is closed. Only the first start and then the one goroutine that
// follows joins write. The fields of a Layers do not change after its start, but for the list
// of agreements, which has a mutex of its own.
package membership

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"

	"github.com/ipfs/boxo/blockstore"
	"github.com/ipfs/boxo/exchange"
	"github.com/ipfs/boxo/mfs"
	pin "github.com/ipfs/boxo/pinning/pinner"
	"github.com/ipfs/go-datastore"
	logging "github.com/ipfs/go-log/v2"
	p2precord "github.com/libp2p/go-libp2p-record"
	"github.com/libp2p/go-libp2p/core/host"

	"github.com/skipstone-net/skipstone/byzskip"
	"github.com/skipstone-net/skipstone/internal/base/clock"
	"github.com/skipstone-net/skipstone/internal/base/task"
	"github.com/skipstone-net/skipstone/internal/protocol/member"
	"github.com/skipstone-net/skipstone/plugin/internal/announce"
	"github.com/skipstone-net/skipstone/plugin/internal/delegated"
	"github.com/skipstone-net/skipstone/plugin/internal/denylist"
	"github.com/skipstone-net/skipstone/plugin/internal/names"
	"github.com/skipstone-net/skipstone/plugin/internal/settings"
	"github.com/skipstone-net/skipstone/plugin/internal/unlisted"
)

var log = logging.Logger(settings.Name)

// Parts are what a member needs of the rest of the daemon.
type Parts struct {
	// Host must not ask the router for addresses, as the member is that router.
	Host      host.Host
	Datastore datastore.Batching
	Validator p2precord.Validator
	Queue     *announce.Queue
	Names     *names.Keeper

	// Exchange fetches for others' circuits.
	Exchange exchange.SessionExchange
	Blocks   blockstore.Blockstore
	Unlisted *unlisted.Set
	Denylist denylist.List
	// Pins and Files are what the operator keeps in the repo.
	Pins  pin.Pinner
	Files *mfs.Root
}

// A Supervisor runs a daemon's member. Kubo wants its router and its exchange before the host
// listens, so the member starts after them, and their calls wait until then.
type Supervisor struct {
	repo     string
	settings *settings.Settings
	stored   *member.Credential // to start from the first time
	parts    Parts

	work    *task.Group
	first   sync.Once
	current atomic.Pointer[startup]
}

// A startup is one attempt to start the member.
type startup struct {
	done   chan struct{} // closed once layers or err is set
	layers *Layers
	err    error
}

// Open reads a repo's credential, and starts nothing.
func Open(repo string, chosen *settings.Settings) (*Supervisor, error) {
	if err := takeJoined(repo); err != nil {
		return nil, err
	}
	credential, err := LoadCredential(repo)
	if err != nil {
		return nil, err
	}
	s := &Supervisor{repo: repo, settings: chosen, stored: credential, work: task.NewGroup()}
	s.current.Store(&startup{done: make(chan struct{})})
	return s, nil
}

// Obstacles says what in the config will keep the member from those whom its stored credential names.
func (s *Supervisor) Obstacles() []string {
	return settings.Obstacles(s.repo, s.settings.Kubo, s.stored)
}

// Use must come before [Supervisor.Start]. Some of the parts are made from the supervisor.
func (s *Supervisor) Use(parts Parts) { s.parts = parts }

// Start starts the member, unless that has been tried, and returns how it went.
func (s *Supervisor) Start() error {
	current := s.current.Load()
	s.first.Do(func() {
		defer close(current.done)
		current.layers, current.err = startLayers(s.work, s.repo, s.settings, s.parts, s.stored)
		if current.err == nil {
			s.work.Go(s.followJoins)
		}
	})
	<-current.done
	return current.err
}

// followJoins takes over what `ipfs skipstone join` leaves for a running daemon.
func (s *Supervisor) followJoins() {
	for clock.Sleep(s.work, joinedPoll) {
		joined, err := loadJoined(s.repo)
		if err != nil {
			continue
		}
		if err := s.takeOver(joined); err != nil {
			log.Errorw("cannot take over from `ipfs skipstone join`: restart the daemon", "err", err)
			return
		}
	}
}

// takeOver starts the member again, unless the one that runs can go on with the credential.
func (s *Supervisor) takeOver(joined *member.Credential) error {
	if running := s.Running(); running != nil {
		err := running.Overlay.Rejoined(joined)
		if err == nil {
			return dropJoined(s.repo)
		}
	}
	next := &startup{done: make(chan struct{})}
	defer close(next.done)
	former := s.current.Swap(next)
	if former.layers != nil {
		if err := former.layers.close(); err != nil {
			log.Warnw("cannot close the former member", "err", err)
		}
	}
	// The records of the former place may have ended with it.
	next.err = errors.Join(joined.Save(credentialPath(s.repo)), s.parts.Queue.ForgetAnnouncements(s.work))
	if next.err == nil {
		next.layers, next.err = startLayers(s.work, s.repo, s.settings, s.parts, joined)
	}
	if next.err != nil {
		return next.err
	}
	return dropJoined(s.repo)
}

// Close stops the member, or ends the waits for one that has not started.
func (s *Supervisor) Close() error {
	s.first.Do(func() {
		never := s.current.Load()
		never.err = byzskip.ErrClosed
		close(never.done)
	})
	s.work.Close()
	if running := s.Running(); running != nil {
		return running.close()
	}
	return nil
}

// Wait returns the layers once they have started, or why they have not.
func (s *Supervisor) Wait(ctx context.Context) (*Layers, error) {
	current := s.current.Load()
	select {
	case <-current.done:
		return current.layers, current.err
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}

// Readable is [Supervisor.Wait], and also fails if no read from the network can succeed now.
func (s *Supervisor) Readable(ctx context.Context) (*Layers, error) {
	layers, err := s.Wait(ctx)
	if err != nil {
		return nil, err
	}
	err = layers.Outage()
	if err == nil && s.settings.Anonymous {
		_, err = layers.Anon.Circuit(ByContent(ctx))
	}
	return layers, err
}

// Running returns nil while there is no member.
func (s *Supervisor) Running() *Layers {
	current := s.current.Load()
	select {
	case <-current.done:
		return current.layers
	default:
		return nil
	}
}

// Private reports whether the network is. It errs on the safe side while there is no member to ask.
func (s *Supervisor) Private() bool {
	running := s.Running()
	return running == nil || running.Overlay.Private()
}

// PublicRouters returns nil if there are none, or they are not to learn what the node wants.
func (s *Supervisor) PublicRouters() *delegated.Routers {
	if s.Private() {
		return nil
	}
	return s.settings.PublicRouters
}
