package e2e

import (
	"net/http"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"github.com/skipstone-net/skipstone/internal/lab/rig"
)

// rot changes four bytes of each block on disk that has some text.
func (n *node) rot(text string) {
	n.T.Helper()
	changed := false
	for _, path := range rig.Must(filepath.Glob(filepath.Join(n.Repo, "blocks", "*", "*.data"))) {
		if data := rig.Read(n.T, path); strings.Contains(data, text) {
			rig.Write(n.T, path, strings.Replace(data, text, "XXXX"+text[4:], 1))
			changed = true
		}
	}
	rig.Equal(n.T, "a block has "+text, changed, true)
}

func TestARottenBlockIsNeverHandedOut(t *testing.T) {
	t.Parallel()
	o := tree.Found(t, public)
	o.Serve()
	a, b := newMember(o), newMember(o)
	a.Configure("Experimental.FilestoreEnabled", "true") // which skips what it believes it has
	const only, shared, asked = "the only copy", "a copy that another has", "one that a peer asks for"
	lost := a.add(only)
	a.rot(only)
	a.Fails("block "+lost+" is rotten", "cat", lost) // with no daemon
	a.start()
	b.start(a)

	var waiting sync.WaitGroup
	waiting.Go(func() { a.Fails("block "+lost+" is rotten", "cat", lost) })
	waiting.Go(func() {
		status, body := a.gateway("/ipfs/" + lost)
		rig.Equal(t, "the gateway answers 200", status == http.StatusOK, false)
		rig.Contains(t, body, "is rotten")
	})
	a.awaitProblem(lost)
	rig.Equal(t, "it tells a peer that it has it", admitsTo(t, a.Program, lost), false)
	rig.Contains(t, metricsOf(a.Program), "\nskipstone_blocks_rotten 1\n")

	mended := a.add(shared)
	b.Run("pin", "add", mended)
	a.rot(shared)
	rig.Equal(t, "what is read", a.Run("cat", mended), shared)
	rig.Equal(t, "what is then in the repo", a.Run("--offline", "cat", mended), shared)

	served := a.add(asked)
	b.Run("pin", "add", served)
	a.rot(asked)
	a.Fails("is rotten", "--offline", "cat", served)
	admitsTo(t, a.Program, served)
	rig.Eventually(t, "it is mended for the next peer", func() bool { return a.Succeeds("--offline", "cat", served) })

	const outside = "a file that stays outside the repo"
	path := filepath.Join(filepath.Dir(a.Repo), "outside")
	rig.Write(t, path, outside)
	linked := a.Run("add", "-Q", "--nocopy", path)
	b.Run("pin", "add", linked)
	rig.Write(t, path, "XXXX"+outside[4:])
	rig.Equal(t, "what is read of a file that has changed", a.Run("cat", linked), outside)

	const leaf, unread = "in one of several leaves", "is not read before it is added again"
	addLong := func(text string) string { return a.add(text+rig.Noise(text[1], 3000), "--chunker=size-1024") }
	first, second := addLong(leaf), addLong(unread)
	a.rot(leaf)
	a.rot(unread)
	a.Fails("is rotten", "--offline", "cat", first)
	addLong(leaf)
	addLong(unread)
	a.Run("--offline", "cat", first, second)

	waiting.Wait()
	a.add(only)
	rig.Equal(t, "what is read once it is added again", a.Run("cat", lost), only)
	rig.Equal(t, "problems", len(a.Status().Problems), 0)

	// Garbage collection must not take a rotten folder for an empty one.
	const name = "a name to find it by"
	kept := a.add("kept", "--pin=false")
	a.add("kept", "--wrap-with-directory", "--stdin-name", name)
	a.rot(name)
	a.Fails("is rotten", "repo", "gc")
	rig.Equal(t, "what lay below it", a.Run("--offline", "cat", kept), "kept")
}
