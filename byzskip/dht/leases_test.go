package dht_test

import (
	"context"
	"slices"
	"testing"
	"time"

	"github.com/skipstone-net/skipstone/byzskip/dht"
	"github.com/skipstone-net/skipstone/internal/authority"
	"github.com/skipstone-net/skipstone/internal/lab/light"
	"github.com/skipstone-net/skipstone/internal/lab/testnet"
	"github.com/skipstone-net/skipstone/internal/protocol/wire"
)

// withdrawals each withdraw so many of the first 40 blocks.
var withdrawals = map[string]struct {
	withdraw func(*dht.DHT) error
	count    int
}{
	"some": {func(d *dht.DHT) error { return d.Withdraw(hashes(20)) }, 20},
	"all":  {(*dht.DHT).WithdrawAll, 40},
}

// wantWithdrawn fails unless just so many of the first 40 blocks have no provider.
func wantWithdrawn(t *testing.T, reader, publisher *light.Member, count int) {
	t.Helper()
	for i := range 40 {
		if i < count {
			wantNoProvider(t, reader, block(i))
		} else {
			wantProvider(t, reader, block(i), publisher)
		}
	}
}

func TestWhatIsWithdrawnIsNotFoundAfterTwoMinutes(t *testing.T) {
	for what, c := range withdrawals {
		for how, offline := range map[string]time.Duration{"at once": 0, "after a restart": time.Millisecond, "after an hour offline": time.Hour} {
			t.Run(what+", "+how, func(t *testing.T) {
				testnet.Run(t, small, func(t *testing.T, n *testnet.Net) {
					n.Grow(6, 0, "")
					options := withDatastore()
					publisher, reader := join(n, client, options), n.Add(client)
					check(publisher.DHT.ProvideMany(t.Context(), hashes(40)))
					if offline > 0 {
						n.Isolate(publisher.Host.ID())
					}
					check(c.withdraw(publisher.DHT))
					if offline > 0 {
						time.Sleep(offline)
						n.Crash(publisher)
						wantProvider(t, reader, block(0), publisher)
						publisher = revive(n, publisher, options)
					}
					time.Sleep(promptly)
					wantWithdrawn(t, reader, publisher, c.count)
					if got := publisher.DHT.Announcements(); got.Blocks != 40-c.count || got.Waiting > 0 {
						t.Errorf("the publisher has %+v", got)
					}
				})
			})
		}
	}
}

func TestAReplayedRunOrLeaseBringsNothingBack(t *testing.T) {
	for what, c := range withdrawals {
		t.Run(what, func(t *testing.T) {
			testnet.Run(t, small, func(t *testing.T, n *testnet.Net) {
				ctx, options := t.Context(), withDatastore()
				attacker, owner, publisher := n.Add(authority.Terms{}), join(n, authority.Terms{}, options), n.Add(client)
				sent := hoard(attacker)
				for range 2 { // the second time makes a lease
					check(publisher.DHT.ProvideMany(ctx, hashes(40)))
					time.Sleep(11 * time.Minute)
				}
				old := sent(publisher)
				if !slices.ContainsFunc(old, hasRun) || !slices.ContainsFunc(old, hasLease) {
					t.Fatalf("the attacker has only %v", old)
				}
				check(c.withdraw(publisher.DHT))
				time.Sleep(promptly)
				n.Crash(publisher)
				replay := func(m *light.Member) {
					for _, p := range slices.Concat(old, old) { // so also the run after its lease
						check(bring(ctx, attacker, m, p))
					}
				}
				replayTo := func(m *light.Member) {
					t.Helper()
					replay(m)
					for i := range 40 {
						if proves(m, i) != (i >= c.count) {
							t.Fatalf("block %d is held: %v", i, i < c.count)
						}
					}
				}
				replayTo(owner)

				time.Sleep(30 * time.Minute) // for all tidying
				n.Crash(owner)
				replayTo(revive(n, owner, options))

				// A new owner may not know of the publisher. It hears of the lease once it has a run.
				newcomer := n.Add(authority.Terms{})
				time.Sleep(promptly)
				replay(newcomer)
				time.Sleep(promptly)
				replayTo(newcomer)
			})
		})
	}
}

// The blocks that are kept share a run with some that expire and some that are withdrawn, or have small runs that are merged.
func TestABlockThatIsProvidedAgainIsFoundWithoutAGap(t *testing.T) {
	const lifetime, step, singles = 10 * time.Minute, 3 * time.Second, 40
	cfg := small
	cfg.Options.DHT = []dht.Option{dht.WithLifetime(lifetime)}
	testnet.Run(t, cfg, func(t *testing.T, n *testnet.Net) {
		n.Grow(2, 0, "")
		ctx, owner, publisher, reader := t.Context(), n.Members[0], n.Add(client), n.Add(client)
		const kept, lapsed, withdrawn = 0, 20, 40
		check(publisher.DHT.ProvideMany(ctx, hashes(60)))
		began, added := time.Now(), 0
		for round := range int(3 * lifetime / step) {
			time.Sleep(time.Until(began.Add(time.Duration(round) * step)))
			if round%5 == 0 && added < singles {
				added++
				check(publisher.DHT.ProvideMany(ctx, span(-added, 1-added)))
			}
			if round%30 == 29 {
				check(publisher.DHT.Withdraw(span(withdrawn+round/30, withdrawn+round/30+1)))
			}
			if round%190 == 189 { // half a minute before the end
				check(publisher.DHT.ProvideMany(ctx, span(-added, lapsed)))
			}
			wantProvider(t, reader, block(kept+round%lapsed), publisher)
			wantProvider(t, reader, block(-1-round%added), publisher)
			if age := time.Since(began); age < lifetime-step && round%20 == 19 {
				wantProvider(t, reader, block(lapsed), publisher)
			} else if age > lifetime+promptly && round%20 == 19 {
				wantNoProvider(t, reader, block(lapsed+round/20%20))
			}
		}
		if _, bytes := owner.DHT.Held(); bytes > singles*256 {
			t.Errorf("the owner holds %d bytes, so the small runs were not merged", bytes)
		}
	})
}

func TestProvidingAgainAndRestartingSendNextToNothing(t *testing.T) {
	const count, owners = 100_000, 2
	var tap testnet.Tap
	testnet.Run(t, testnet.Config{Params: small.Params, Wrap: tap.Wrap}, func(t *testing.T, n *testnet.Net) {
		n.Grow(owners-1, 0, "")
		all, ownerOptions, publisherOptions := hashes(count), withDatastore(), withDatastore()
		owner, publisher := join(n, authority.Terms{}, ownerOptions), join(n, client, publisherOptions)
		awaitRoster(n)
		costs := func(what string, most float64, act func()) {
			t.Helper()
			tap.Take()
			act()
			time.Sleep(11 * time.Minute)
			bytes := 0
			for _, read := range tap.Take() {
				if read.Protocol == wire.CataloguesProtocol {
					bytes += len(read.Data)
				}
			}
			each := float64(bytes) / count / owners
			t.Logf("%s: %d bytes, or %.4f for each block and owner", what, bytes, each)
			if held, _ := owner.DHT.Held(); bytes == 0 || each > most || held < count {
				t.Errorf("%s is to cost at most %v, and the owner holds %d", what, most, held)
			}
		}
		provide := func() { check(publisher.DHT.ProvideMany(t.Context(), all)) }
		costs("providing", 20, provide)
		costs("providing again", 0.1, provide)
		costs("an owner's restart", 0.1, func() {
			n.Crash(owner)
			owner = revive(n, owner, ownerOptions)
		})
		costs("the publisher's restart", 0.1, func() {
			n.Crash(publisher)
			publisher = revive(n, publisher, publisherOptions)
		})
	})
}

func TestRootsAndNamesGetInWhereInnerBlocksHaveFilledTheQuota(t *testing.T) {
	const batch = 100
	for what, raise := range map[string]bool{"the publisher withdraws": false, "the owners raise the quota": true} {
		t.Run(what, func(t *testing.T) {
			cfg := small
			cfg.Options.DHT = []dht.Option{dht.WithQuota(16 << 10)}
			testnet.Run(t, cfg, func(t *testing.T, n *testnet.Net) {
				ctx, stores := t.Context(), []light.Options{withDatastore(), withDatastore(), withDatastore()}
				owners := []*light.Member{join(n, authority.Terms{}, stores[0]), join(n, authority.Terms{}, stores[1])}
				publisher, reader, nm := join(n, client, stores[2]), n.Add(client), newName()
				inner := 0
				fillUp(t, publisher, func(m *light.Member) error {
					inner += batch
					return m.DHT.ProvideMany(ctx, span(inner-batch, inner))
				})
				if got := publisher.DHT.Announcements(); got.NoRoom != batch {
					t.Errorf("the publisher has %+v", got)
				}

				// One root is new, and the others are among the blocks that were refused.
				roots := append(span(-1, 0), span(inner-batch/2, inner)...)
				check(publisher.DHT.ProvideRoots(ctx, roots))
				check(publisher.DHT.PutValue(ctx, nm.String(), nm.version(1)))
				wantProvider(t, reader, block(-1), publisher)
				wantProvider(t, reader, block(inner-1), publisher)
				wantTarget(t, reader, nm, 1)

				unfound := func(from int) (count int) {
					for i := from; i < inner; i++ {
						if !proves(owners[0], i) && !proves(owners[1], i) {
							count++
						}
					}
					return count
				}
				time.Sleep(promptly)
				want := unfound(0)
				wantNoRoom := func(when string) {
					t.Helper()
					if got := publisher.DHT.Announcements(); got.NoRoom != want || got.Blocks != inner+1 || want == 0 {
						t.Errorf("%s, %d of %d blocks are not found, and the publisher has %+v", when, want, inner+1, got)
					}
				}
				wantNoRoom("before a restart")
				n.Crash(publisher)
				publisher = revive(n, publisher, stores[2])
				wantNoRoom("at a restart")
				time.Sleep(promptly)
				wantNoRoom("after a restart")

				withdrawn := 0
				if raise {
					for i, m := range owners {
						n.Crash(m)
						owners[i] = revive(n, m, stores[i].With(light.Options{DHT: []dht.Option{dht.WithQuota(1 << 20)}}))
					}
				} else {
					withdrawn = 3 * batch
					check(publisher.DHT.Withdraw(hashes(withdrawn)))
				}
				n.Eventually("all have room", 15*time.Minute, func(context.Context) bool {
					got := publisher.DHT.Announcements()
					return got.NoRoom+got.Waiting == 0 && got.Blocks == inner+1-withdrawn
				})
				time.Sleep(promptly)
				if got := unfound(withdrawn); got > 0 {
					t.Errorf("%d blocks are still not found", got)
				}
				wantProvider(t, reader, block(-1), publisher)
			})
		})
	}
}
