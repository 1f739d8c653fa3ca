// Package names keeps a node's IPNS names alive. boxo signs and renews their records,
// and assumes a router that needs no reminder of one, never refuses one, and keeps a
// copy at home. A [Keeper] makes up for all three.
package names

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/ipfs/boxo/ipns"
	"github.com/ipfs/boxo/keystore"
	"github.com/ipfs/boxo/namesys"
	"github.com/ipfs/go-datastore"
	logging "github.com/ipfs/go-log/v2"
	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/routing"
	"golang.org/x/sync/errgroup"

	"github.com/skipstone-net/skipstone/byzskip/dht"
	"github.com/skipstone-net/skipstone/internal/base/clock"
	"github.com/skipstone-net/skipstone/internal/base/task"
)

var log = logging.Logger("skipstone/names")

const (
	maxPuts  = 16 // at once
	minRetry = time.Second
	maxRetry = time.Minute
)

// Config is what a [Keeper] works with.
type Config struct {
	// Self and Keystore are the keys whose names are kept.
	Self     crypto.PrivKey
	Keystore keystore.Keystore
	// Published is the datastore in which namesys has each name's last record.
	Published datastore.Datastore
	Network   routing.ValueStore
	Home      *Home
}

// A Keeper is safe for concurrent use.
type Keeper struct {
	Config
	wake  chan struct{}
	turns sync.Map // of a chan struct{} for each name, which is held while its record changes
	owed  sync.Map // of a debt for some names, which changes in their turn

	mu     sync.Mutex
	failed map[ipns.Name]error
	// behind has the names of which the network had a newer record than the repo, until their next publish.
	behind map[ipns.Name]error
}

// NewKeeper returns a keeper that does nothing by itself until it is run.
func NewKeeper(c Config) *Keeper {
	return &Keeper{Config: c, wake: make(chan struct{}, 1), failed: map[ipns.Name]error{}, behind: map[ipns.Name]error{}}
}

// Run puts every name at once and then at each interval, until ctx ends. It retries
// those that fail in between.
func (k *Keeper) Run(ctx context.Context, interval time.Duration) {
	for {
		next := time.Now().Add(interval)
		k.putEach(ctx, func(ipns.Name) bool { return true })
		k.Home.sweep(ctx)
		retry := task.Backoff(minRetry, maxRetry)
		for time.Now().Before(next) {
			wait := time.Until(next)
			if len(k.failures()) > 0 {
				wait = min(wait, retry.NextBackOff())
			} else {
				retry.Reset()
			}
			if !clock.SleepOr(ctx, wait, k.wake) {
				return
			}
			if failed := k.failures(); len(failed) > 0 {
				k.putEach(ctx, func(name ipns.Name) bool { return failed[name] != nil })
			}
		}
		if ctx.Err() != nil {
			return
		}
	}
}

// Err says why some names are not in the network, or not as this repo had them, or is nil.
func (k *Keeper) Err() error {
	k.mu.Lock()
	defer k.mu.Unlock()
	const (
		failed = "are not published yet, and are being retried"
		behind = "have moved on without this repo, as after a restore; run `ipfs name publish` with the path that each should have"
	)
	first, second := summary(k.failed, failed), summary(k.behind, behind)
	if first != nil && second != nil {
		return fmt.Errorf("%w; %w", first, second) // the status has a line for each problem
	}
	return cmp.Or(first, second)
}

// summary counts the names, and gives the cause for the first.
func summary(causes map[ipns.Name]error, what string) error {
	if len(causes) == 0 {
		return nil
	}
	first := slices.MinFunc(slices.Collect(maps.Keys(causes)), func(a, b ipns.Name) int {
		return slices.Compare(a.RoutingKey(), b.RoutingKey())
	})
	return fmt.Errorf("%d names %s: %s: %w", len(causes), what, first, causes[first])
}

func (k *Keeper) noteBehind(name ipns.Name, how error) {
	k.mu.Lock()
	defer k.mu.Unlock()
	k.behind[name] = how
	if how == nil {
		delete(k.behind, name)
	}
}

func (k *Keeper) failures() map[ipns.Name]error {
	k.mu.Lock()
	defer k.mu.Unlock()
	return maps.Clone(k.failed)
}

func (k *Keeper) note(name ipns.Name, err error) {
	k.mu.Lock()
	defer k.mu.Unlock()
	k.failed[name] = err
	if err == nil {
		delete(k.failed, name)
	}
}

func (k *Keeper) putEach(ctx context.Context, due func(ipns.Name) bool) {
	keys := k.keys()
	for name := range k.failures() {
		if keys[name] == nil { // its key has been removed
			k.owed.Delete(name)
			k.note(name, nil)
		}
	}
	k.mu.Lock()
	maps.DeleteFunc(k.behind, func(name ipns.Name, _ error) bool { return keys[name] == nil })
	k.mu.Unlock()
	var puts errgroup.Group
	puts.SetLimit(maxPuts)
	for name, key := range keys {
		if due(name) {
			puts.Go(func() error {
				k.note(name, k.put(ctx, name, key))
				return nil
			})
		}
	}
	_ = puts.Wait()
}

// keys leaves out those that cannot be read, so that one of them does not end all names.
func (k *Keeper) keys() map[ipns.Name]crypto.PubKey {
	keys := map[ipns.Name]crypto.PubKey{nameOf(k.Self): k.Self.GetPublic()}
	labels, err := k.Keystore.List()
	if err != nil {
		log.Errorw("cannot list the keys", "err", err)
	}
	for _, label := range labels {
		if key, err := k.Keystore.Get(label); err == nil {
			keys[nameOf(key)] = key.GetPublic()
		} else {
			log.Errorw("cannot read a key", "key", label, "err", err)
		}
	}
	return keys
}

func nameOf(key crypto.PrivKey) ipns.Name {
	id, _ := peer.IDFromPrivateKey(key) // a key that has been read can be encoded
	return ipns.NameFromPeer(id)
}

// put sends the name's last record as it is. Only boxo's republisher makes one last longer.
func (k *Keeper) put(ctx context.Context, name ipns.Name, key crypto.PubKey) error {
	if owed, err := k.pay(ctx, name); owed {
		return err
	}
	if record, err := k.last(ctx, name); err == nil && (record == nil || ipns.Validate(record, key) != nil) {
		// No put will show whether the key has come from a backup or another node. If this fails, the next round tries again.
		_ = k.follow(ctx, name)
	}
	for followed := false; ; followed = true {
		record, err := k.last(ctx, name)
		if record == nil || ipns.Validate(record, key) != nil {
			return err
		}
		_ = namesys.PutIPNSRecord(ctx, k.Home, name, record) // it may have a newer one
		err = namesys.PublishIPNSRecord(ctx, k.Network, key, record)
		if followed || !errors.Is(err, dht.ErrSuperseded) {
			return err
		}
		if err := k.follow(ctx, name); err != nil {
			return err
		}
	}
}

// last returns nil for a name that has never been published here.
func (k *Keeper) last(ctx context.Context, name ipns.Name) (*ipns.Record, error) {
	raw, err := k.Published.Get(ctx, namesys.IpnsDsKey(name))
	if errors.Is(err, datastore.ErrNotFound) {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	return ipns.UnmarshalRecord(raw)
}

// follow makes the network's newer record the name's last, even if it has expired. Were
// ours kept, it would roll the name back as soon as the other was forgotten.
func (k *Keeper) follow(ctx context.Context, name ipns.Name) error {
	theirs, err := k.Network.GetValue(ctx, string(name.RoutingKey()), routing.Expired)
	if err != nil {
		return err
	}
	done, err := k.turn(ctx, name)
	if err != nil {
		return err
	}
	defer done()
	ours, err := k.Published.Get(ctx, namesys.IpnsDsKey(name))
	if errors.Is(err, datastore.ErrNotFound) {
		return k.Published.Put(ctx, namesys.IpnsDsKey(name), theirs)
	} else if err != nil {
		return err
	}
	if best, err := (ipns.Validator{}).Select(string(name.RoutingKey()), [][]byte{ours, theirs}); err != nil || best == 0 {
		return err
	}
	if was, is := valueOf(ours), valueOf(theirs); was != is {
		log.Errorw("a name has a newer record than this repo's, and keeps it; `ipfs name publish` changes it",
			"name", name, "ours", was, "newer", is)
		k.noteBehind(name, fmt.Errorf("the network's newer record points to %s, and the repo's pointed to %s", is, was))
		k.Home.Follow(ctx, name, theirs)
	}
	return k.Published.Put(ctx, namesys.IpnsDsKey(name), theirs)
}

func valueOf(raw []byte) string {
	if record, err := ipns.UnmarshalRecord(raw); err == nil {
		if value, err := record.Value(); err == nil {
			return value.String()
		}
	}
	return ""
}

func (k *Keeper) turn(ctx context.Context, name ipns.Name) (done func(), err error) {
	entry, _ := k.turns.LoadOrStore(name, make(chan struct{}, 1))
	turn := entry.(chan struct{})
	select {
	case turn <- struct{}{}:
		return func() { <-turn }, nil
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}
