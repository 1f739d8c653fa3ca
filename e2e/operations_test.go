package e2e

import (
	"context"
	"flag"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipstone-net/skipstone/internal/lab/light"
	"github.com/skipstone-net/skipstone/internal/lab/rig"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/member"
)

var manyBlocks = flag.Int("blocks", 3000, "how many blocks to keep announced; `make soak` gives 100000")

func TestKillingTheAuthorityLosesNoJoinAndDoublesNoSlot(t *testing.T) {
	t.Parallel()
	o := tree.Found(t)
	kill, invitation := o.Serve(), rig.Must(member.ParseInvitation(o.Admin("invite", "--uses", "100")))
	ctx, cancel := context.WithTimeout(t.Context(), rig.Patience)
	defer cancel()
	granted := make(chan *cert.Certificate, 100)
	var joins sync.WaitGroup
	for range 100 {
		h := rig.Must(light.NewHost(light.Loopback))
		t.Cleanup(func() { _ = h.Close() })
		joins.Go(func() {
			rig.Eventually(t, "it has joined", func() bool {
				credential, err := member.Join(ctx, h, invitation)
				if err == nil {
					granted <- credential.Certificate
				}
				return err == nil
			})
		})
	}
	acknowledged := map[cert.Key]peer.ID{}
	for i := range 100 {
		if i == 10 {
			kill(os.Kill)
			o.Serve()
		}
		c := <-granted
		acknowledged[c.Key] = c.Peer
	}
	joins.Wait()
	members := rig.Decode[[]*cert.Certificate](o.Program, "authority", "members", "--json", "--dir", o.Dir)
	rig.Equal(t, "slots and members", [2]int{len(acknowledged), len(members)}, [2]int{100, 100})
	for _, m := range members {
		rig.Equal(t, "the holder of a slot", m.Peer, acknowledged[m.Key])
	}
}

func TestBackUpRestoreAndRevoke(t *testing.T) {
	t.Parallel()
	o := tree.Found(t, "--k", "4")
	stop := o.Serve()
	a, _ := o.NewNode()
	backup := filepath.Join(t.TempDir(), "backup")
	o.Admin("backup", "--out", backup)
	b, _ := o.NewNode()

	stop(os.Interrupt)
	o.Dir = t.TempDir()
	o.Admin("restore", backup)
	o.Serve()
	c, _ := o.NewNode()
	rig.Equal(t, "contents", c.Run("cat", b.Given("since the backup").Run("add", "-Q")), "since the backup")
	a.Await("all three are members", func(s rig.Status) bool { return s.Neighbours == 2 })

	o.Admin("revoke", c.ID())
	b.Await("the revoked member is out", func(s rig.Status) bool { return s.Neighbours == 1 })
	c.Await("it knows", func(s rig.Status) bool { return strings.Contains(fmt.Sprint(s.Problems), "revoked") })
}

func TestPublishingFromAFreshRepoTakesEffectOrFailsLoudly(t *testing.T) {
	t.Parallel()
	_, nodes := up(t, 2, "--members", "6")
	old, fresh, key := nodes[0], nodes[1], filepath.Join(t.TempDir(), "key")
	name := old.Run("key", "gen", "site")
	for i := range 3 {
		old.Run("name", "publish", "--key", "site", old.Given(fmt.Sprint(i)).Run("add", "-Q"))
	}
	old.Run("key", "export", "-o", key, "site")
	fresh.Run("key", "import", "site", key)
	root := fresh.Given("moved").Run("add", "-Q")
	if _, complaint, err := fresh.Try("name", "publish", "--key", "site", root); err != nil {
		rig.Contains(t, complaint, "newer value", "--sequence")
		fresh.Run("name", "publish", "--key", "site", "--sequence", "10", root)
	}
	rig.Equal(t, "name", old.Run("name", "resolve", "--nocache", name), "/ipfs/"+root)
}

// Its records last seconds, so it does not share the cores with the other tests.
func TestManyBlocksOutlastAKillAndTheirRecordsExpiry(t *testing.T) {
	o := tree.Found(t)
	o.Serve()
	reader, stopReader := o.NewNode()
	newPublisher := func() rig.Program {
		p := tree.IPFS(t, t.TempDir())
		p.Run("init", "--profile", "skipstone,test,pebbleds")
		p.Run("config", "Plugins.Plugins.skipstone.Config.RecordLifetime", fmt.Sprint(10+*manyBlocks/1000, "s"))
		p.Run("skipstone", "join", o.Admin("invite"))
		return p
	}
	publisher, canary := newPublisher(), newPublisher()
	root := publisher.Given(rig.Noise(7, 8**manyBlocks)).Run("add", "-Q", "--chunker", "size-8")
	blocks := strings.Fields(publisher.Run("refs", "-r", root))
	allFound := func() {
		for i := 0; i < len(blocks); i += len(blocks) / 15 {
			rig.Equal(t, "provider", reader.Run("routing", "findprovs", blocks[i]), publisher.ID())
		}
	}

	stopReader(os.Interrupt)
	kill := publisher.Daemon()
	publisher.Await("the backlog shows", func(s rig.Status) bool { return s.Backlog >= *manyBlocks })
	reader.Daemon()
	publisher.Await("it has begun", func(s rig.Status) bool { return s.Backlog < *manyBlocks })
	kill(os.Kill)
	publisher.Daemon()
	publisher.Announced()
	allFound()

	// The canary announces once, and later than all that. Its record is the clock.
	killCanary := canary.Daemon()
	song := canary.Given("once").Run("add", "-Q", "--fast-provide-wait")
	killCanary(os.Kill)
	rig.Eventually(t, "a record has expired", func() bool { return reader.Run("routing", "findprovs", song) == "" })
	allFound()
}
