package e2e

import (
	"testing"

	"github.com/skipstone-net/skipstone/internal/lab/rig"
)

func TestANameLastsWhileItsPublisherRuns(t *testing.T) {
	t.Parallel()
	o := tree.Found(t)
	o.Serve()
	reader, publisher := newMember(o), newMember(o)
	publisher.Set("RecordLifetime", "6s")
	reader.start()
	publisher.start(reader)
	root := publisher.add("minutes")
	publisher.Run("name", "publish", root)

	// A name whose key is gone ends with its validity, which is after RecordLifetime.
	dropped := publisher.Run("key", "gen", "dropped")
	publisher.Run("name", "publish", "--key", "dropped", "--lifetime", "8s", root)
	publisher.Run("key", "rm", "dropped")
	rig.Eventually(t, "the later name has lapsed", func() bool { return !reader.Succeeds("name", "resolve", "--nocache", dropped) })
	rig.Eventually(t, "the earlier one resolves", func() bool { return reader.Succeeds("name", "resolve", "--nocache", publisher.ID()) })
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
