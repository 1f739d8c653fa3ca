package etcd_test

import (
	"context"
	"errors"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	clientv3 "go.etcd.io/etcd/client/v3"
	"google.golang.org/protobuf/types/known/wrapperspb"

	"github.com/skipstone-net/skipstone/internal/lab/etcdtest"
	"github.com/skipstone-net/skipstone/internal/lab/rig"
	"github.com/skipstone-net/skipstone/internal/protocol/store"
	"github.com/skipstone-net/skipstone/internal/protocol/store/etcd"
)

const prefix = "/skipstone/test/"

func open(t *testing.T, endpoints ...string) *etcd.Store {
	s := rig.Must(etcd.Open(store.Remote{Endpoints: endpoints, Prefix: prefix}))
	t.Cleanup(func() { _ = s.Close() })
	return s
}

// start returns a store with a direct way to its cluster, and one whose way can be cut.
func start(t *testing.T) (c *etcdtest.Cluster, direct, linked *etcd.Store, link *etcdtest.Link) {
	t.Parallel()
	c = etcdtest.Start(t, 1)
	link = etcdtest.NewLink(c.Clients[0])
	t.Cleanup(link.Close)
	direct, linked = open(t, c.Clients...), open(t, link.URL)
	rig.Check(t, direct.Fill(add("")))
	rig.Check(t, linked.Reach(t.Context()))
	return c, direct, linked, link
}

func add(text string) func(store.Tx) error {
	return func(tx store.Tx) error {
		var all wrapperspb.StringValue
		tx.Get("b", "all", &all)
		tx.Put("b", "all", wrapperspb.String(all.Value+text))
		return nil
	}
}

func read(t *testing.T, s store.Store) string {
	t.Helper()
	var all wrapperspb.StringValue
	rig.Check(t, s.View(func(tx store.Tx) error {
		tx.Get("b", "all", &all)
		return nil
	}))
	return all.Value
}

func leading(t *testing.T, s *etcd.Store) *atomic.Bool {
	var leads atomic.Bool
	var running sync.WaitGroup
	running.Go(func() {
		s.Lead(t.Context(), func(ctx context.Context) {
			leads.Store(true)
			<-ctx.Done()
			leads.Store(false)
		})
	})
	t.Cleanup(running.Wait)
	return &leads
}

func TestACommitWhoseAnswerIsLostCountsOnce(t *testing.T) {
	_, direct, linked, link := start(t)
	link.Deafen("/head")
	done := make(chan error, 1)
	go func() { done <- linked.Update(add("a")) }()
	rig.Eventually(t, "etcd has it", func() bool { return read(t, direct) == "a" })
	rig.Check(t, direct.Update(add("b")))
	rig.Equal(t, "answers so far", len(done), 0)
	link.Sever()
	rig.Check(t, <-done)
	rig.Equal(t, "the state", read(t, linked), "ab")
}

func TestACommitThatNeverGetsAnAnswerSaysSoAndCannotOvertakeALaterOne(t *testing.T) {
	_, direct, linked, link := start(t)
	link.Hold("")
	viewed := make(chan error)
	go func() { viewed <- linked.View(func(store.Tx) error { return errors.New("it has read its own copy") }) }()
	rig.Equal(t, "the outcome is unknown", errors.Is(linked.Update(add("late")), store.ErrUnknown), true)
	rig.Equal(t, "a read fails", errors.Is(<-viewed, store.ErrUnreachable), true)
	rig.Check(t, direct.Update(add("a")))
	link.Release()
	rig.Check(t, linked.Update(add("b")))
	rig.Equal(t, "the state", read(t, direct), "ab")
}

func TestARefusalIsNotBasedOnAStaleCopy(t *testing.T) {
	_, direct, linked, _ := start(t)
	rig.Check(t, direct.Update(add("a")))
	rig.Check(t, linked.Update(func(tx store.Tx) error {
		var all wrapperspb.StringValue
		if tx.Get("b", "all", &all); all.Value == "" {
			return errors.New("there is nothing")
		}
		return nil
	}))
}

func TestTrimmingAndCompactionLoseNothing(t *testing.T) {
	c, direct, linked, link := start(t)
	behind := open(t, c.Clients...)
	rig.Check(t, behind.Reach(t.Context()))
	rig.Eventually(t, "one leads", leading(t, direct).Load)
	leading(t, linked)
	watched := func() { // nothing but the watch makes it read
		changed := linked.Changed()
		rig.Check(t, direct.Update(add("w")))
		<-changed
	}
	watched()

	link.Hold("")
	want, filler := "w", wrapperspb.Bytes(make([]byte, 300<<10))
	rig.Eventually(t, "the first commit is trimmed", func() bool {
		want += "x"
		rig.Check(t, direct.Update(func(tx store.Tx) error {
			tx.Put("b", "filler", filler)
			return add("x")(tx)
		}))
		return !strings.Contains(c.Dump(t.Context()), "log/0000000000000001")
	})
	revision := rig.Must(c.Compact(t.Context()))
	_, err := c.Client.Get(t.Context(), prefix, clientv3.WithRev(revision-1))
	rig.Equal(t, "the history is gone", err != nil, true)
	changed := linked.Changed()
	link.Sever()
	<-changed
	rig.Equal(t, "what a copy reads whose watch was compacted", read(t, linked), want)
	watched()

	rig.Check(t, behind.Update(add("y")))
	rig.Equal(t, "what a new process reads", read(t, open(t, c.Clients...)), want+"wy")
}

func TestAStateThatHasGoneBackIsRefused(t *testing.T) {
	c, direct, linked, _ := start(t)
	head := rig.Must(c.Client.Get(t.Context(), prefix+"head")).Kvs[0].Value
	rig.Check(t, direct.Update(add("a")))
	rig.Must(c.Client.Put(t.Context(), prefix+"head", string(head))) // as etcd's own restore would
	rig.Must(c.Client.Delete(t.Context(), prefix+"log/", clientv3.WithPrefix()))
	for _, later := range []string{"b", "c", ""} {
		rig.Equal(t, "it is refused", errors.Is(direct.Reach(t.Context()), store.ErrLost) && errors.Is(direct.Update(add("d")), store.ErrLost), true)
		rig.Check(t, linked.Update(add(later)))
	}
	rig.Equal(t, "a second first transaction fails", open(t, c.Clients...).Fill(add("")) != nil, true)
}

func TestOneLeadsAndAnotherTakesOver(t *testing.T) {
	_, direct, linked, link := start(t)
	first := leading(t, linked)
	rig.Eventually(t, "the first leads", first.Load)
	second := leading(t, direct)
	rig.Check(t, direct.Update(add("a")))
	rig.Equal(t, "the second leads too", second.Load(), false)
	link.Hold("")
	rig.Eventually(t, "the second takes over", func() bool { return second.Load() && !first.Load() })
}
