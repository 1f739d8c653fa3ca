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

	"github.com/skipstone-net/skipstone/authority"
	"github.com/skipstone-net/skipstone/authority/cert"
	"github.com/skipstone-net/skipstone/internal/lab/light"
)

var manyBlocks = flag.Int("blocks", 3000, "how many blocks to keep announced; `make soak` gives 100000")

func TestKillingTheAuthorityLosesNoJoinAndDoublesNoSlot(t *testing.T) {
	o := found(t)
	kill, invitation := o.serve(), must(authority.ParseInvitation(o.admin("invite", "--uses", "100")))
	ctx, cancel := context.WithTimeout(t.Context(), patience)
	defer cancel()
	granted := make(chan *cert.Certificate, 100)
	var joins sync.WaitGroup
	for range 100 {
		h := must(light.NewHost(light.Loopback))
		t.Cleanup(func() { _ = h.Close() })
		joins.Go(func() {
			eventually(t, "it has joined", func() bool {
				credential, err := authority.Join(ctx, h, invitation)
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
			o.serve()
		}
		c := <-granted
		acknowledged[c.Key] = c.Peer
	}
	joins.Wait()
	members := decode[[]*cert.Certificate](o.program, "authority", "members", "--json", "--dir", o.dir)
	equal(t, "slots and members", [2]int{len(acknowledged), len(members)}, [2]int{100, 100})
	for _, m := range members {
		equal(t, "the holder of a slot", m.Peer, acknowledged[m.Key])
	}
}

func TestBackUpRestoreAndRevoke(t *testing.T) {
	o := found(t, "--k", "4")
	stop := o.serve()
	a, _ := o.newNode()
	backup := filepath.Join(t.TempDir(), "backup")
	o.admin("backup", "--out", backup)
	b, _ := o.newNode()

	stop(os.Interrupt)
	o.dir = t.TempDir()
	o.admin("restore", backup)
	o.serve()
	c, _ := o.newNode()
	equal(t, "contents", c.run("cat", b.given("since the backup").run("add", "-Q")), "since the backup")
	a.await("all three are members", func(s status) bool { return s.Neighbours == 2 })

	o.admin("revoke", c.id())
	b.await("the revoked member is out", func(s status) bool { return s.Neighbours == 1 })
	c.await("it knows", func(s status) bool { return strings.Contains(fmt.Sprint(s.Problems), "revoked") })
}

func TestPublishingFromAFreshRepoTakesEffectOrFailsLoudly(t *testing.T) {
	_, nodes := up(t, 2, "--members", "6")
	old, fresh, key := nodes[0], nodes[1], filepath.Join(t.TempDir(), "key")
	name := old.run("key", "gen", "site")
	for i := range 3 {
		old.run("name", "publish", "--key", "site", old.given(fmt.Sprint(i)).run("add", "-Q"))
	}
	old.run("key", "export", "-o", key, "site")
	fresh.run("key", "import", "site", key)
	root := fresh.given("moved").run("add", "-Q")
	if _, complaint, err := fresh.try("name", "publish", "--key", "site", root); err != nil {
		contains(t, complaint, "newer value", "--sequence")
		fresh.run("name", "publish", "--key", "site", "--sequence", "10", root)
	}
	equal(t, "name", old.run("name", "resolve", "--nocache", name), "/ipfs/"+root)
}

func TestManyBlocksOutlastAKillAndTheirRecordsExpiry(t *testing.T) {
	o := found(t)
	o.serve()
	reader, stopReader := o.newNode()
	newPublisher := func() program {
		p := ipfs(t, t.TempDir())
		p.run("init", "--profile", "skipstone,test,pebbleds")
		p.run("config", "Plugins.Plugins.skipstone.Config.RecordLifetime", fmt.Sprint(10+*manyBlocks/1000, "s"))
		p.run("skipstone", "join", o.admin("invite"))
		return p
	}
	publisher, canary := newPublisher(), newPublisher()
	root := publisher.given(noise(7, 8**manyBlocks)).run("add", "-Q", "--chunker", "size-8")
	blocks := strings.Fields(publisher.run("refs", "-r", root))
	allFound := func() {
		for i := 0; i < len(blocks); i += len(blocks) / 15 {
			equal(t, "provider", reader.run("routing", "findprovs", blocks[i]), publisher.id())
		}
	}

	stopReader(os.Interrupt)
	kill := publisher.daemon()
	publisher.await("the backlog shows", func(s status) bool { return s.Backlog >= *manyBlocks })
	reader.daemon()
	publisher.await("it has begun", func(s status) bool { return s.Backlog < *manyBlocks })
	kill(os.Kill)
	publisher.daemon()
	publisher.announced()
	allFound()

	// The canary announces once, and later than all that. Its record is the clock.
	killCanary := canary.daemon()
	song := canary.given("once").run("add", "-Q", "--fast-provide-wait")
	killCanary(os.Kill)
	eventually(t, "a record has expired", func() bool { return reader.run("routing", "findprovs", song) == "" })
	allFound()
}
