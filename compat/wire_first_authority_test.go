package compat

import (
	"os"
	"strings"
	"testing"
	"time"

	"github.com/skipstone-net/skipstone/internal/lab/etcdtest"
	"github.com/skipstone-net/skipstone/internal/lab/rig"
)

func TestWireOfTheFirstReleaseUnderServersAndStewards(t *testing.T) {
	t.Parallel()
	old, cluster := first.build(t), etcdtest.Start(t, 3)
	o := old.Found(t, "--lifetime", "10s")
	stop := o.Serve()
	released, _ := o.NewNode()
	stop(os.Interrupt)
	renews := func(p rig.Program) {
		t.Helper()
		expires := func() time.Time {
			return rig.Decode[struct{ Expires time.Time }](p, "skipstone", "status", "--enc=json").Expires
		}
		since := time.Now()
		rig.Eventually(t, "the member renews", func() bool { return expires().After(since.Add(10 * time.Second)) })
	}

	o.Build = tree
	o.Admin("replicate", "--etcd", strings.Join(cluster.Clients, ","))
	old.Skipstone(t).Fails("upgrade it", "authority", "members", "--dir", o.Dir)
	servers := []rig.Operator{o, o.AddServer(), o.AddServer()}
	stop = o.Serve()
	renews(released) // and learns of the others
	upgraded, _ := o.NewNode()

	// Each time the one that it was using dies.
	for i, next := range servers[1:] {
		last := stop
		stop = next.Serve()
		last(os.Kill)
		cluster.Kill(i)
		renews(released)
		cluster.Restart(i)
	}

	key := t.TempDir() + "/key"
	o.Admin("amend", "--steward", o.Run("steward", "init", "--key", key))
	second := old.NewRepo(t)
	second.Run("skipstone", "join", o.Admin("invite"))
	renews(released)
	rig.Equal(t, "the file", released.Run("cat", upgraded.Given("under stewards").Run("add", "-Q", "--fast-provide-wait")), "under stewards")
	for _, command := range [][]string{{"rotate"}, {"amend", "--lock"}} {
		_, complaint, err := o.Try(append([]string{"authority", "--dir", o.Dir}, command...)...)
		rig.Contains(t, complaint, released.ID(), second.ID(), "--force")
		rig.Equal(t, "it refuses, for the released members alone", err != nil && !strings.Contains(complaint, upgraded.ID()), true)
	}
	o.Admin("apply", o.Run("steward", "sign", "--key", key, "--yes", o.Admin("amend", "--lock", "--force")))
	old.NewRepo(t).Fails("ask the network's operator", "skipstone", "join", o.Admin("invite"))
	rig.Equal(t, "what awaits the stewards", o.Admin("pending", "--json"), "[]")
}
