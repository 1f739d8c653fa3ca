package announce_test

import (
	"context"
	"encoding/hex"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/ipfs/boxo/blockstore"
	"github.com/ipfs/boxo/datastore/dshelp"
	"github.com/ipfs/boxo/filestore"
	blockformat "github.com/ipfs/go-block-format"
	"github.com/ipfs/go-cid"
	"github.com/ipfs/go-datastore"
	"github.com/multiformats/go-multihash"

	"github.com/skipstone-net/skipstone/byzskip/dht"
)

func onNode(t *testing.T, test func(*testing.T, *node)) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) { test(t, newNode(t)) })
}

func TestNoKeyIsLost(t *testing.T) {
	onNode(t, func(t *testing.T, n *node) {
		n.add(0, 1, 2) // offline, and killed
		n.open()

		n.takes = time.Hour // stopped in the middle
		n.start()
		n.expect(3, 0, 0, 0)

		n.set(func() { n.takes, n.fail = 0, dht.ErrNotStored })
		n.restart()
		n.expect(3, 0, 0, 0)
		if err := n.Progress().Err; !errors.Is(err, dht.ErrNotStored) {
			t.Errorf("it reports %v", err)
		}

		n.set(func() { n.fail, n.silent = nil, key(1) })
		n.expect(1, 1, 0, 1)
		if n.Progress().Err == nil {
			t.Error("it does not say why a block waits")
		}
		n.add(3)
		time.Sleep(2 * time.Second)
		n.expectLive("b-bb")

		n.set(func() { n.silent, n.waiting = nil, 5 })
		n.expect(5, 1, 1, 1, 1)
		if err := n.Progress().Err; err != nil {
			t.Errorf("it still reports %v", err)
		}
	})
}

// A killedStore calls after once it has written.
type killedStore struct {
	blockstore.Blockstore
	after func()
}

func (s killedStore) Put(ctx context.Context, block blockformat.Block) error {
	defer s.after()
	return s.Blockstore.Put(ctx, block)
}

func TestABlockIsQueuedBeforeItIsStored(t *testing.T) {
	onNode(t, func(t *testing.T, n *node) {
		block, err := blockformat.NewBlockWithCid(nil, cid.NewCidV1(cid.Raw, key(0)))
		n.check(err)
		q := n.Queue
		n.check(q.Watch(killedStore{blockstore.NewBlockstore(n.ds, blockstore.Provider(q)), n.open}).Put(t.Context(), block))
		if queued := q.Progress().Left; queued != 1 {
			t.Errorf("it is queued %d times", queued)
		}
		n.start()
		n.expect(0, 1)
	})
}

func TestAPageThatACrashHasTornIsKept(t *testing.T) {
	for _, tail := range [][]byte{key(9)[:5], make([]byte, 100)} {
		onNode(t, func(t *testing.T, n *node) {
			n.add(0, 1)
			path := filepath.Join(n.dir, "v1", "blocks", "open")
			whole, err := os.ReadFile(path)
			n.check(errors.Join(err, os.WriteFile(path, append(whole, tail...), 0o600)))
			n.open()
			n.add(2)
			n.open()
			n.expect(3)
			n.start()
			n.expect(0, 1, 1, 1)
		})
	}
}

func TestAFormerQueueComesThroughAndAllIsAnnouncedAnew(t *testing.T) {
	onNode(t, func(t *testing.T, n *node) {
		const queued = 40_000
		n.store(upTo(queued + 1)...)
		for i := range queued {
			n.check(n.ds.Put(t.Context(), datastore.NewKey("/skipstone/v1/announce/queue/"+hex.EncodeToString(key(i+1))), nil))
		}
		round := fmt.Appendf(nil, `{"Started": %q, "Identity": ""}`, time.Now().Format(time.RFC3339))
		n.check(n.ds.Put(t.Context(), datastore.NewKey("/skipstone/v1/announce/round"), round))
		n.open()
		n.open()
		n.expect(queued)
		n.keys = list(0)
		n.start()
		n.expect(0, slices.Repeat([]int{1}, queued+1)...)
	})
}

func TestAKeyWithoutRoomIsNoBacklog(t *testing.T) {
	onNode(t, func(t *testing.T, n *node) {
		refused := []multihash.Multihash{key(1)}
		n.fail = &dht.PartialError{Failed: refused, NoRoom: refused}
		n.start()
		n.add(0, 1)
		n.expect(0, 1, 1)
	})
}

func TestASmallFileGoesAtOnceAndALongAddInLargeBatches(t *testing.T) {
	onNode(t, func(t *testing.T, n *node) {
		n.start()
		n.expect(0)
		n.add(0)
		time.Sleep(25 * time.Millisecond)
		n.expectLive("b")

		const blocks, atATime = 30_000, 100 // 1,000 a second
		numbers := upTo(blocks)
		for some := range slices.Chunk(numbers, atATime) {
			n.add(some...)
			time.Sleep(100 * time.Millisecond)
			if p := n.Progress(); p.Left > 5500 || some[0] > 6000 && p.Left > 0 && p.Done < some[0]-5500 {
				t.Fatalf("after %d blocks: %+v", some[0], p)
			}
		}
		time.Sleep(time.Second)
		if left := n.Progress().Left; left > 0 {
			t.Errorf("%d blocks wait a second after the end", left)
		}
		n.set(func() {
			if slices.Min(n.batches[1:len(n.batches)-1]) < 4096 {
				t.Errorf("the batches are %v", n.batches)
			}
		})
	})
}

func TestEverythingIsAnnouncedAgainWhenDue(t *testing.T) {
	onNode(t, func(t *testing.T, n *node) {
		n.interval, n.keys = 22*time.Hour, list(0)
		run := func(d time.Duration, times int) {
			t.Helper()
			n.restart()
			time.Sleep(d)
			n.expect(0, times)
			n.check(n.Close())
		}
		run(21*time.Hour, 1)
		run(0, 1) // a restart alone changes nothing
		run(time.Hour, 2)
		time.Sleep(30 * time.Hour)
		run(0, 3) // overdue
		n.identity = "another"
		run(0, 4)
		clear(n.live) // the catalogue is lost
		run(0, 5)
		n.interval = 0
		run(100*time.Hour, 5)
	})
}

func TestAReprovideQueuesWhatNoOwnerHasAnsweredFor(t *testing.T) {
	onNode(t, func(t *testing.T, n *node) {
		n.store(0, 1)
		n.keys, n.silent = list(0, 1), key(0)
		n.start()
		n.expect(1, 0, 1)
		n.set(func() { n.silent = nil })
		n.expect(0, 1, 1)
	})
}

func TestALongReprovideShowsItsEndAndLetsNewBlocksBy(t *testing.T) {
	onNode(t, func(t *testing.T, n *node) {
		const batch, batches, each = 1 << 16, 4, 4 * time.Second
		n.keys, n.takes = list(upTo(batches*batch + 1)[1:]...), each
		n.start()
		if n.Progress().Left == 0 {
			t.Error("nothing is said to be left")
		}
		end := time.Now().Add(batches * each)
		time.Sleep(each + time.Millisecond)
		if p := n.Progress(); !p.Reprovide || p.Done != batch || p.Left != (batches-1)*batch || p.Ends.Sub(end).Abs() > time.Second {
			t.Errorf("got %+v, and it ends at %v", p, end)
		}
		n.add(0)
		time.Sleep(2 * each)
		n.expectLive("b")
		if p := n.Progress(); p.Done != 2*batch {
			t.Errorf("got %+v", p)
		}

		n.restart() // it has not ended, and so begins again
		n.expect(0, 1, 2)
	})
}

func TestRootsGoAsRootsAndHiddenKeysNotAtAll(t *testing.T) {
	onNode(t, func(t *testing.T, n *node) {
		n.hidden = []int{4, 5}
		n.add(0, 1, 4)
		n.store(2, 3, 5, 6)
		n.check(n.Queue.ProvideRoots(key(1), key(4), key(6)))
		n.hidden = append(n.hidden, 6)
		n.keys, n.roots = list(2, 3, 5), list(3, 5)
		n.restart()
		n.expect(0)
		n.expectLive("bRbR---")
	})
}

func TestWhatIsRemovedIsWithdrawn(t *testing.T) {
	onNode(t, func(t *testing.T, n *node) {
		inFilestore := filestore.FilestorePrefix.Child(dshelp.MultihashToDsKey(key(4)))
		n.check(errors.Join(n.ds.Put(t.Context(), inFilestore, nil), n.StartProviding(false, key(4))))
		n.add(0, 1, 2, 3)
		n.start()
		n.expect(0)
		n.remove(0)
		n.expect(0)
		n.expectLive("-bbbb")

		n.check(n.Close())
		n.open() // offline
		n.remove(1)
		n.remove(2)
		n.store(2)
		n.add(5)
		n.remove(5)
		n.check(n.Delete(t.Context(), inFilestore))
		n.open() // killed
		n.start()
		n.expect(0, 1, 1, 1, 1, 1, 0)
		n.expectLive("--bb--")
	})
}

func TestAReprovideDoesNotBringBackWhatWasRemovedMeanwhile(t *testing.T) {
	onNode(t, func(t *testing.T, n *node) {
		n.store(0, 1)
		n.keys = func(ctx context.Context) (<-chan cid.Cid, error) {
			time.Sleep(10 * time.Second)
			return list(0, 1)(ctx)
		}
		n.start()
		n.expect(0)
		go func() {
			time.Sleep(time.Second)
			n.remove(0)
		}()
		n.check(n.Reprovide(t.Context()))
		n.expect(0, 1, 2)
		n.expectLive("-b")
	})
}

func TestAReprovideDoesNotBringBackAPinWhoseBlockIsGone(t *testing.T) {
	for _, strategy := range []string{"all", "pinned"} {
		onNode(t, func(t *testing.T, n *node) {
			n.store(0)
			n.strategy, n.roots, n.keys = strategy, list(0, 1), list(0)
			if strategy == "pinned" {
				n.keys = list(0, 1, 2)
			}
			n.restart()
			n.expect(0)
			n.expectLive("R--")
		})
	}
}

func TestANarrowerStrategyWithholdsWhatWaitedAndWhatWasAnnounced(t *testing.T) {
	for strategies, live := range map[[2]string]string{
		{"all", "all"}: "bbbb", {"roots", "roots"}: "bbbb", {"roots", "all"}: "bbbb", {"all", "roots"}: "b--b",
	} {
		onNode(t, func(t *testing.T, n *node) {
			t.Log(strategies)
			n.strategy, n.keys = strategies[0], list(0)
			n.restart()
			n.add(0, 1)
			n.expect(0)
			n.check(n.Close())
			n.add(2)
			n.strategy = strategies[1]
			n.open()
			n.add(3)
			n.restart()
			n.expect(0)
			n.expectLive(live)
		})
	}
}

func TestANodeThatStopsAnnouncingWithdrawsAll(t *testing.T) {
	onNode(t, func(t *testing.T, n *node) {
		n.keys = list(0)
		n.add(0, 1)
		n.start()
		n.expect(0)
		n.check(n.Close())
		n.open()
		n.check(n.Silence(t.Context(), n.router))
		n.expectLive("--")
		n.remove(1)
		if noted := n.Progress().Withdrawing; noted > 0 {
			t.Errorf("%d removals are noted, which nothing will take", noted)
		}
		n.restart()
		n.expect(0)
		n.expectLive("b-")
	})
}
