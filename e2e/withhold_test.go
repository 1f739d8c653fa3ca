package e2e

import (
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/skipstone-net/skipstone/internal/lab/devnet"
	"github.com/skipstone-net/skipstone/internal/lab/rig"
)

func TestGetDeliversAmongMembersThatWithhold(t *testing.T) {
	t.Parallel()
	dir, nodes := up(t, 2, "--faulty", "6", "--attack", "withhold")
	giver, reader := nodes[0], nodes[1]
	var liars []string
	for _, m := range rig.Decode[devnet.Status](tree.Skipstone(t), "devnet", "status", "--json", "--dir", dir).Members {
		if m.Attack != "" {
			liars = append(liars, m.Peer.String())
		}
	}
	rig.Equal(t, "liars", len(liars), 6)

	data, out := rig.Noise(8, 5<<20), filepath.Join(t.TempDir(), "out")
	root := giver.Given(data).Run("add", "-Q")
	rig.Eventually(t, "every liar is a provider", func() bool {
		providers := strings.Fields(reader.Run("routing", "findprovs", root))
		return !slices.ContainsFunc(liars, func(id string) bool { return !slices.Contains(providers, id) })
	})
	reader.Run("get", "-o", out, root)
	rig.Equal(t, "contents", rig.Read(t, out) == data, true)

	// The giver may have been too quick for any liar to be asked. Nobody is, for a block that it has lost.
	lost := giver.Given("lost").Run("add", "-Q", "--pin=false")
	giver.Announced()
	giver.Run("block", "rm", lost)
	reader.Background(nil, "cat", lost)
	type source struct {
		Peer                string
		Delivered, Withheld int
	}
	rig.Eventually(t, "a liar is seen to withhold", func() (seen bool) {
		for _, s := range rig.Decode[struct{ Sources []source }](reader, "skipstone", "sources", "--enc=json").Sources {
			rig.Equal(t, s.Peer+" has delivered", s.Delivered > 0, s.Peer == giver.ID())
			seen = seen || s.Withheld > 0 && slices.Contains(liars, s.Peer)
		}
		return seen
	})
}

func TestTheSimulatorHasNoBlocksToWithhold(t *testing.T) {
	t.Parallel()
	for _, experiment := range []string{"lookup", "records"} {
		tree.Skipstone(t).Fails("moves no blocks", "sim", experiment, "--faulty", "0.3", "--attack", "withhold")
	}
}
