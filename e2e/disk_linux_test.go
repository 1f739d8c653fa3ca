package e2e

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/skipstone-net/skipstone/internal/lab/rig"
)

// A limit on the size of the daemon's files fails its writes as a full disk does, and needs no privilege.
func TestANodeOutlastsAFullDisk(t *testing.T) {
	t.Parallel()
	o, p := tree.Found(t), tree.NewRepo(t)
	o.Serve()
	p.Run("skipstone", "join", o.Admin("invite"))
	daemon := p.WatchedDaemon()
	log := daemon.Output
	p.Await("it is ready", func(s rig.Status) bool { return s.Ready })
	limit := func(size uint64) {
		rig.Check(t, unix.Prlimit(log.Process.Pid, unix.RLIMIT_FSIZE, &unix.Rlimit{Cur: size, Max: unix.RLIM_INFINITY}, nil))
	}
	before := p.Given("before").Run("add", "-Q")

	limit(100)
	for _, text := range []string{"one", "two", "three"} {
		p.Given(text).Fails("is full", "add")
	}
	rig.Contains(t, p.Run("skipstone", "status"), "not working", "is full", p.Repo, "free at least 10 MiB")
	p.Fails("is full", "skipstone", "status", "--check")
	config := rig.Read(t, filepath.Join(p.Repo, "config"))
	p.Fails("is unchanged", "config", "Datastore.StorageMax", "5GB")
	rig.Equal(t, "the config, with the node's key", rig.Read(t, filepath.Join(p.Repo, "config")) == config, true)
	rig.Equal(t, "what is read meanwhile", p.Run("cat", before), "before")

	limit(unix.RLIM_INFINITY)
	p.Await("it has recovered", func(s rig.Status) bool { return s.Ready && len(s.Problems) == 0 })
	rig.Contains(t, p.Run("skipstone", "status", "--check"), "ready")
	after := p.Given("after").Run("add", "-Q")
	p.Announced()
	rig.Equal(t, "the provider", p.Run("routing", "findprovs", after), p.ID())
	daemon.Stop(os.Interrupt)
	rig.Equal(t, "complaints", strings.Count(log.String(), "the disk is full"), 1)
	rig.Equal(t, "a bad shutdown", strings.Contains(log.String(), "leveldb: closed"), false)
	rig.Contains(t, p.Run("pin", "ls", "--type", "recursive"), before, after)
}
