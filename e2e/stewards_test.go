package e2e

import (
	"fmt"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/skipstone-net/skipstone/internal/lab/rig"
)

func TestTheManualLeadsToALockedNetwork(t *testing.T) {
	t.Parallel()
	s := newStage(t)
	s.play("stewards.md", "## A locked network", 15)
	o := rig.Operator{Program: tree.Skipstone(t), Dir: s.path("operator", "net")}
	sign := func(machine string, args ...string) []string {
		return append([]string{"steward", "sign", "--key", s.path(machine, machine+".key")}, args...)
	}
	requests := func() (texts []string) {
		for _, r := range rig.Decode[[]struct{ Request string }](o.Program, "authority", "pending", "--dir", o.Dir, "--json") {
			texts = append(texts, r.Request)
		}
		return texts
	}

	// Two more at once, whose signatures come one by one.
	invitation, newcomers := o.Admin("invite", "--uses", "2", "--label", "\x1b[2Jx"), []rig.Program{tree.NewRepo(t), tree.NewRepo(t)}
	for _, p := range newcomers {
		p.Fails("it needs 2 more of", "skipstone", "join", invitation)
	}
	both := requests()
	rig.Equal(t, "the requests", len(both), 2)
	o.Given("no\n").Fails(`"\x1b[2Jx"`, sign("library", both...)...)
	o.Admin("apply", o.Given("y\n").Run(sign("library", both...)...))
	_, complaint, _ := newcomers[1].Try("skipstone", "join", invitation)
	rig.Contains(t, complaint, "it needs 1 more of", "Archive", "Museum")
	rig.Equal(t, "it names the one who has signed", strings.Contains(complaint, "Library"), false)
	signatures := strings.Fields(o.Run(sign("archive", append(both, "--yes")...)...))
	o.Admin(append([]string{"apply"}, signatures...)...)
	for _, p := range newcomers {
		p.Run("skipstone", "join", invitation)
	}
	newcomers[0].ReadyDaemon()
	rig.Equal(t, "what a newcomer reads", newcomers[0].Run("cat", s.node("archive").Given("approved").Run("add", "-Q", "--fast-provide-wait")), "approved")

	o.Fails("is damaged", sign("museum", "--yes", both[0][:len(both[0])-9])...)
	o.Fails("is damaged", "authority", "apply", "--dir", o.Dir, strings.Replace(signatures[0], "aa", "bb", 1))
	outsider := s.path("outsider", "outsider.key")
	other := tree.Found(t, "--steward", o.Run("steward", "init", "--key", outsider), "--locked")
	rig.Equal(t, "the key's mode", rig.Must(os.Stat(outsider)).Mode(), 0o600)
	o.Fails("already holds", "steward", "init", "--key", outsider)
	o.Fails("is foreign", sign("outsider", "--yes", both[0])...)
	o.Fails("is foreign", "authority", "apply", "--dir", other.Dir, signatures[0])

	// A planned rotation, which the running server follows.
	for range 2 {
		request := o.Admin("rotate")
		o.Admin("apply", o.Run(sign("archive", "--yes", request)...), o.Run(sign("museum", "--yes", request)...))
	}
	o.Fails("is stale", sign("archive", "--yes", both[0])...)
	for _, p := range []rig.Program{s.node("archive"), newcomers[0]} {
		confirmed(p, 3)
	}
	newcomers[1].Daemon() // which was down meanwhile
	confirmed(newcomers[1], 3)
}

// confirmed waits until a node has so many amendments, and has checked in under them.
func confirmed(p rig.Program, amendments int) {
	p.T.Helper()
	rig.Eventually(p.T, fmt.Sprint("it has amendment ", amendments), func() bool {
		s := rig.Decode[struct {
			Stewards struct{ Amendments int }
			Problems []string
			Ready    bool
		}](p, "skipstone", "status", "--enc=json")
		return s.Stewards.Amendments == amendments && s.Ready && len(s.Problems) == 0
	})
}

func TestTheRunbooks(t *testing.T) {
	t.Parallel()
	s := newStage(t)
	for _, org := range []string{"archive", "library", "museum"} {
		s.run(step{machine: org, command: fmt.Sprintf("skipstone steward init --key %s.key > %[1]s.pub", org)})
	}
	o := tree.Found(t, "--private", "--k", "3", "--neighbourhood", "2")
	o.Serve()
	members, keys := make([]rig.Program, 6), map[string]string{}
	for i := range members {
		members[i], _ = o.NewNode()
		keys[members[i].ID()] = members[i].Status().Key
	}
	o.Admin("amend", "--steward", s.path("post", "archive.pub"), s.path("post", "library.pub"), s.path("post", "museum.pub"))
	root := members[0].Given("from before the theft").Run("add", "-Q", "--fast-provide-wait")
	members[0].Run("name", "publish", root)
	members[1].Run("skipstone", "service", "add", "minutes", says(t, "the minutes"))
	browser := proxyOf(members[2])
	o.Admin("backup", "--out", s.path("post", "backup.db"))

	// The thief has the machine, and its server runs until the end.
	sybil, _ := o.NewNode()
	rig.Equal(t, "what the thief reads", sybil.Run("cat", "/ipns/"+members[0].ID()), "from before the theft")
	for _, p := range members {
		p.Await("the thief's node is a neighbour", func(s rig.Status) bool { return s.Neighbours == len(members) })
	}
	o.Admin("configure", "--private=false")
	o.Admin("revoke", members[5].ID())
	members[0].Await("the thief has its way", func(s rig.Status) bool { return !s.Private && s.Neighbours == len(members)-1 })
	members[5].Await("its victim is out", func(s rig.Status) bool { return !s.Ready })
	bait := o.Admin("invite")

	s.play("recovery.md", "## The key or a backup is stolen", 9)
	safe := rig.Operator{Program: o.Program, Dir: s.path("safe", "net-2")}
	for _, p := range members {
		confirmed(p, 2)
		now := p.Await("all members and no other are neighbours", func(s rig.Status) bool { return s.Neighbours == len(members)-1 && s.Listed == len(members) })
		rig.Equal(t, "its slot, and privacy", fmt.Sprint(now.Key, now.Private), fmt.Sprint(keys[p.ID()], true))
		rig.Equal(t, "the thief's node is in its table", strings.Contains(p.Run("skipstone", "table", "--enc=json"), sybil.Status().Key), false)
	}
	rig.Equal(t, "the name and its file", members[5].Run("cat", "/ipns/"+members[0].ID()), "from before the theft")
	rig.Eventually(t, "the hidden service is back", func() bool { return strings.HasSuffix(browser.get("http://minutes.skip/"), "the minutes") })
	members[3].Fails("taken", "skipstone", "service", "add", "minutes", says(t, "other minutes"))
	later := members[0].Given("from after it").Run("add", "-Q", "--fast-provide-wait")
	rig.Equal(t, "what a member reads", members[4].Run("cat", later), "from after it")
	rig.Equal(t, "the thief reads", sybil.Succeeds("--timeout", "3s", "cat", later), false)
	members[4].Fails("may be a thief's", "skipstone", "join", bait)
	rig.Equal(t, "those who have joined", strings.Count(safe.Admin("log"), "admitted"), len(members))

	s.play("recovery.md", "## A steward's key is lost or stolen", 5)
	confirmed(members[0], 3)

	s.stops["safe"](os.Kill)
	lost := time.Now()
	s.play("recovery.md", "## The authority's machine is lost", 2)
	spare := rig.Operator{Program: o.Program, Dir: s.path("spare", "net-3")}
	members[0].Run("skipstone", "join", spare.Admin("invite")) // which only has it check in sooner
	members[0].Await("it has checked in", func(s rig.Status) bool { return s.CheckedIn.After(lost) })
	rig.Contains(t, spare.Admin("status"), "at amendment 3")
	tree.NewRepo(t).Run("skipstone", "join", spare.Admin("invite"))
}
