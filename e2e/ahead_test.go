package e2e

import (
	"fmt"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/skipstone-net/skipstone/internal/lab/rig"
)

// withGap adds 60 blocks under one root, and removes two. A reader waits at the first, and so
// wants the second only if it fetches ahead.
func (n *node) withGap(folder bool, label string) (root, first, second string) {
	n.T.Helper()
	dir, all := n.T.TempDir(), ""
	for i := range 60 {
		piece := fmt.Sprintf("%-100s", fmt.Sprint(label, i))
		rig.Write(n.T, filepath.Join(dir, fmt.Sprintf("%02d", i)), piece)
		all += piece
	}
	if folder {
		root = n.Run("add", "-Qr", "--pin=false", dir)
	} else {
		root = n.add(all, "--pin=false", "--chunker=size-100")
	}
	blocks := strings.Fields(n.Run("refs", root))
	n.Run("block", "rm", blocks[30], blocks[44])
	return root, blocks[30], blocks[44]
}

func (n *node) wants(block string) bool { return strings.Contains(n.Run("bitswap", "wantlist"), block) }

// senders counts Bitswap's task workers.
func (n *node) senders() int {
	stacks := debugPage(n.Program, "pprof/goroutine?debug=2")
	return strings.Count(stacks, "server.(*Server).taskWorker(")
}

func TestFetchingAhead(t *testing.T) {
	t.Parallel()
	o := tree.Found(t, "--private")
	o.Serve()
	plain, ahead := newMember(o), newMember(o)
	plain.Set("FetchAhead", "false")
	plain.Set("Shortcuts", "false")
	plain.Configure("Internal.Bitswap.TaskWorkerCount", "3")
	denied := plain.Given("denied").Run("add", "-Q")
	rig.Write(t, filepath.Join(ahead.Repo, "denylists", "test.deny"), "/ipfs/"+denied+"\n")
	plain.start()
	ahead.start(plain)
	rig.Equal(t, "senders by default", ahead.senders(), 256)
	rig.Equal(t, "the operator's senders", plain.senders(), 3)

	// This comes first, as blocks for a reader that is killed may still arrive.
	root, _, second := plain.withGap(true, "gateway")
	received := func() int {
		return rig.Decode[struct{ BlocksReceived int }](ahead.Program, "bitswap", "stat", "--enc=json").BlocksReceived
	}
	before := received()
	ahead.Run("files", "stat", "/ipfs/"+root)
	ahead.Run("ls", "--size=false", "--resolve-type=false", root)
	rig.Equal(t, "by a path", ahead.Run("cat", root+"/07"), "gateway7")
	if got := received() - before; got < 2 || got > 4 { // a small one may be sent for a probe too
		t.Errorf("%d of 59 blocks have come for a path of 2", got)
	}

	for _, command := range [][]string{{"get", "-o", t.TempDir()}, {"ls"}, {"cat"}} {
		root, _, second := plain.withGap(command[0] != "cat", command[0])
		stop := ahead.Background(io.Discard, append(command, root)...)
		rig.Eventually(t, command[0]+" fetches ahead", func() bool { return ahead.wants(second) })
		stop(os.Kill)
		rig.Eventually(t, "it stops", func() bool { return !ahead.wants(second) })
	}

	gateway := strings.TrimSpace(rig.Read(t, filepath.Join(ahead.Repo, "gateway")))
	response, err := http.Get(gateway + "/ipfs/" + root + "?format=tar")
	rig.Check(t, err)
	rig.Eventually(t, "the gateway fetches ahead", func() bool { return ahead.wants(second) })
	rig.Check(t, response.Body.Close())
	rig.Eventually(t, "it stops", func() bool { return !ahead.wants(second) })

	root, _, _ = plain.withGap(true, "with a denied file")
	plain.Run("files", "cp", "/ipfs/"+root, "/folder")
	plain.Run("files", "cp", "/ipfs/"+denied, "/folder/20a")
	_, archive := ahead.gateway("/ipfs/" + plain.Run("files", "stat", "--hash", "/folder") + "?format=tar")
	rig.Contains(t, archive, "with a denied file20", "blocked")
	rig.Equal(t, "the denied block is stored", strings.Contains(ahead.Run("refs", "local"), ahead.Run("cid", "format", "-v1", "--mc=raw", "-b=base32", denied)), false)

	root, first, second := ahead.withGap(true, "off")
	plain.Background(io.Discard, "ls", root)
	rig.Eventually(t, "it waits at the gap", func() bool { return plain.wants(first) })
	rig.Equal(t, "it fetches ahead when that is off", plain.wants(second), false)
}
