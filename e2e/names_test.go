package e2e

import (
	"testing"

	"github.com/skipstone-net/skipstone/internal/lab/rig"
)

func TestANameLastsAsLongAsItsKeyHasSigned(t *testing.T) {
	t.Parallel()
	o := tree.Found(t)
	o.Serve()
	reader, owner := pair(o)
	publisher := newMember(o)
	publisher.Set("RecordLifetime", "6s")
	publisher.start(reader, owner)
	root := publisher.add("minutes")
	publisher.Run("name", "publish", root)

	// The reader has put the first version itself, and so has a copy at home that stays valid.
	brief := publisher.Run("key", "gen", "brief")
	publisher.Run("name", "publish", "--key", "brief", root)
	reader.Given(publisher.Raw("name", "get", brief)).Run("name", "put", "--force", brief)
	publisher.Run("name", "publish", "--key", "brief", "--lifetime", "8s", publisher.add("withdrawn"))
	publisher.shutDown()

	rig.Eventually(t, "the later name has ended", func() bool { return !reader.Succeeds("name", "resolve", "--nocache", brief) })
	rig.Equal(t, "the earlier name, after RecordLifetime", reader.resolve(publisher.ID()), root)

	owner.shutDown()
	if reader.Succeeds("name", "resolve", "--nocache", brief) {
		t.Error("without the network, the name has gone back to its first version")
	}
}

func TestARestoredRepoPublishes(t *testing.T) {
	t.Parallel()
	o := tree.Found(t)
	o.Serve()
	reader, lost := pair(o)
	lost.Run("name", "publish", lost.add("in the copy"))
	lost.shutDown()
	restored := copyOf(lost)
	lost.start(reader)
	since := lost.add("since")
	lost.Run("name", "publish", "--sequence", "41", since)
	lost.shutDown()

	restored.start(reader)
	rig.Equal(t, "after the start", reader.resolve(lost.ID()), since)
	now := restored.add("now")
	restored.Run("name", "publish", now)
	rig.Equal(t, "after a publish", reader.resolve(lost.ID()), now)
}
