// Package etcd keeps an authority's state in etcd, for any number of servers. Importing it
// sets [store.Connect].
//
// Transactions use the clock, randomness and signing, so it is their writes that are
// replicated. Each process has a copy of the whole state, and etcd has a log of commits:
//
//   - A read asks etcd, linearizably, for the commits that its copy lacks.
//   - A write runs on the copy, and is appended only if the log still ends where the copy does.
//     Otherwise the copy catches up, and the transaction runs again.
//   - A commit is one key, whatever it changes. A large one is put in parts first, which count
//     only once that key names them. So etcd's limits on a request bind no transaction.
//   - A commit has a random ID, and can succeed only once. If its answer is lost it is sent
//     again, and the log then shows whose commit took its place.
//   - A read is never an etcd transaction, which etcd 3.4 refuses while it is full.
//   - A watch only hastens a read. Nothing asks for an old revision, so neither compaction nor a
//     broken watch loses anything.
//   - The leader now and then writes the state as a new base, and deletes the log before the last.
package etcd

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strings"
	"sync"
	"time"

	logging "github.com/ipfs/go-log/v2"
	"go.etcd.io/etcd/api/v3/mvccpb"
	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	clientv3 "go.etcd.io/etcd/client/v3"
	"go.uber.org/zap"
	"google.golang.org/grpc"
	"google.golang.org/grpc/backoff"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/status"

	"github.com/skipstone-net/skipstone/internal/base/clock"
	"github.com/skipstone-net/skipstone/internal/protocol/store"
)

var log = logging.Logger("skipstone/etcd")

const (
	// patience outlasts an election, which takes a second or two at etcd's defaults.
	patience = 8 * time.Second
	// firstAttempt is soon over, as a member that is paused, or has just lost its leader, says
	// nothing. Later ones are longer, for a cluster that is only slow.
	firstAttempt = 750 * time.Millisecond
	retryPause   = 50 * time.Millisecond
)

func init() {
	store.Connect = func(r store.Remote) (store.Shared, error) {
		s, err := Open(r)
		if err != nil {
			return nil, err
		}
		return s, nil
	}
}

// A Store is a [store.Shared]. It is safe for concurrent use.
type Store struct {
	remote store.Remote
	client *clientv3.Client
	// writing is held by the one transaction of this process that may commit.
	writing chan struct{}
	loading chan struct{}
	// metLearner wakes [Store.avoidLearners].
	metLearner chan struct{}
	avoiding   sync.WaitGroup

	mu      sync.Mutex // is never held across a request
	copy    *state     // nil until it is loaded
	changed chan struct{}
	undone  error
}

// Open returns at once. It is the transactions that wait for etcd.
func Open(r store.Remote) (*Store, error) {
	s := &Store{
		remote: r, changed: make(chan struct{}),
		writing: make(chan struct{}, 1), loading: make(chan struct{}, 1), metLearner: make(chan struct{}, 1),
	}
	reconnect := grpc.ConnectParams{ // gRPC would back off for two minutes
		Backoff:           backoff.Config{BaseDelay: 200 * time.Millisecond, Multiplier: 1.5, Jitter: 0.2, MaxDelay: time.Second},
		MinConnectTimeout: 5 * time.Second,
	}
	cfg := clientv3.Config{
		Endpoints: r.Endpoints, Logger: zap.NewNop(), MaxUnaryRetries: 1, // we retry, and know when that is safe
		DialKeepAliveTime: 10 * time.Second, DialKeepAliveTimeout: 3 * time.Second,
		DialOptions: []grpc.DialOption{grpc.WithChainUnaryInterceptor(noteCause), grpc.WithConnectParams(reconnect)},
	}
	if r.CA+r.Cert+r.Key != "" {
		if _, err := loadTLS(r); err != nil {
			return nil, err
		}
		cfg.DialOptions = append(cfg.DialOptions, grpc.WithTransportCredentials(freshTLS{credentials.NewTLS(nil), r}))
	}
	var err error
	if s.client, err = clientv3.New(cfg); err != nil {
		return nil, err
	}
	s.avoiding.Go(func() { s.avoidLearners(s.client.Ctx()) })
	return s, nil
}

// Close implements [store.Shared].
func (s *Store) Close() error {
	defer s.avoiding.Wait()
	return s.client.Close()
}

// Changed implements [store.Shared].
func (s *Store) Changed() <-chan struct{} {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.changed
}

// Reach implements [store.Shared].
func (s *Store) Reach(ctx context.Context) error {
	_, err := s.latest(ctx)
	return err
}

// View implements [store.Store].
func (s *Store) View(fn func(store.Tx) error) error {
	at, err := s.latest(s.client.Ctx())
	if err != nil {
		return err
	}
	return (&tx{items: at.items}).run(fn)
}

// Update implements [store.Store].
func (s *Store) Update(fn func(store.Tx) error) error {
	ctx, cancel := context.WithTimeout(s.client.Ctx(), time.Minute)
	defer cancel()
	select {
	case s.writing <- struct{}{}:
		defer func() { <-s.writing }()
	case <-ctx.Done():
		return s.unreachable(ctx.Err())
	}
	at, fresh, err := s.current(), false, error(nil)
	if at == nil {
		at, err = s.latest(ctx)
	}
	for ; err == nil; fresh = true {
		t := &tx{items: at.items, writable: true}
		refusal := t.run(fn)
		if refusal == nil && len(t.writes) > 0 {
			if committed, err := s.commit(ctx, at, t.writes); committed || err != nil {
				return err
			}
			at = s.current()
			continue
		}
		// One that writes nothing is a read, and must not have read what was already stale.
		ran := at
		if fresh {
			return refusal
		} else if at, err = s.latest(ctx); err == nil && at == ran {
			return refusal
		}
	}
	return err
}

// send makes a request until etcd answers it, so it must be harmless to repeat. Repeated says that
// an earlier attempt may have been applied, whatever became of the last.
func (s *Store) send(ctx context.Context, request func(context.Context) error) (repeated bool, err error) {
	s.mu.Lock()
	undone := s.undone
	s.mu.Unlock()
	if undone != nil {
		return false, undone
	}
	var cause error
	ctx, cancel := context.WithTimeout(context.WithValue(clientv3.WithRequireLeader(ctx), causeKey{}, &cause), patience)
	defer cancel()
	for timeout := firstAttempt; ; {
		attempt, cancel := context.WithTimeout(ctx, timeout)
		err := request(attempt)
		if attempt.Err() != nil {
			timeout += timeout / 4
		}
		cancel()
		switch {
		case err == nil:
			return repeated, nil
		case fromLearner(err):
			clock.Nudge(s.metLearner)
		case passing(err):
			repeated = true
		default:
			return repeated, refused(err)
		}
		if !clock.Sleep(ctx, retryPause) {
			return repeated, s.unreachable(cmp.Or(cause, err))
		}
	}
}

// do sends a transaction that writes.
func (s *Store) do(ctx context.Context, conditions []clientv3.Cmp, then, otherwise []clientv3.Op) (reply answer, err error) {
	reply.repeated, err = s.send(ctx, func(ctx context.Context) (err error) {
		reply.TxnResponse, err = s.client.Txn(ctx).If(conditions...).Then(then...).Else(otherwise...).Commit()
		return err
	})
	return reply, err
}

type answer struct {
	*clientv3.TxnResponse
	repeated bool
}

// get reads linearizably.
func (s *Store) get(ctx context.Context, op clientv3.Op) (found []*mvccpb.KeyValue, err error) {
	_, err = s.send(ctx, func(ctx context.Context) error {
		reply, err := s.client.Do(ctx, op)
		if err == nil {
			found = reply.Get().Kvs
		}
		return err
	})
	return found, err
}

type causeKey struct{}

// noteCause keeps gRPC's words, such as why a handshake fails. Etcd's client replaces them with
// the context's error.
func noteCause(ctx context.Context, method string, request, reply any, conn *grpc.ClientConn, invoke grpc.UnaryInvoker, opts ...grpc.CallOption) error {
	err := invoke(ctx, method, request, reply, conn, opts...)
	if cause, ok := ctx.Value(causeKey{}).(*error); ok && err != nil {
		*cause = errors.New(status.Convert(err).Message())
	}
	return err
}

// passing reports whether another attempt, or another member, may do better.
func passing(err error) bool {
	code := status.Code(err)
	if known, ok := errors.AsType[rpctypes.EtcdError](err); ok {
		code = known.Code()
	}
	// Unknown is also the code of a context's error, and of a proposal that Raft has dropped.
	return code == codes.Unavailable || code == codes.DeadlineExceeded || code == codes.Canceled || code == codes.Unknown ||
		code == codes.Internal || errors.Is(err, rpctypes.ErrTooManyRequests)
}

func (s *Store) unreachable(cause error) error {
	return fmt.Errorf("%w at %s (%w): check that most of its members run, and its TLS settings", store.ErrUnreachable, strings.Join(s.remote.Endpoints, ","), cause)
}
