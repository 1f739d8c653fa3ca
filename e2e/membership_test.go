package e2e

import (
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/skipstone-net/skipstone/internal/lab/devnet"
	"github.com/skipstone-net/skipstone/internal/lab/rig"
)

// moveAuthority serves it again at another port.
func moveAuthority(o rig.Operator, stop rig.Stop) {
	o.T.Helper()
	stop(syscall.SIGTERM)
	o.Port = devnet.FreePort()
	o.Admin("configure", "--listen", o.Addr())
	o.Serve()
}

func TestJoiningBesideARunningDaemon(t *testing.T) {
	t.Parallel()
	o := tree.Found(t)
	stopAuthority := o.Serve()
	_, other := pair(o)
	n := newMember(o, "--client")
	n.start(other)
	join := func() string { return n.Run("skipstone", "join", o.Admin("invite")) }

	t.Log("a client becomes a member")
	rig.Contains(t, join(), "with key", "needs no restart")
	key := n.Await("it is ready", func(s rig.Status) bool { return s.Ready }).Key
	rig.Eventually(t, "it is in the ring", func() bool { return strings.Contains(other.Run("skipstone", "lookup", key), n.ID()) })

	t.Log("it leaves and comes back")
	root := n.add("announced before leaving")
	n.Announced()
	n.Run("skipstone", "leave")
	n.Fails("new invitation", "cat", other.add("out of reach"))
	rig.Eventually(t, "its records have ended", func() bool { return !n.provides(other, root) })
	join()
	rig.Eventually(t, "it has announced again", func() bool { return n.provides(other, root) })

	t.Log("the authority moves")
	moveAuthority(o, stopAuthority)
	moved := time.Now()
	join()
	n.Await("the authority answers", func(s rig.Status) bool { return s.CheckedIn.After(moved) })
	n.shutDown()
	n.start(other)
	n.Await("it answers after a restart", func(s rig.Status) bool { return !s.CheckedIn.IsZero() })
}

// A daemon that has not taken a join writes over the credential, and leaves the other file alone.
func TestAJoinThatNoDaemonHasTakenCountsAtTheNextStart(t *testing.T) {
	t.Parallel()
	o := tree.Found(t)
	stopAuthority := o.Serve()
	n := newMember(o)
	credential := filepath.Join(n.Repo, "skipstone", "credential.json")
	old := rig.Read(t, credential)
	moveAuthority(o, stopAuthority)
	n.Run("skipstone", "join", o.Admin("invite"))
	rig.Check(t, os.Rename(credential, filepath.Join(n.Repo, "skipstone", "joined.json")))
	rig.Write(t, credential, old)
	n.start()
	n.Await("the authority answers", func(s rig.Status) bool { return !s.CheckedIn.IsZero() })
}

func TestACopiedRepoIsNamed(t *testing.T) {
	t.Parallel()
	o := tree.Found(t)
	o.Serve()
	other, first := newMember(o), newMember(o, "--client")
	second := copyOf(first)
	other.start()
	first.start(other)
	second.Daemon()
	first.awaitProblem("duplicate of this node is running at [" + second.swarm)
	second.awaitProblem("duplicate of this node is running at [" + first.swarm)
	rig.Contains(t, o.Admin("members"), "Duplicate: two nodes run as "+first.ID())
	rig.Contains(t, o.Admin("members", "--json"), `"Duplicates"`)

	second.Run("shutdown")
	first.Await("all is well", func(s rig.Status) bool { return s.Ready && len(s.Problems) == 0 })
	rig.Equal(t, "the authority still names it", strings.Contains(o.Admin("members"), "Duplicate"), false)
	rig.Eventually(t, "others know the first one's address", func() bool { return strings.Contains(other.Run("routing", "findpeer", first.ID()), first.swarm) })
}

func TestReadsSayWhyRoutingIsOut(t *testing.T) {
	t.Parallel()
	o := tree.Found(t, "--lifetime", "10s")
	stopAuthority := o.Serve()
	giver, taker := pair(o)
	absent, partial := giver.add("ledger"), giver.add(rig.Noise(1, 600_000))
	name := giver.Run("name", "publish", "-Q", absent)
	taker.Run("block", "get", partial)
	own := taker.add("its own")
	failWith := func(cause string, commands ...[]string) {
		t.Helper()
		for _, command := range append(commands, []string{"cat", partial}, []string{"routing", "findprovs", absent}, []string{"name", "resolve", name}) {
			taker.Fails(cause, command...)
		}
		rig.Equal(t, "what the repo holds", taker.Run("cat", own), "its own")
	}

	stopAuthority(syscall.SIGTERM)
	taker.awaitProblem("certificate expired")
	failWith("certificate expired", []string{"cat", absent}, []string{"pin", "add", partial}, []string{"refs", "-r", partial},
		[]string{"routing", "findpeer", taker.Run("key", "gen", "--ipns-base", "b58mh", "nobody")})
	status, body := taker.gateway("/ipfs/" + absent)
	rig.Contains(t, body, "certificate expired")
	rig.Equal(t, "the gateway fails", status >= http.StatusInternalServerError, true)

	giver.shutDown()
	o.Serve()
	taker.awaitProblem("others are running")
	failWith("others are running")
	giver.start(taker)
	taker.Await("it is ready", func(s rig.Status) bool { return s.Ready })
	rig.Equal(t, "once routing is back", taker.Run("cat", absent), "ledger")
}

func TestJoiningAnAuthorityThatListensOnlyOnQUIC(t *testing.T) {
	t.Parallel()
	o := rig.Operator{Program: tree.Skipstone(t), Dir: t.TempDir()}
	o.Admin("init", "--listen", "/ip4/127.0.0.2/udp/"+devnet.FreePort()+"/quic-v1") // at 127.0.0.1, FreePort holds it
	o.Serve()
	n := newMember(o)
	n.start()
	n.Await("the authority answers", func(s rig.Status) bool { return !s.CheckedIn.IsZero() })
}

func TestTheServerProfilesFilterIsNamed(t *testing.T) {
	t.Parallel()
	o := tree.Found(t)
	o.Serve()
	n := newMember(o)
	n.Run("config", "profile", "apply", "server")
	const advice = "Swarm.AddrFilters bars"
	rig.Contains(t, n.Run("skipstone", "join", o.Admin("invite")), advice, "/ip4/127.0.0.0/ipcidr/8")
	_, printed := n.AnyDaemon()
	rig.Contains(t, printed, advice)
	n.awaitProblem(advice)
}
