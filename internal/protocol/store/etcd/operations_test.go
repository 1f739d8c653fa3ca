package etcd_test

import (
	"context"
	"errors"
	"slices"
	"strings"
	"testing"

	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/skipstone-net/skipstone/internal/lab/etcdtest"
	"github.com/skipstone-net/skipstone/internal/lab/rig"
	"github.com/skipstone-net/skipstone/internal/protocol/store"
)

func TestALearnerDoesNoHarmAndIsUsedOncePromoted(t *testing.T) {
	t.Parallel()
	c := etcdtest.Start(t, 1)
	learner := rig.Must(c.AddLearner(t.Context()))
	voter := etcdtest.NewLink(c.Clients[0])
	defer voter.Close()
	s, want := open(t, voter.URL, c.Clients[1]), ""
	rig.Check(t, s.Fill(add("")))
	rig.Eventually(t, "the learner is left out", func() bool {
		want += "a"
		rig.Check(t, s.Update(add("a")))
		rig.Check(t, s.Probe())
		return slices.Equal(s.Client().Endpoints(), []string{voter.URL})
	})
	rig.Eventually(t, "it leads", leading(t, s).Load)

	rig.Eventually(t, "the learner is promoted", func() bool {
		_, err := c.Client.MemberPromote(t.Context(), learner)
		return err == nil
	})
	voter.Close()
	rig.Check(t, s.Update(add("b")))
	rig.Equal(t, "the state", read(t, s), want+"b")
}

func TestAFullEtcdIsReadAndNamesTheRemedy(t *testing.T) {
	t.Parallel()
	c := etcdtest.Start(t, 1, "--quota-backend-bytes", "1000000", "--backend-batch-limit", "1")
	s, behind, want := open(t, c.Clients...), open(t, c.Clients...), strings.Repeat("a", 20<<10) // which takes parts
	rig.Check(t, s.Fill(add("")))
	rig.Check(t, behind.Reach(t.Context()))
	rig.Check(t, s.Update(add(want)))
	rig.Check(t, s.Probe())
	rig.Eventually(t, "etcd is full", func() bool {
		_, err := c.Client.Put(t.Context(), "filler", strings.Repeat("x", 100<<10))
		return errors.Is(err, rpctypes.ErrNoSpace)
	})
	for _, err := range []error{s.Probe(), s.Update(add("b"))} {
		rig.Equal(t, "it is full", errors.Is(err, store.ErrFull), true)
		rig.Contains(t, err.Error(), "compact", "defrag", "disarm")
	}
	rig.Equal(t, "what a copy reads", read(t, behind), want)
	rig.Equal(t, "what a new process reads", read(t, open(t, c.Clients...)), want)

	rig.Check(t, c.MakeRoom(t.Context()))
	rig.Check(t, s.Probe())
	rig.Check(t, s.Update(add("c")))
	rig.Equal(t, "the state", read(t, behind), want+"c")
}

// filledBy answers as etcd does to a write that passes the quota when it arrives, and not when it is applied.
type filledBy struct{ clientv3.KV }

func (kv filledBy) Txn(ctx context.Context) clientv3.Txn { return filling{kv.KV.Txn(ctx)} }

type filling struct{ clientv3.Txn }

func (f filling) If(cs ...clientv3.Cmp) clientv3.Txn   { return filling{f.Txn.If(cs...)} }
func (f filling) Then(ops ...clientv3.Op) clientv3.Txn { return filling{f.Txn.Then(ops...)} }
func (f filling) Else(ops ...clientv3.Op) clientv3.Txn { return filling{f.Txn.Else(ops...)} }

func (f filling) Commit() (*clientv3.TxnResponse, error) {
	if _, err := f.Txn.Commit(); err != nil {
		return nil, err
	}
	return nil, rpctypes.ErrNoSpace
}

func TestAWriteThatEtcdAppliesAndRefusesCountsAsMade(t *testing.T) {
	_, direct, linked, _ := start(t)
	linked.Client().KV = filledBy{linked.Client().KV}
	rig.Check(t, linked.Update(add("a")))
	rig.Check(t, direct.Update(add("b")))
	rig.Equal(t, "one that has lost its place is refused", errors.Is(linked.Update(add("c")), store.ErrFull), true)
	rig.Equal(t, "the state", read(t, linked), "ab")
}
