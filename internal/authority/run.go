package authority

import (
	"context"
	"errors"
	"sync"
	"time"

	ma "github.com/multiformats/go-multiaddr"
	"google.golang.org/protobuf/proto"

	"github.com/skipstone-net/skipstone/internal/authority/internal/pb"
	"github.com/skipstone-net/skipstone/internal/base/clock"
	"github.com/skipstone-net/skipstone/internal/base/metrics"
	"github.com/skipstone-net/skipstone/internal/base/task"
	"github.com/skipstone-net/skipstone/internal/protocol/store"
)

// This file keeps a server up while it is fit to serve, and down while it is not. Members reuse
// a connection that is open, so only closing it sends them to another server.

const (
	heartbeat = 500 * time.Millisecond
	// etcdPatience outlasts etcd's election of a leader, and is less than a transaction's.
	etcdPatience = 4 * time.Second
)

// Run serves on a host from [Authority.NewHost] until ctx ends. It closes that host while etcd is
// out of reach or the machine's clock disagrees with the other servers', and replaces it after a
// rotation. It tells report where it listens, or why it has stopped for now. It returns early only
// for what needs the operator.
func (a *Authority) Run(ctx context.Context, report func(listening []ma.Multiaddr, stopped error)) error {
	step, reported := newStep(a.db, a.wall), ""
	for served := false; ; {
		err := step.mend(ctx)
		if err == nil {
			err = a.runOnce(ctx, step, func(addrs []ma.Multiaddr) {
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
		if !errors.Is(err, errRetired) && !clock.Sleep(ctx, heartbeat) {
			return nil
		}
	}
}

// needsOperator reports whether waiting cannot mend a failure.
func needsOperator(err error) bool {
	_, damaged := errors.AsType[*store.DamageError](err)
	return damaged || errors.Is(err, errNoKey) || errors.Is(err, errRemoved)
}

// kindOf returns nil unless a failure is of a kind that may pass.
func kindOf(err error) error {
	if errors.Is(err, store.ErrUnknown) {
		return store.ErrUnreachable
	}
	for _, kind := range []error{store.ErrUnreachable, store.ErrLost, store.ErrFull, errRetired, errSkewed, errClockSet} {
		if errors.Is(err, kind) {
			return kind
		}
	}
	return nil
}

func (a *Authority) runOnce(ctx context.Context, step *step, listening func([]ma.Multiaddr)) error {
	if err := a.db.reach(ctx); err != nil {
		return err
	}
	err := a.db.update(func(tx *txn) error {
		own, err := tx.own()
		if err != nil || !tx.replicated() {
			return err
		}
		return announce(tx, own) // the machine's addresses may have changed
	})
	if err != nil {
		return err
	}
	// One of several listens only once it can answer, or it would keep callers from the others.
	newHost := doNewHost
	listens := a.db.shared() == nil
	if !listens {
		newHost = newDeafHost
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
			if err := startListening(a.db, h); err != nil {
				stop(err)
				return
			}
		}
		s.server.setReady()
		metrics.AuthorityServing.Set(1)
		listening(h.Addrs())
	})
	watching := task.Within(ctx)
	watching.Go(func() { stop(a.keepFit(watching, s.server, step)) })
	watching.Go(func() { stop(step.keep(watching, s.server, agreed)) })
	<-ctx.Done()
	s.server.tasks.Stop()
	_ = h.Close() // first, as the server's work may be waiting for etcd
	watching.Close()
	metrics.AuthorityServing.Set(0)
	return errors.Join(context.Cause(ctx), s.Close())
}

// reach goes by the folder's latest way to etcd, which [Replicate] may have changed.
func (db *database) reach(ctx context.Context) error {
	b := db.backing.Load()
	if b.shared == nil {
		return nil
	}
	var named pb.Replica
	err := b.local.View(func(tx store.Tx) error {
		tx.Get(metaBucket, replicaKey, &named)
		return nil
	})
	if err == nil && !proto.Equal(&named, b.replica) {
		err = db.reopen(b)
	}
	if err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(ctx, etcdPatience)
	defer cancel()
	return db.backing.Load().shared.Reach(ctx)
}

// keepFit returns why the server must stop.
func (a *Authority) keepFit(ctx context.Context, s *server, step *step) error {
	for clock.Sleep(ctx, heartbeat) {
		if s.shared != nil && step.wasSet() {
			return errClockSet
		} else if err := a.db.reach(ctx); err != nil {
			return err
		}
		// Etcd may be lost between the two, and that must not take a transaction's patience to show.
		read := make(chan error, 1)
		s.tasks.Go(func() {
			read <- s.view(func(tx *txn) error {
				if tx.replicated() && !tx.Get(serversBucket, tx.replica().Server, new(pb.ServerState)) {
					return errRemoved
				}
				return nil
			})
		})
		select {
		case err := <-read:
			if errors.Is(err, errRetired) || needsOperator(err) { // a lone server's disk may only be slow
				return err
			}
		case <-time.After(heartbeat):
		}
	}
	return nil
}
