package names_test

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/ipfs/boxo/ipns"
	"github.com/ipfs/boxo/keystore"
	"github.com/ipfs/boxo/namesys"
	"github.com/ipfs/boxo/namesys/republisher"
	"github.com/ipfs/boxo/path"
	blockformat "github.com/ipfs/go-block-format"
	"github.com/ipfs/go-datastore"
	"github.com/ipfs/go-datastore/query"
	dssync "github.com/ipfs/go-datastore/sync"
	p2precord "github.com/libp2p/go-libp2p-record"
	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/routing"

	"github.com/skipstone-net/skipstone/byzskip/dht"
	"github.com/skipstone-net/skipstone/internal/lab/light"
	"github.com/skipstone-net/skipstone/internal/lab/testnet"
	"github.com/skipstone-net/skipstone/plugin/internal/names"
)

// lifetime is how long the network holds a record.
const lifetime = time.Minute

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func run(t *testing.T, test func(t *testing.T, n *testnet.Net, a, b *repo)) {
	testnet.Run(t, testnet.Config{Options: light.Options{DHT: []dht.Option{dht.WithLifetime(lifetime)}}}, func(t *testing.T, n *testnet.Net) {
		n.Grow(4, 0, "")
		test(t, n, newRepo(n.Members[0]), newRepo(n.Members[1]))
	})
}

type repo struct {
	names.System
	home datastore.Datastore
}

func newRepo(m *light.Member) *repo {
	published, home := dssync.MutexWrap(datastore.NewMapDatastore()), dssync.MutexWrap(datastore.NewMapDatastore())
	return &repo{names.System{
		NameSystem: must(namesys.NewNameSystem(m.DHT, namesys.WithDatastore(published))),
		Keeper: names.NewKeeper(names.Config{
			Self: newKey(), Keystore: keystore.NewMemKeystore(), Published: published, Network: m.DHT,
			Home: names.NewHome(home, p2precord.NamespacedValidator{"ipns": ipns.Validator{}}),
		}),
	}, home}
}

// keep runs the keeper.
func (r *repo) keep(t *testing.T) (stop func()) {
	ctx, cancel := context.WithCancel(t.Context())
	go r.Keeper.Run(ctx, lifetime/3)
	return cancel
}

func newKey() crypto.PrivKey {
	key, _, err := crypto.GenerateEd25519Key(rand.Reader)
	return must(key, err)
}

func file(text string) path.Path { return path.FromCid(blockformat.NewBlock([]byte(text)).Cid()) }

// holds reports whether a store has the name with that value.
func holds(ctx context.Context, store routing.ValueStore, key crypto.PrivKey, text string) bool {
	raw, err := store.GetValue(ctx, string(ipns.NameFromPeer(must(peer.IDFromPrivateKey(key))).RoutingKey()))
	return err == nil && must(must(ipns.UnmarshalRecord(raw)).Value()).String() == file(text).String()
}

func TestANameOutlivesItsRecordsWhileItsPublisherRuns(t *testing.T) {
	run(t, func(t *testing.T, n *testnet.Net, a, b *repo) {
		ctx, stop := t.Context(), a.keep(t)
		defer stop()
		n.Must(a.Publish(ctx, a.Keeper.Self, file("kept")))
		n.Must(b.Publish(ctx, b.Keeper.Self, file("left"), namesys.PublishWithEOL(time.Now().Add(2*lifetime))))
		for began := time.Now(); time.Since(began) < 3*lifetime; time.Sleep(lifetime / 7) {
			if !holds(ctx, b.Keeper.Network, a.Keeper.Self, "kept") {
				t.Fatalf("the name is gone after %v", time.Since(began))
			}
		}
		if holds(ctx, b.Keeper.Network, b.Keeper.Self, "left") {
			t.Error("a name has lasted beyond its validity")
		}
	})
}

func TestARepoThatHasOnlyTheKeyKeepsTheNameAlive(t *testing.T) {
	run(t, func(t *testing.T, n *testnet.Net, restored, lost *repo) {
		key := restored.Keeper.Self
		n.Must(lost.Publish(t.Context(), key, file("kept")))
		defer restored.keep(t)()
		time.Sleep(3 * lifetime)
		if !holds(t.Context(), lost.Keeper.Network, key, "kept") || !holds(t.Context(), restored.Keeper.Home, key, "kept") {
			t.Error("the name is gone")
		}
	})
}

func TestARepoThatIsBehindPublishes(t *testing.T) {
	run(t, func(t *testing.T, n *testnet.Net, restored, lost *repo) {
		ctx, key := t.Context(), restored.Keeper.Self
		n.Must(restored.Publish(ctx, key, file("in the copy")))
		n.Must(lost.Publish(ctx, key, file("since"), namesys.PublishWithSequence(41)))
		err := restored.Publish(ctx, key, file("now"), namesys.PublishWithSequence(5))
		if !errors.Is(err, dht.ErrSuperseded) || !strings.Contains(err.Error(), "--sequence 42") {
			t.Errorf("with too low a number: %v", err)
		}
		if err := restored.Publish(ctx, key, file("now"), namesys.PublishWithSequence(1)); !strings.Contains(fmt.Sprint(err), "--sequence 42") {
			t.Errorf("with a number below the repo's: %v", err)
		}
		if n.Must(restored.Publish(ctx, key, file("now"))); !holds(ctx, lost.Keeper.Network, key, "now") {
			t.Error("the name has not changed")
		}
	})
}

func TestASupersededKeyStopsNoOtherAndIsNotRolledBack(t *testing.T) {
	for _, shielded := range []bool{false, true} {
		run(t, func(t *testing.T, n *testnet.Net, a, b *repo) {
			ctx, first, second := t.Context(), a.Keeper.Self, newKey()
			n.Must(a.Keeper.Keystore.Put("second", second))
			n.Must(a.Publish(ctx, first, file("old")))
			n.Must(a.Publish(ctx, second, file("renewed"), namesys.PublishWithEOL(time.Now().Add(2*lifetime))))
			n.Must(b.Publish(ctx, first, file("newer"), namesys.PublishWithSequence(9)))

			system := a.NameSystem
			if shielded {
				system = a.Renewing()
			}
			renewer := republisher.NewRepublisher(system, a.Keeper.Published, first, a.Keeper.Keystore)
			renewer.Interval = lifetime / 6
			stop := renewer.Run()
			time.Sleep(lifetime / 2)
			stop()
			defer a.keep(t)()
			time.Sleep(3 * lifetime)
			if renewed := holds(ctx, b.Keeper.Network, second, "renewed"); renewed != shielded {
				t.Errorf("shielded %t: the second name is renewed: %t", shielded, renewed)
			}
			if !holds(ctx, b.Keeper.Network, first, "newer") || !strings.Contains(fmt.Sprint(a.Keeper.Err()), "moved on") {
				t.Errorf("the newer record is not kept, or the publisher not told: %v", a.Keeper.Err())
			}
		})
	}
}

func TestARenewalDoesNotWinOverAnotherNodesRecordOfTheSameNumber(t *testing.T) {
	run(t, func(t *testing.T, n *testnet.Net, a, b *repo) {
		ctx, key := t.Context(), a.Keeper.Self
		n.Must(a.Publish(ctx, key, file("first")))
		n.Must(b.Publish(ctx, key, file("second")))
		n.Must(a.Publish(ctx, key, file("third")))
		n.Must(b.Renewing().Publish(ctx, key, file("second")))
		if !holds(ctx, a.Keeper.Network, key, "third") {
			t.Error("the name has gone back")
		}
	})
}

func TestAFailedPublishIsReportedAndRetried(t *testing.T) {
	run(t, func(t *testing.T, n *testnet.Net, a, b *repo) {
		ctx, key, id := t.Context(), a.Keeper.Self, n.Members[0].Host.ID()
		defer a.keep(t)()
		n.Must(b.Keeper.Keystore.Put("shared", key))
		n.Must(b.Publish(ctx, key, file("before"), namesys.PublishWithSequence(5)))
		defer b.keep(t)()
		n.Isolate(id)
		n.Eventually("it knows that it is cut off", time.Minute, func(context.Context) bool { return n.Members[0].Node.Status().Err != nil })
		if err := a.Publish(ctx, key, file("meanwhile")); !strings.Contains(fmt.Sprint(err), "retried") || a.Keeper.Err() == nil {
			t.Fatalf("the publish says %v, and the keeper %v", err, a.Keeper.Err())
		}
		n.Reconnect(id)
		n.Eventually("it is published", 5*time.Minute, func(ctx context.Context) bool {
			return holds(ctx, b.Keeper.Network, key, "meanwhile") && a.Keeper.Err() == nil
		})
	})
}

func TestTheCopyAtHomeLastsAsLongAsItsRecord(t *testing.T) {
	run(t, func(t *testing.T, n *testnet.Net, a, _ *repo) {
		n.Must(a.Publish(t.Context(), a.Keeper.Self, file("brief"), namesys.PublishWithEOL(time.Now().Add(lifetime))))
		defer a.keep(t)()
		n.Eventually("it is at home", time.Second, func(ctx context.Context) bool { return holds(ctx, a.Keeper.Home, a.Keeper.Self, "brief") })
		n.Eventually("it is removed", 2*lifetime, func(ctx context.Context) bool { return len(must(must(a.home.Query(ctx, query.Query{})).Rest())) == 0 })
	})
}
