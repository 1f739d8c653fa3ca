package e2e

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/skipstone-net/skipstone/internal/lab/rig"
)

// Withdrawing takes up to two minutes, so all the ways to it share one wait.
func TestWhatIsRemovedIsNoLongerAnnounced(t *testing.T) {
	t.Parallel()
	o := tree.Found(t)
	o.Serve()
	reader, n, quitter, pauser := newMember(o), newMember(o), newMember(o), newMember(o)
	n.Configure("Experimental.FilestoreEnabled", "true")
	reader.start()
	n.start(reader)
	quitter.start(reader)
	pauser.start(reader)
	pauser.add("announced before the pause", "--fast-provide-wait")
	pauser.Announced()

	linked := func(name string) (path, root string) {
		path = filepath.Join(n.Repo, name)
		rig.Write(t, path, name)
		return path, n.Run("add", "-Q", "--nocopy", "--pin=false", path)
	}
	changed, stale := linked("a file that changes")
	_, collectedLink := linked("a file that is collected")
	kept, back, offline := n.add("kept"), n.add("back again", "--pin=false"), n.add("collected offline")
	collected, removed := n.add("collected", "--pin=false"), n.add("removed", "--pin=false")
	given := quitter.add("no longer offered")
	gone := map[string]*node{stale: n, collectedLink: n, offline: n, collected: n, removed: n, given: quitter}
	for block, provider := range gone {
		rig.Eventually(t, block+" is announced", func() bool { return provider.provides(reader, block) })
	}

	rig.Write(t, changed, "A FILE THAT CHANGES")
	n.Run("filestore", "verify", "--remove-bad-blocks")
	n.Run("block", "rm", removed)
	n.Run("repo", "gc")
	n.stop(os.Kill)
	n.add("back again")
	never := n.add("added and collected offline", "--pin=false")
	n.Run("pin", "rm", offline)
	n.Run("repo", "gc")
	n.start(reader)
	quitter.shutDown()
	quitter.Configure("Provide.Enabled", "false")
	quitter.start(reader)
	pauser.shutDown()
	pauser.Configure("Provide.Enabled", "false")
	meanwhile := pauser.add("added offline while announcing was off")
	pauser.Configure("Provide.Enabled", "true")
	pauser.start(reader)

	n.Announced()
	rig.Equal(t, "what was gone by the start is announced", n.provides(reader, never), false)
	for block, provider := range gone {
		rig.Eventually(t, block+" is withdrawn", func() bool { return !provider.provides(reader, block) })
	}
	rig.Equal(t, "what is still there is announced", n.provides(reader, kept) && n.provides(reader, back), true)
	rig.Eventually(t, "what came during the pause is announced", func() bool { return pauser.provides(reader, meanwhile) })
}

func TestRootsGoFirstWhereRoomRunsOut(t *testing.T) {
	t.Parallel()
	o := tree.Found(t)
	o.Serve()
	owner := newMember(o)
	owner.Set("MemberQuota", "16KiB")
	owner.start()
	owner.Await("it has checked in", func(s rig.Status) bool { return !s.CheckedIn.IsZero() })
	n := newMember(o, "--client")
	n.start()

	const blocks = 4000
	large := n.add(rig.Noise(3, 8*blocks), "--chunker", "size-8", "--fast-provide-wait")
	lacksRoom := func(s rig.Status) bool {
		problems := strings.Join(s.Problems, " ")
		return s.Backlog == 0 && s.NoRoom > blocks/2 && strings.Contains(problems, "raise MemberQuota or Capacity")
	}
	n.Await("it says how many have no room", lacksRoom)
	rig.Equal(t, "the owner holds them all", owner.Status().Records >= blocks, false)
	// Small additions take up what room the large one has left.
	n.Given(rig.Noise(4, 8*blocks)).Run("add", "--chunker", "size-8")

	n.shutDown()
	inner := strings.Fields(n.Run("refs", "-r", large))
	roots := map[string]string{
		"a large file": large, "an offline add": n.add("offline"), "an unpinned one": n.add("unpinned", "--pin=false"),
		"a direct pin": inner[10], "what is provided once": inner[20], "what routing provides": inner[30],
	}
	n.Run("pin", "add", "--recursive=false", inner[10])
	n.Given("a note").Run("files", "write", "--create", "/note")
	roots["the root of MFS"] = n.Run("files", "stat", "--hash", "/")
	n.start()
	n.Await("it still says how many have no room", lacksRoom)
	n.Run("provide", "once", inner[20])
	n.Run("routing", "provide", inner[30])
	n.announceAll()
	for what, root := range roots {
		rig.Eventually(t, what+" is announced", func() bool { return n.provides(owner, root) })
	}

	owner.shutDown()
	owner.Set("MemberQuota", "1B")
	owner.start()
	n.Await("it is back", func(s rig.Status) bool { return s.Ready })
	rig.Eventually(t, "an add fails for want of room", func() bool {
		_, stderr, err := n.Given("no room").Try("add", "--fast-provide-wait")
		return err != nil && strings.Contains(stderr, "no room")
	})
	from, to := n.add("from"), n.add("to", "--pin=false")
	n.Given("nor for this").Fails("no room", "add", "--fast-provide-wait", "--fast-provide-dag")
	n.Given(n.Raw("dag", "export", from)).Fails("no room", "dag", "import", "--fast-provide-wait")
	n.Fails("no room", "pin", "add", "--fast-provide-wait", from)
	n.Fails("no room", "pin", "update", "--fast-provide-wait", from, to)
}
