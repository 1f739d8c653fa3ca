package authority_test

import (
	"context"
	"flag"
	"fmt"
	"os"
	"sync"
	"testing"

	clientv3 "go.etcd.io/etcd/client/v3"
	"google.golang.org/protobuf/proto"

	"github.com/skipstone-net/skipstone/internal/authority"
	"github.com/skipstone-net/skipstone/internal/authority/storage"
	"github.com/skipstone-net/skipstone/internal/lab/etcdtest"
	"github.com/skipstone-net/skipstone/internal/lab/testnet"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/store"
	_ "github.com/skipstone-net/skipstone/internal/protocol/store/etcd"
)

// This file runs the package's test networks on the other store.

var onEtcd = flag.Bool("etcd", false, "keep the state of each test network's authority in a real etcd")

func TestMain(m *testing.M) {
	if flag.Parse(); *onEtcd {
		dir := must(os.MkdirTemp("", "etcd"))
		defer os.RemoveAll(dir)
		cluster := must(etcdtest.Plan(dir, 1))
		defer cluster.Close()
		must(cluster, cluster.Run(clientv3.Config{}))
		foundOn(cluster)
	}
	m.Run()
}

func foundOn(cluster *etcdtest.Cluster) {
	for range cap(outsiders) {
		o := outsider{make(chan func()), make(chan func()), make(chan struct{})}
		outsiders <- o
		go func() {
			for job := range o.jobs {
				job()
				o.back <- nil
			}
		}()
	}
	// Networks with one seed have one prefix, so each gets a place of its own.
	networks, connect := 0, store.Connect
	var current *bridge
	store.Connect = func(r store.Remote) (_ store.Shared, err error) {
		if current == nil {
			current, r.Prefix = &bridge{changed: make(chan struct{})}, fmt.Sprint(networks, r.Prefix)
			outside(func(func(func())) { current.Shared, err = connect(r) })
		}
		return current, err
	}
	testnet.Found = func(dir string, p cert.Params, s authority.Settings) (*authority.Authority, error) {
		networks, current = networks+1, nil
		if _, err := authority.InitPublic(dir, p, s); err != nil {
			return nil, err
		} else if err := authority.Replicate(dir, authority.Etcd{Endpoints: cluster.Clients}); err != nil {
			return nil, err
		}
		return authority.Open(dir)
	}
}

// An outsider is a goroutine in real time. Virtual time stands still for whoever waits for one,
// whereas it would never move again if etcd's client lived in it.
type outsider struct {
	jobs, back chan func()
	resume     chan struct{}
}

var outsiders = make(chan outsider, 16)

// outside runs a job in real time. What that gives to inside runs in the caller's goroutine.
func outside(job func(inside func(func()))) {
	o := <-outsiders
	defer func() { outsiders <- o }()
	o.jobs <- func() {
		job(func(fn func()) {
			o.back <- fn
			<-o.resume
		})
	}
	for fn := <-o.back; fn != nil; fn = <-o.back {
		fn()
		o.resume <- struct{}{}
	}
}

// A bridge is the store in etcd, for the one server of a network in virtual time.
type bridge struct {
	store.Shared

	mu      sync.Mutex
	changed chan struct{}
	commits int
}

func (b *bridge) run(transact func(func(store.Tx) error) error, fn func(store.Tx) error) (err error) {
	outside(func(inside func(func())) {
		err = transact(func(tx store.Tx) (err error) {
			inside(func() { err = fn(tx) })
			return err
		})
	})
	return err
}

func (b *bridge) View(fn func(store.Tx) error) error { return b.run(b.Shared.View, fn) }
func (b *bridge) Fill(fn func(store.Tx) error) error { return b.run(b.Shared.Fill, fn) }

func (b *bridge) Update(fn func(store.Tx) error) error {
	b.mu.Lock()
	defer b.mu.Unlock()
	committed := b.Shared.Changed()
	var paged bool
	err := b.run(b.Shared.Update, func(tx store.Tx) error { return fn(pageWatcher{tx, &paged}) })
	if committed != b.Shared.Changed() {
		close(b.changed)
		b.changed = make(chan struct{})
		if !paged {
			b.commits++
		}
	}
	return err
}

// A pageWatcher tells the leader's commits of the roster from those of calls. They follow joins at
// a pace of their own, and a lone server has none.
type pageWatcher struct {
	store.Tx
	paged *bool
}

func (w pageWatcher) Put(bucket store.Bucket, key string, value proto.Message) {
	*w.paged = *w.paged || bucket == storage.RosterBucket
	w.Tx.Put(bucket, key, value)
}

func (b *bridge) Changed() <-chan struct{} {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.changed
}

func (b *bridge) Commits() int {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.commits
}

func (b *bridge) Lead(ctx context.Context, lead func(context.Context)) { lead(ctx) }
func (b *bridge) Close() error                                         { return nil }
