package etcd

import (
	"context"
	"sync"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"
	"go.etcd.io/etcd/client/v3/concurrency"

	"github.com/skipstone-net/skipstone/internal/base/clock"
)

// This file is what a server does besides transactions.

const (
	// leaseSeconds is how long a leader that has died is waited for.
	leaseSeconds = 5
	restPause    = 500 * time.Millisecond
	// minLog is the least that is logged between two bases.
	minLog = 1 << 20
)

// Lead implements [store.Shared]. Meanwhile it watches for others' commits.
func (s *Store) Lead(ctx context.Context, lead func(context.Context)) {
	var watching sync.WaitGroup
	defer watching.Wait()
	watching.Go(func() { s.watch(ctx) })
	for ok := true; ok; ok = clock.Sleep(ctx, restPause) {
		if err := s.term(ctx, lead); err != nil && ctx.Err() == nil {
			log.Infow("cannot stand for election", "err", err)
		}
	}
}

func (s *Store) term(ctx context.Context, lead func(context.Context)) error {
	ctx, cancel := context.WithCancel(clientv3.WithRequireLeader(ctx))
	defer cancel()
	granting, granted := context.WithTimeout(ctx, 2*firstAttempt)
	lease, err := s.client.Grant(granting, leaseSeconds)
	granted()
	if err != nil {
		return err
	}
	defer func() { // so that the next need not wait for the lease to run out
		ctx, cancel := context.WithTimeout(s.client.Ctx(), firstAttempt)
		defer cancel()
		_, _ = s.client.Revoke(ctx, lease.ID)
	}()
	session, err := concurrency.NewSession(s.client, concurrency.WithLease(lease.ID), concurrency.WithContext(ctx))
	if err != nil {
		return err
	}
	go func() {
		<-session.Done() // which it also is when ctx ends
		cancel()
	}()
	// A campaign that is given up waits for etcd, for as long as that takes.
	elected := make(chan error, 1)
	go func() { elected <- concurrency.NewElection(session, s.remote.Prefix+"leader").Campaign(ctx, "") }()
	select {
	case err = <-elected:
	case <-ctx.Done():
		err = ctx.Err()
	}
	if err != nil {
		return err
	}
	var tidying sync.WaitGroup
	tidying.Go(func() { s.keepTrimming(ctx) })
	lead(ctx)
	cancel()
	tidying.Wait()
	return nil
}

// watch begins at the present each time, so it asks for nothing that may be compacted.
func (s *Store) watch(ctx context.Context) {
	for ok := true; ok; ok = clock.Sleep(ctx, restPause) {
		watching, cancel := context.WithCancel(clientv3.WithRequireLeader(ctx))
		for news := range s.client.Watch(watching, s.headKey(), clientv3.WithCreatedNotify()) {
			at, last := s.current(), len(news.Events)-1
			if at == nil || last < 0 || string(news.Events[last].Kv.Value) != encode(at.mark) {
				_ = s.Reach(ctx) // transactions report a failure
			}
		}
		cancel()
	}
}

// keepTrimming writes a base once the log has outgrown the last. That at most doubles what is written.
func (s *Store) keepTrimming(ctx context.Context) {
	for logged, size := 0, 0; ; {
		changed, at := s.Changed(), s.current()
		if at != nil && (at.logged-logged > max(minLog, size) || at.logged < logged) {
			var err error
			if size, err = s.rebase(ctx, at); err != nil && ctx.Err() == nil {
				log.Errorw("cannot trim the log in etcd", "err", err)
			}
			logged = at.logged
		}
		if !clock.Sleep(ctx, restPause) || !clock.SleepOr(ctx, time.Hour, changed) {
			return
		}
	}
}
