package e2e

import (
	"fmt"
	"io"
	"net"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/skipstone-net/skipstone/internal/lab/etcdtest"
	"github.com/skipstone-net/skipstone/internal/lab/rig"
)

func TestMovingToEtcdAndBackLosesNothing(t *testing.T) {
	t.Parallel()
	cluster, o := etcdtest.Start(t, 1), tree.Found(t, "--private")
	server := o.Server()
	for i := range 3 {
		tree.NewRepo(t).Run("skipstone", "join", o.Admin("invite", "--uses", "2", "--label", fmt.Sprint("node ", i)))
	}
	o.Admin("revoke", "node 0")
	state := func(o rig.Operator) string {
		return o.Admin("members", "--json") + o.Admin("invitations", "--json", "--all") + o.Admin("configure")
	}
	want, log := state(o), o.Admin("log")

	// It is killed when etcd has all, and the folder does not know yet.
	link := etcdtest.NewLink(cluster.Clients[0])
	defer link.Close()
	link.Deafen("/head")
	stop := o.Background(io.Discard, "authority", "replicate", "--dir", o.Dir, "--etcd", link.URL)
	rig.Eventually(t, "etcd has the state", func() bool { return strings.Contains(cluster.Dump(t.Context()), "node 2") })
	stop(os.Kill)
	rig.Equal(t, "the state after a kill", state(o), want)
	o.Fails("one folder", "authority", "add-server", "--dir", o.Dir, "--listen", "127.0.0.1:1", "--out", t.TempDir())

	o.Admin("replicate", "--etcd", strings.TrimPrefix(cluster.Clients[0], "http://")+", ")
	rig.Equal(t, "the state in etcd", state(o)+o.Admin("log"), want+log)
	rig.Eventually(t, "the running server follows", func() bool { return strings.Count(server.Output.String(), "is listening") == 2 })
	second := o.AddServer()
	second.Serve()
	server.Stop(os.Interrupt)
	late := tree.NewRepo(t)
	late.Run("skipstone", "join", o.Admin("invite"))
	want, log = state(o), o.Admin("log")
	rig.Contains(t, second.Admin("members"), late.ID())

	backup, back := o.Raw("authority", "backup", "--dir", o.Dir), rig.Operator{Program: o.Program, Dir: t.TempDir(), Port: o.Port}
	pipe := filepath.Join(t.TempDir(), "pipe")
	rig.Check(t, syscall.Mkfifo(pipe, 0o600))
	stop = o.Background(io.Discard, "authority", "restore", "--dir", back.Dir, "--complete", pipe)
	half := rig.Must(os.OpenFile(pipe, os.O_WRONLY, 0))
	defer half.Close()
	rig.Must(half.WriteString(backup[:len(backup)/2]))
	stop(os.Kill)
	rig.Equal(t, "what a restore that is killed leaves", len(rig.Must(os.ReadDir(back.Dir))), 0)
	o.Fails("holds no authority", "authority", "members", "--dir", back.Dir)
	o.Fails("holds no state", "authority", "restore", "--dir", back.Dir, filepath.Join(o.Dir, "authority.db"))
	o.Given(backup).Run("authority", "restore", "--dir", back.Dir, "--complete", "-")
	cluster.Kill(0)
	rig.Equal(t, "the state in one folder again", state(back), want)
	rig.Contains(t, back.Admin("log"), log)
	back.Serve()
	late.Daemon()
	late.Await("a member checks in", func(s rig.Status) bool { return !s.CheckedIn.IsZero() })
}

func TestADevnetOnEtcdOutlivesItsServers(t *testing.T) {
	t.Parallel()
	etcdtest.Start(t, 1).Close() // which builds it
	dir, nodes := up(t, 2, "--members", "2", "--servers", "3")
	o := rig.Operator{Program: tree.Skipstone(t), Dir: filepath.Join(dir, "authority-1")}
	devnet := func(args ...string) { o.Run(append([]string{"devnet", "--dir", dir}, args...)...) }
	type status struct{ Servers []struct{ ID, State string } }
	servers := func() string {
		return fmt.Sprint(rig.Decode[status](o.Program, "authority", "status", "--dir", o.Dir, "--json"))
	}
	rig.Eventually(t, "all three run", func() bool { return strings.Count(servers(), "running") == 3 })

	invitation, newcomer := o.Admin("invite", "--uses", "2"), tree.NewRepo(t)
	devnet("stop", "authority", "--kill")
	devnet("stop", "etcd-0", "--kill")
	newcomer.Run("skipstone", "join", invitation)

	// Without a majority of etcd, nothing changes, and members go on.
	before, addr := o.Admin("log"), strings.Split(o.Admin("configure"), "/tcp/")[1][:5]
	devnet("stop", "etcd-1", "--kill")
	o.Fails("cannot reach etcd", "authority", "revoke", "--dir", o.Dir, nodes[0].ID())
	rig.Eventually(t, "the server says so, and does not listen", func() bool {
		conn, err := net.Dial("tcp", "127.0.0.1:"+addr)
		if err == nil {
			_ = conn.Close()
		}
		return err != nil && strings.Contains(rig.Read(t, o.Dir+".log"), "Not serving for now, since cannot reach etcd")
	})
	rig.Equal(t, "what a member reads", nodes[1].Run("cat", nodes[0].Given("meanwhile").Run("add", "-Q", "--fast-provide-wait")), "meanwhile")
	devnet("start", "etcd-1")
	rig.Eventually(t, "it comes back by itself", func() bool { return newcomer.Succeeds("skipstone", "join", invitation) })
	rig.Equal(t, "the log", o.Admin("log"), before)

	for _, s := range rig.Decode[status](o.Program, "authority", "status", "--dir", o.Dir, "--json").Servers {
		_, _, _ = o.Try("authority", "remove-server", "--dir", o.Dir, s.ID) // which refuses its own
	}
	rig.Eventually(t, "a server that is removed stops", func() bool {
		return strings.Contains(rig.Read(t, filepath.Join(dir, "authority-2.log")), "has been removed")
	})
	tree.NewRepo(t).Run("skipstone", "join", invitation)
}
