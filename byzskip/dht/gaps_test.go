package dht_test

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/event"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"
	ma "github.com/multiformats/go-multiaddr"
	"github.com/multiformats/go-multihash"

	"github.com/skipstone-net/skipstone/byzskip"
	"github.com/skipstone-net/skipstone/internal/authority"
	"github.com/skipstone-net/skipstone/internal/lab/adversary"
	"github.com/skipstone-net/skipstone/internal/lab/light"
	"github.com/skipstone-net/skipstone/internal/lab/testnet"
	"github.com/skipstone-net/skipstone/internal/protocol/catalogue"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/member"
	"github.com/skipstone-net/skipstone/internal/protocol/overlay"
	"github.com/skipstone-net/skipstone/internal/protocol/records"
	"github.com/skipstone-net/skipstone/internal/protocol/wire"
)

// promptly is the time within which gaps close, and withdrawals take effect.
const promptly = 2 * time.Minute

var client = authority.Terms{Client: true}

// join is [testnet.Net.Add] with options.
func join(n *testnet.Net, terms authority.Terms, o light.Options) *light.Member {
	h := n.Host()
	return n.Start(h, n.Enrol(h, terms), o)
}

// revive starts a member that has crashed.
func revive(n *testnet.Net, m *light.Member, o light.Options) *light.Member {
	n.Reconnect(m.Host.ID())
	return n.Start(m.Host, m.Node.Credential(), o)
}

// colludeAround has all members lie but one, which may be nil. They have passed the roster on by then.
func colludeAround(n *testnet.Net, honest *light.Member) {
	awaitRoster(n)
	for _, m := range n.Correct() {
		if m != honest {
			n.Corrupt(m, adversary.Collude)
		}
	}
	n.Settle()
}

// proves reports whether an owner's own answer proves a provider of the i-th block.
func proves(owner *light.Member, i int) (proven bool) {
	ctx, cancel := context.WithCancel(context.Background())
	defer cancel()
	search := catalogue.NewNotary(overlay.Identity{Book: owner.Node.Book()}).NewSearch(fingerprint(i), 0, nil)
	answered := false
	_, err := owner.Node.Query(ctx, owner.Certificate().Key, wire.RecordsService, search.Next()[0].Payload, func(m byzskip.Message) {
		if m.From.Peer == owner.Host.ID() {
			answered, proven = true, search.Shows(m.Data)
			cancel()
		}
	})
	if !answered {
		panic(fmt.Sprint("an owner does not answer itself: ", err))
	}
	return proven
}

// ownedBy returns those of the first so many blocks that a member owns at some place.
func ownedBy(n *testnet.Net, m *light.Member, count int) (owned []int) {
	graph := n.Graph()
	isMember := func(c *cert.Certificate) bool { return c.Peer == m.Host.ID() }
	for i := range count {
		for p := range records.Places {
			if slices.ContainsFunc(graph.Owners(p.Of(keyOf(block(i).Hash()))), isMember) {
				owned = append(owned, i)
				break
			}
		}
	}
	return owned
}

// wantWhole fails unless a member proves all that it owns of the first so many blocks.
func wantWhole(t *testing.T, n *testnet.Net, m *light.Member, count int) {
	t.Helper()
	owned := ownedBy(n, m, count)
	if len(owned) == 0 {
		t.Fatal("it owns none")
	}
	lacked := slices.DeleteFunc(slices.Clone(owned), func(i int) bool { return proves(m, i) })
	if len(lacked) > 0 {
		t.Errorf("it lacks %d of its %d blocks", len(lacked), len(owned))
	}
}

// The one honest owner is 600 ms of round trip away, and was out of the writer's reach for 20 s, three minutes ago.
func TestABatchReachesTheOneHonestOwner(t *testing.T) {
	var distance testnet.Distance
	testnet.Run(t, testnet.Config{Params: small.Params, Wrap: distance.Wrap}, func(t *testing.T, n *testnet.Net) {
		n.Grow(20, 0, "")
		key := keyOf(block(0).Hash())
		owners, _ := n.Owners(key)
		honest, writer, reader := owners[1], n.Add(client), n.Add(client)
		var blocks []int
		var batch []multihash.Multihash
		for _, i := range ownedBy(n, honest, 200)[:20] {
			blocks, batch = append(blocks, i), append(batch, block(i).Hash())
		}
		colludeAround(n, honest)
		distance.Set(honest.Host.ID(), 300*time.Millisecond)
		time.Sleep(2 * time.Minute)

		n.Must(n.Links.UnlinkPeers(writer.Host.ID(), honest.Host.ID()))
		n.Must(writer.Host.Network().ClosePeer(honest.Host.ID()))
		ctx, cancel := context.WithTimeout(t.Context(), 20*time.Second)
		defer cancel()
		_, _ = writer.Node.Query(ctx, key, wire.RecordsService, nil, nil)
		check(writer.DHT.Provide(ctx, block(0), true))
		<-ctx.Done()
		n.Reconnect(writer.Host.ID())
		time.Sleep(3 * time.Minute)

		check(writer.DHT.ProvideMany(t.Context(), batch))
		n.Crash(writer) // so nothing is made up for later
		for _, i := range blocks {
			if !slices.ContainsFunc(providers(reader, block(i)), func(p peer.AddrInfo) bool { return p.ID == writer.Host.ID() }) {
				t.Errorf("block %d is acknowledged, and not found", i)
			}
		}
	})
}

// Half of the blocks are announced while the owner is away.
func TestAnOwnerThatComesBackHasAllWithinTwoMinutes(t *testing.T) {
	for what, c := range map[string]struct {
		store, liars bool
		away         time.Duration
	}{
		"with its store, from neighbours":            {true, false, time.Minute},
		"without it, from neighbours":                {false, false, time.Minute},
		"without it, from neighbours, after seconds": {false, false, time.Second},
		"with its store, among liars":                {true, true, time.Minute},
		"without it, among liars":                    {false, true, time.Minute},
		"among liars, after it was marked quiet":     {true, true, 45 * time.Minute},
	} {
		t.Run(what, func(t *testing.T) {
			testnet.Run(t, small, func(t *testing.T, n *testnet.Net) {
				options := withDatastore()
				n.Grow(7, 0, "")
				owner, publisher := join(n, authority.Terms{}, options), n.Add(client)
				awaitRoster(n)
				if c.liars {
					colludeAround(n, owner)
				}
				check(publisher.DHT.ProvideMany(t.Context(), span(0, 40)))
				time.Sleep(time.Minute)
				n.Crash(owner)
				check(publisher.DHT.ProvideMany(t.Context(), span(40, 80)))
				if !c.liars {
					n.Crash(publisher)
				}
				time.Sleep(c.away)
				if !c.store {
					options = withDatastore()
				}
				owner = revive(n, owner, options)
				time.Sleep(promptly)
				wantWhole(t, n, owner, 80)
			})
		})
	}
}

// Nothing has been announced meanwhile, and no neighbour will tell it anything.
func TestAnOwnerThatHasLostItsStoreAmongLiarsIsServedByTheNextLease(t *testing.T) {
	testnet.Run(t, small, func(t *testing.T, n *testnet.Net) {
		n.Grow(6, 0, "")
		owner, publisher := n.Members[0], n.Add(client)
		colludeAround(n, owner)
		check(publisher.DHT.ProvideMany(t.Context(), hashes(40)))
		time.Sleep(time.Minute)
		n.Crash(owner)
		owner = revive(n, owner, light.Options{})
		time.Sleep(10 * time.Minute)
		check(publisher.DHT.ProvideMany(t.Context(), hashes(40))) // as a reprovide does
		time.Sleep(promptly)
		wantWhole(t, n, owner, 40)
	})
}

func TestANewOwnerHasAllWithinTwoMinutes(t *testing.T) {
	for what, liars := range map[string]bool{"from neighbours": false, "among liars, once the publisher has checked in": true} {
		t.Run(what, func(t *testing.T) {
			testnet.Run(t, small, func(t *testing.T, n *testnet.Net) {
				n.Grow(8, 0, "")
				publisher := n.Add(client)
				awaitRoster(n)
				check(publisher.DHT.ProvideMany(t.Context(), hashes(80)))
				if liars {
					colludeAround(n, nil)
				} else {
					n.Crash(publisher)
				}
				time.Sleep(5 * time.Minute)
				owner := n.Add(authority.Terms{})
				if liars { // who keep the roster from the publisher
					time.Sleep(member.CheckInInterval)
				}
				time.Sleep(promptly)
				wantWhole(t, n, owner, 80)
			})
		})
	}
}

// The publisher has reached one owner when it is killed.
func TestWhatAKilledPublisherHasBegunIsFinishedWithinTwoMinutes(t *testing.T) {
	const count = 60
	for what, returns := range map[string]bool{"by itself": true, "by the owners": false} {
		t.Run(what, func(t *testing.T) {
			testnet.Run(t, small, func(t *testing.T, n *testnet.Net) {
				n.Grow(12, 0, "")
				options := withDatastore()
				reached, others, publisher := n.Members[0], n.Correct()[1:], join(n, client, options)
				awaitRoster(n)
				for _, m := range others {
					n.Must(n.Links.UnlinkPeers(publisher.Host.ID(), m.Host.ID()))
					n.Must(publisher.Host.Network().ClosePeer(m.Host.ID()))
				}
				go func() { _ = publisher.DHT.ProvideMany(t.Context(), hashes(count)) }()
				time.Sleep(200 * time.Millisecond)
				n.Crash(publisher)
				wantWhole(t, n, reached, count)
				begun := ownedBy(n, reached, count)
				if slices.ContainsFunc(others, func(m *light.Member) bool { return proves(m, begun[0]) }) {
					t.Fatal("it has reached another")
				}

				if returns {
					revive(n, publisher, options)
				}
				time.Sleep(promptly)
				for _, m := range others {
					for _, i := range ownedBy(n, m, count) {
						if (returns || slices.Contains(begun, i)) && !proves(m, i) {
							t.Fatalf("an owner lacks block %d", i)
						}
					}
				}
			})
		})
	}
}

func TestWhatAnOwnerNoLongerOwnsIsDeleted(t *testing.T) {
	const count = 100
	testnet.Run(t, small, func(t *testing.T, n *testnet.Net) {
		n.Grow(3, 0, "")
		owner, publisher := n.Members[0], n.Add(client)
		check(publisher.DHT.ProvideMany(t.Context(), hashes(count)))
		n.Crash(publisher)
		n.Grow(13, 0, "")
		time.Sleep(35 * time.Minute)
		owned := ownedBy(n, owner, count)
		if len(owned) == count {
			t.Fatal("it still owns all")
		}
		for i := range count {
			if got := proves(owner, i); got != slices.Contains(owned, i) {
				t.Errorf("block %d: held %v, owned %v", i, got, !got)
			}
			wantProvider(t, owner, block(i), publisher)
		}
	})
}

// A rosterless host fetches no roster, as if all withheld it.
type rosterless struct{ host.Host }

func (h rosterless) NewStream(ctx context.Context, to peer.ID, ids ...protocol.ID) (network.Stream, error) {
	if strings.Contains(string(ids[0]), "roster") {
		return nil, errors.New("withheld")
	}
	return h.Host.NewStream(ctx, to, ids...)
}

// The owners are given no time to pass anything on.
func TestEveryKindOfPublisherReachesAllOwners(t *testing.T) {
	const count = 40
	for what, c := range map[string]struct{ client, named, rosterless bool }{
		"a client":                  {client: true},
		"a member with no roster":   {rosterless: true},
		"a client with no roster":   {client: true, rosterless: true},
		"a member among named keys": {named: true},
		"a client among named keys": {client: true, named: true},
	} {
		t.Run(what, func(t *testing.T) {
			cfg := small
			cfg.Params.NamedKeys = c.named
			if c.rosterless {
				cfg.Wrap = func(h host.Host) host.Host { return rosterless{h} }
			}
			testnet.Run(t, cfg, func(t *testing.T, n *testnet.Net) {
				for i := range 16 {
					var terms authority.Terms
					if c.named { // many have the same position, which is a key's first eight bytes
						terms.Key = cert.Key(fmt.Sprint([]string{"0", "Archive/", "sensor/osaka/", "z"}[i%4], i))
					}
					n.Add(terms)
				}
				n.Settle()
				publisher := n.Members[0]
				if c.client {
					publisher = n.Add(client)
				}
				time.Sleep(time.Minute)
				if listed := publisher.Node.Status().Listed; c.rosterless != (listed == 0) {
					t.Fatalf("its roster lists %d", listed)
				}
				check(publisher.DHT.ProvideMany(t.Context(), hashes(count)))
				for _, m := range n.Correct() {
					if len(ownedBy(n, m, count)) > 0 {
						wantWhole(t, n, m, count)
					}
				}
				for i := range count {
					wantProvider(t, n.Members[1], block(i), publisher)
				}
			})
		})
	}
}

func TestANewAddressReachesReadersWithNothingProvidedAgain(t *testing.T) {
	testnet.Run(t, small, func(t *testing.T, n *testnet.Net) {
		n.Grow(12, 0, "")
		options := withDatastore()
		provider := join(n, client, options)
		check(provider.DHT.ProvideMany(t.Context(), hashes(20)))
		key := provider.Host.Peerstore().PrivKey(provider.Host.ID())
		n.Crash(provider)
		check(provider.Host.Close())
		time.Sleep(time.Minute)
		provider = n.Start(n.HostWith(key), provider.Node.Credential(), options)
		time.Sleep(promptly)

		reader, want := n.Add(client), fmt.Sprint([]peer.AddrInfo{{ID: provider.Host.ID(), Addrs: provider.Host.Addrs()}})
		for i := range 20 {
			if got := providers(reader, block(i)); fmt.Sprint(got) != want {
				t.Fatalf("got %v, want %v", got, want)
			}
		}
	})
}

// A mover is a host whose addresses can change while it runs.
type mover struct {
	host.Host
	moved atomic.Pointer[[]ma.Multiaddr]
}

func (m *mover) Addrs() []ma.Multiaddr {
	if moved := m.moved.Load(); moved != nil {
		return *moved
	}
	return m.Host.Addrs()
}

func (m *mover) moveTo(addrs ...ma.Multiaddr) {
	m.moved.Store(&addrs)
	emitter := must(m.EventBus().Emitter(new(event.EvtLocalAddressesUpdated)))
	check(errors.Join(emitter.Emit(event.EvtLocalAddressesUpdated{}), emitter.Close()))
}

func TestAnAddressThatChangesWhileTheProviderRunsReachesReaders(t *testing.T) {
	testnet.Run(t, small, func(t *testing.T, n *testnet.Net) {
		n.Grow(24, 0, "")
		h := &mover{Host: n.Host()}
		provider := n.Start(h, n.Enrol(h, client), light.Options{})
		check(provider.DHT.ProvideMany(t.Context(), hashes(20)))
		time.Sleep(time.Minute)
		h.moveTo(ma.StringCast("/ip4/127.2.0.1/tcp/4001"))
		time.Sleep(promptly)
		n.Crash(provider)

		reader, want := n.Add(client), fmt.Sprint(peer.AddrInfo{ID: h.ID(), Addrs: h.Addrs()})
		for i := range 20 {
			if got := providers(reader, block(i)); len(got) == 0 || fmt.Sprint(got[len(got)-1]) != want {
				t.Fatalf("got %v, want %v", got, want)
			}
		}
	})
}
