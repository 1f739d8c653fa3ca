package compat

import (
	"bytes"
	"context"
	"fmt"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/host"

	"github.com/skipstone-net/skipstone/anon"
	"github.com/skipstone-net/skipstone/byzskip"
	"github.com/skipstone-net/skipstone/internal/authority"
	"github.com/skipstone-net/skipstone/internal/lab/light"
	"github.com/skipstone-net/skipstone/internal/lab/rig"
	"github.com/skipstone-net/skipstone/internal/lab/testnet"
	"github.com/skipstone-net/skipstone/internal/protocol/member"
)

// The binaries open the authority and the stewards' files of governed.zip, and finish what is pending.
func TestStoredGovernanceToday(t *testing.T) {
	t.Parallel()
	eachAfterTheFirst(t, func(t *testing.T, r release) {
		t.Run("etcd", func(t *testing.T) {
			dir, f := r.unpackGoverned(t)
			cluster := loadEtcd(t, filepath.Join(dir, "etcd.json"))
			var servers [2]rig.Operator
			for i := range servers {
				servers[i] = rig.Operator{Program: tree.Skipstone(t), Dir: serverDir(dir, i)}
				servers[i].Admin("replicate", "--etcd", cluster.Clients[0])
				rig.Contains(t, servers[i].Admin("configure"), entries(f.Settings[i])...)
			}
			f.Reports.check(servers[0])
			servers[1].Admin("backup", "--out", filepath.Join(t.TempDir(), "backup")) // which needs the authority's key
			f.finishPending(servers[0], dir)
		})
		t.Run("backup", func(t *testing.T) {
			dir, f := r.unpackGoverned(t)
			o := f.restore(t, dir)
			relisten(&o)
			f.Reports.check(o, ".Servers")
			f.finishPending(o, dir)
		})
		t.Run("joined.json", func(t *testing.T) {
			dir, f := r.unpackGoverned(t)
			p := tree.IPFS(t, nodeDir(dir, rejoiner))
			rig.Check(t, os.Remove(ownFile(p.Repo, "credential.json")))
			p.Configure("Swarm.AddrFilters", `["/ip4/127.0.0.0/ipcidr/8"]`) // the fixture's ports are not its any more
			p.AnyDaemon()
			got := standingOf(p)
			rig.Equal(t, "the network is private", got.Private, true)
			rig.Equal(t, "the authority", got.Stewards.Authority, f.Founder.Stewards.Authority)
		})
	})
}

func (f governedFacts) restore(t *testing.T, dir string) rig.Operator {
	o := rig.Operator{Program: tree.Skipstone(t), Dir: t.TempDir()}
	o.Admin("restore", "--complete", filepath.Join(dir, "backup"))
	rig.Contains(t, o.Admin("configure"), entries(f.Settings[0])...)
	return o
}

// finishPending needs the signatures that the authority has kept, its next key, and the stewards' keys and logs.
func (f governedFacts) finishPending(o rig.Operator, dir string) {
	t := o.T
	rig.Contains(t, o.Admin("apply", f.Approval), "is in force")
	rig.Contains(t, o.Admin("members"), tree.IPFS(t, nodeDir(dir, applicant)).ID())

	o.Fails("signed another amendment", "steward", "sign", "--key", stewardKey(dir, 0), "--yes", f.Rival)
	o.Fails("is stale", "steward", "sign", "--key", stewardKey(dir, 1), "--yes", f.Stale)
	log := stewardKey(dir, 1) + ".log"
	was := leaves(readJSON[any](t, log))
	rig.Contains(t, o.Admin("apply", sign(o.Program, stewardKey(dir, 1), f.Rotation)), "is in force")
	kept(t, "a steward's log, once it has grown", was, leaves(readJSON[any](t, log)))

	// Only a folder with the new key can draft this.
	amend := []string{"amend", "--quorum", "3", "--steward"}
	text := o.Admin(append(amend, f.Stewards...)...)
	o.Admin("apply", sign(o.Program, stewardKey(dir, 0), text), sign(o.Program, stewardKey(dir, 2), text))
	now := rig.Decode[struct{ Stewards governance }](o.Program, "authority", "status", "--dir", o.Dir, "--json").Stewards
	rig.Equal(t, "the amendments", now.Amendments, f.Founder.Stewards.Amendments+2)
	rig.Equal(t, "the stewards", fmt.Sprint(now.Stewards), fmt.Sprint(f.Founder.Stewards.Stewards))
	rig.Equal(t, "the authority has its old key", now.Authority == f.Founder.Stewards.Authority, false)
}

// The packages open the repos of governed.zip in virtual time, at the moment at which they
// were written. A test network takes the whole process, so this test is not parallel.
func TestStoredGovernanceInItsOwnTime(t *testing.T) {
	eachAfterTheFirst(t, func(t *testing.T, r release) {
		dir, f := r.unpackGoverned(t)
		a, err := authority.Open(f.restore(t, dir).Dir)
		rig.Check(t, err)
		testnet.Run(t, testnet.Config{Authority: a, Start: f.Time}, func(_ *testing.T, net *testnet.Net) {
			n := &governed{net, f, dir}
			hosts := map[int]host.Host{founder: hostOf(net, nodeDir(dir, founder)), newcomer: hostOf(net, nodeDir(dir, newcomer))}
			n.checkFilesAlone(hosts[founder])
			n.checkMembers(hosts)
			n.checkApplicants()
		})
	})
}

// A governed network runs on the files of governed.zip.
type governed struct {
	*testnet.Net
	governedFacts
	dir string
}

// checkFilesAlone cuts the founder off. Its credential has the policy and the amendments, and
// so have the files beside it, so each must do without the other.
func (n *governed) checkFilesAlone(h host.Host) {
	t, repo := n.T, nodeDir(n.dir, founder)
	n.Isolate(h.ID())
	defer n.Reconnect(h.ID())
	policy := readJSON[struct{ Policy []byte }](t, ownFile(repo, "policy.json")).Policy
	start := func(path string, options ...byzskip.Option) *byzskip.Node {
		credential, err := member.LoadCredential(path)
		n.Must(err)
		node, err := byzskip.New(h, credential, options...)
		n.Must(err)
		charter := node.Charter()
		got := governance{charter.Council(), len(charter.Amendments()), charter.Locked(), charter.Authority().String()}
		rig.Equal(t, "the stewards, with "+path, fmt.Sprint(got), fmt.Sprint(n.Founder.Stewards))
		rig.Equal(t, "the network is private, with "+path, node.Private(), true)
		// An amendment says so too, since it followed a theft.
		rig.Equal(t, "it has the policy, with "+path, bytes.Equal(node.Credential().Policy.Bytes(), policy), true)
		return node
	}
	n.Must(start(ownFile(repo, "credential.json")).Close())

	beside := t.TempDir()
	n.Must(os.CopyFS(beside, os.DirFS(filepath.Join(repo, "skipstone"))))
	node := start(earlyCredential(n.dir, founder), byzskip.WithCredentialFile(filepath.Join(beside, "credential.json")))
	defer node.Close()
	status := node.Status()
	rig.Equal(t, "the members in the roster", status.Listed, n.Founder.Listed)
	left := rig.Must(member.LoadCredential(earlyCredential(n.dir, leaver))).Certificate
	rig.Equal(t, "the roster has ended the leaver's certificate", node.Book().Ended(left), true)
	rig.Equal(t, "it knows of the fork", status.Fork != nil, true)
	rig.Equal(t, "the fork", fmt.Sprint([][]byte{status.Fork.Ours.Bytes(), status.Fork.Theirs.Bytes()}), fmt.Sprint(n.Founder.Fork))
}

// checkMembers needs the register for one member's place, and the stewards' approval for the other's.
func (n *governed) checkMembers(hosts map[int]host.Host) {
	t, own := n.T, nodeDir(n.dir, founder)
	amendments := ownFile(own, "amendments.json")
	recorded, acquaintances, saved := rig.Read(t, amendments), acquaintancesIn(t, amendments), anonStateOf(t, own)

	n.Isolate(n.AuthorityHost.ID())
	for i, h := range hosts {
		repo := nodeDir(n.dir, i)
		credential, err := member.LoadCredential(ownFile(repo, "credential.json"))
		n.Must(err)
		n.Start(h, credential, light.Options{
			Node: []byzskip.Option{byzskip.WithCredentialFile(ownFile(repo, "credential.json"))},
			Anon: []anon.Option{anon.WithStateFile(ownFile(repo, "anon.json"))}, Relay: true,
		})
	}
	n.Settle()
	anonStateOf(t, own).keepsTokens(t, saved) // which a node drops unless it knows that the present key gave them

	n.Reconnect(n.AuthorityHost.ID())
	for _, m := range n.Members {
		n.Eventually("it has checked in", lifetime, func(context.Context) bool { return !m.Node.Status().CheckedIn.IsZero() })
	}
	// One of them is the leaver, of whom nothing else would tell it.
	n.Eventually("the founder saves its acquaintances' new addresses", time.Hour, func(context.Context) bool { return rig.Read(t, amendments) != recorded })
	rig.Equal(t, "the fixture's acquaintances", len(acquaintances), 3)
	rig.Equal(t, "the acquaintances", fmt.Sprint(acquaintancesIn(t, amendments)), fmt.Sprint(acquaintances))
}

// acquaintancesIn returns the members whom a node asks for amendments, which no function lists.
func acquaintancesIn(t *testing.T, path string) []struct{ ID string } {
	return readJSON[struct{ Peers []struct{ ID string } }](t, path).Peers
}

func (n *governed) checkApplicants() {
	t := n.T
	invitation, err := member.ParseInvitation(n.Invitation)
	n.Must(err)
	_, err = member.Join(t.Context(), hostOf(n.Net, nodeDir(n.dir, applicant)), invitation)
	rig.Contains(t, fmt.Sprint(err), "needs 1 more")
}
