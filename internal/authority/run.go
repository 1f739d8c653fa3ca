package authority

import (
	"context"
	"errors"
	"sync"
	"time"

	ma "github.com/multiformats/go-multiaddr"

	"github.com/skipstone-net/skipstone/internal/authority/cluster"
	"github.com/skipstone-net/skipstone/internal/authority/internal/pb"
	"github.com/skipstone-net/skipstone/internal/authority/serve"
	"github.com/skipstone-net/skipstone/internal/authority/settings"
	"github.com/skipstone-net/skipstone/internal/authority/storage"
	"github.com/skipstone-net/skipstone/internal/base/clock"
	"github.com/skipstone-net/skipstone/internal/base/metrics"
	"github.com/skipstone-net/skipstone/internal/base/task"
	"github.com/skipstone-net/skipstone/internal/protocol/store"
)

// This file keeps a server up while it is fit to serve, and down while it is not. Members reuse
// a connection that is open, so only closing it sends them to another server.

const (
	heartbeat = 500 * time.Millisecond
)

// Run serves on a host from [Authority.NewHost] until ctx ends. It closes that host while etcd is
// out of reach or the machine's clock disagrees with the other servers', and replaces it after a
// rotation. It tells report where it listens, or why it has stopped for now. It returns early only
// for what needs the operator.
func (a *Authority) Run(ctx context.Context, report func(listening []ma.Multiaddr, stopped error)) error {
	ownClock := cluster.NewClock(a.db, a.wall)
	reported := ""
	served := false
	for {
		err := ownClock.Mend(ctx)
		if err == nil {
			err = a.runOnce(ctx, ownClock, func(addrs []ma.Multiaddr) {
				served, reported = true, ""
				report(addrs, nil)
			})
		}
		kind := kindOf(err)
		switch {
		case ctx.Err() != nil:
			return nil //nolint:nilerr // the end of ctx is no failure
		case needsOperator(err) || kind == nil && !served:
			return err
		case kind == nil:
			kind = err
		}
		if kind.Error() != reported {
			reported = kind.Error()
			report(nil, err)
		}
		if !errors.Is(err, serve.ErrRetired) && !clock.Sleep(ctx, heartbeat) {
			return nil
		}
	}
}

// needsOperator reports whether waiting cannot mend a failure.
func needsOperator(err error) bool {
	_, damaged := errors.AsType[*store.DamageError](err)
	return damaged || errors.Is(err, storage.ErrNoKey) || errors.Is(err, settings.ErrRemoved)
}

// kindOf returns nil unless a failure is of a kind that may pass.
func kindOf(err error) error {
	if errors.Is(err, store.ErrUnknown) {
		return store.ErrUnreachable
	}
	passing := []error{store.ErrUnreachable, store.ErrLost, store.ErrFull, serve.ErrRetired, cluster.ErrSkewed, cluster.ErrClockSet}
	for _, kind := range passing {
		if errors.Is(err, kind) {
			return kind
		}
	}
	return nil
}

func (a *Authority) runOnce(ctx context.Context, ownClock *cluster.Clock, listening func([]ma.Multiaddr)) error {
	if err := a.db.Reach(ctx); err != nil {
		return err
	}
	err := a.db.Update(func(tx *storage.Tx) error {
		own, err := tx.Own()
		if err != nil || !tx.Replicated() {
			return err
		}
		return settings.Announce(tx, own) // the machine's addresses may have changed
	})
	if err != nil {
		return err
	}
	// One of several listens only once it can answer, or it would keep callers from the others.
	newHost := serve.NewHost
	listens := a.db.Shared() == nil
	if !listens {
		newHost = serve.NewDeafHost
	}
	h, err := newHost(a.db)
	if err != nil {
		return err
	}
	s, err := a.start(h)
	if err != nil {
		return errors.Join(err, h.Close())
	}
	ctx, stop := context.WithCancelCause(ctx)
	agreed := sync.OnceFunc(func() {
		if !listens {
			if err := serve.StartListening(a.db, h); err != nil {
				stop(err)
				return
			}
		}
		s.server.SetReady()
		metrics.AuthorityServing.Set(1)
		listening(h.Addrs())
	})
	watching := task.Within(ctx)
	watching.Go(func() { stop(a.keepFit(watching, s.server, ownClock)) })
	watching.Go(func() { stop(ownClock.KeepInStep(watching, s.server, agreed)) })
	<-ctx.Done()
	s.server.Tasks.Stop()
	_ = h.Close() // first, as the server's work may be waiting for etcd
	watching.Close()
	metrics.AuthorityServing.Set(0)
	return errors.Join(context.Cause(ctx), s.Close())
}

// keepFit returns why the server must stop.
func (a *Authority) keepFit(ctx context.Context, s *serve.Server, ownClock *cluster.Clock) error {
	for clock.Sleep(ctx, heartbeat) {
		if s.Shared != nil && ownClock.WasSet() {
			return cluster.ErrClockSet
		}
		if err := a.db.Reach(ctx); err != nil {
			return err
		}
		// Etcd may be lost between the two, and that must not take a transaction's patience to show.
		read := make(chan error, 1)
		s.Tasks.Go(func() {
			read <- s.View(func(tx *storage.Tx) error {
				if tx.Replicated() && !tx.Get(storage.ServersBucket, tx.Replica().Server, new(pb.ServerState)) {
					return settings.ErrRemoved
				}
				return nil
			})
		})
		select {
		case err := <-read:
			if errors.Is(err, serve.ErrRetired) || needsOperator(err) { // a lone server's disk may only be slow
				return err
			}
		case <-time.After(heartbeat):
		}
	}
	return nil
}
