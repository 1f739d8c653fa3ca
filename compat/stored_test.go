package compat

import (
	"context"
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"testing"
	"time"

	"github.com/ipfs/boxo/ipns"
	"github.com/ipfs/go-datastore"
	"github.com/ipfs/go-datastore/query"
	dssync "github.com/ipfs/go-datastore/sync"
	leveldb "github.com/ipfs/go-ds-leveldb"
	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/host"

	"github.com/skipstone-net/skipstone/anon"
	"github.com/skipstone-net/skipstone/byzskip"
	"github.com/skipstone-net/skipstone/byzskip/dht"
	"github.com/skipstone-net/skipstone/internal/authority"
	"github.com/skipstone-net/skipstone/internal/lab/devnet"
	"github.com/skipstone-net/skipstone/internal/lab/light"
	"github.com/skipstone-net/skipstone/internal/lab/rig"
	"github.com/skipstone-net/skipstone/internal/lab/testnet"
	"github.com/skipstone-net/skipstone/internal/protocol/member"
)

// first has stored no labels, roster, policy, stewards or servers.
const first release = "edbd4f4eb1e0c46c8eb0e6cc8af1c356344c8e2d"

func eachAfterTheFirst(t *testing.T, test func(*testing.T, release)) {
	all := releases(t)
	rig.Equal(t, "the oldest in releases.txt", all[0], first)
	for _, r := range all[1:] {
		t.Run(r.String(), func(t *testing.T) { test(t, r) })
	}
}

// The packages open a fixture in virtual time, at the moment at which it was written.
// A test network takes the whole process, so this test is not parallel.
func TestStoredDataInItsOwnTime(t *testing.T) {
	eachRelease(t, func(t *testing.T, r release) {
		for _, from := range []string{"authority.db", "backup"} {
			t.Run(from, func(t *testing.T) {
				r.revive(t, from == "backup", 0, func(n *revived) {
					saved := anonStateOf(n.T, nodeDir(n.dir, visitor))
					n.checkRepos()
					if r != first {
						n.checkTokensAndVanguards(saved)
					}
					n.startTheRest()
					n.checkCircuitsAndNames()
					n.checkAdmission()
				})
			})
		}
		// It starts late, since to run the members through that time would take most of the test's.
		t.Run("once the names have lapsed", func(t *testing.T) { r.revive(t, false, 30*lifetime, (*revived).checkPin) })
	})
}

// revive runs a test on the release's fixture, so long after that was written.
func (r release) revive(t *testing.T, fromBackup bool, after time.Duration, test func(*revived)) {
	dir, f := r.unpack(t)
	a, err := authority.Open(f.operator(t, dir, fromBackup).Dir)
	rig.Check(t, err)
	testnet.Run(t, testnet.Config{Authority: a, Start: f.Time.Add(after)}, func(_ *testing.T, net *testnet.Net) {
		test(&revived{net, f, dir, map[int]*light.Member{}})
	})
}

// operator returns the fixture's authority, once this tree's commands have shown of it
// all that the release's did.
func (f facts) operator(t *testing.T, dir string, fromBackup bool) rig.Operator {
	o := rig.Operator{Program: tree.Skipstone(t), Dir: filepath.Join(dir, "authority")}
	if fromBackup {
		o.Dir = t.TempDir()
		o.Admin("restore", "--complete", filepath.Join(dir, "backup"))
	}
	rig.Contains(t, o.Admin("configure"), entries(f.Settings)...)
	type member struct {
		Peer, Key, Vector, Expires string
		Client                     bool
		Label, Org, Invitation     string
	}
	var before []member
	rig.Check(t, json.Unmarshal([]byte(f.Roll), &before))
	if now := rig.Decode[[]member](o.Program, "authority", "members", "--json", "--dir", o.Dir); !slices.Equal(now, before) {
		t.Fatalf("the members are %v, and were %v", now, before)
	}
	return o
}

// The binaries open a fixture today, when all its certificates have long expired. They
// alone know where a repo keeps what, and they alone read the services and the queue.
func TestStoredDataToday(t *testing.T) {
	t.Parallel()
	eachRelease(t, func(t *testing.T, r release) {
		dir, f := r.unpack(t)
		o := f.operator(t, dir, false)
		relisten(&o)
		if r == first {
			checkLabels(o, f.Nodes[publisher].Peer.String())
		} else {
			restored := f.operator(t, dir, true)
			relisten(&restored)
			f.Reports.check(restored)
			f.Reports.check(o)
		}
		invitation := o.Admin("invite", "--uses", "9")

		author, host := tree.IPFS(t, nodeDir(dir, publisher)), tree.IPFS(t, nodeDir(dir, server))
		stopAuthor, stopHost := author.Daemon(), host.Daemon()
		rig.Equal(t, "the key", author.Status().Key, f.Nodes[publisher].Key.String())
		// Kubo queues blocks of its own as it starts.
		rig.Equal(t, "the backlog is there", author.Status().Backlog >= len(f.Queued), true)
		rig.Equal(t, "the services", fmt.Sprint(servicesOf(host)), fmt.Sprint(f.Services))
		checkProfile(host, r)
		if r != first {
			site := f.Services[slices.IndexFunc(f.Services, func(s service) bool { return s.Name == "leaflets" })].Target
			rig.Equal(t, "the published site", host.Run("cat", site), leaflet)
			rig.Contains(t, host.Run("pin", "ls", site), "recursive")
		}
		stopAuthor(os.Interrupt)
		stopHost(os.Interrupt)

		// Joining again tells a member the authority's new port, and keeps its place.
		o.Serve()
		for i, p := range map[int]rig.Program{publisher: author, server: host} {
			rig.Contains(t, p.Run("skipstone", "join", invitation), f.Nodes[i].Key.String())
		}
		host.Daemon()
		author.Daemon()
		author.Announced()
		for _, block := range f.Queued {
			rig.Equal(t, "the provider of a queued block", host.Run("routing", "findprovs", block), author.ID())
		}
		// Its strategy is "roots", and it never reprovides.
		rig.Eventually(t, "what it had announced is announced anew", func() bool {
			return host.Run("routing", "findprovs", f.Provided[0]) == author.ID()
		})
	})
}

// relisten gives an authority a port that is free here.
func relisten(o *rig.Operator) {
	o.Port = devnet.FreePort()
	o.Admin("configure", "--listen", o.Addr())
}

// checkProfile is for a repo whose daemon has started. The broadcast that the first
// profile turned off is on again, and one that an operator turned off stays so.
func checkProfile(p rig.Program, r release) {
	type broadcast struct{ MaxPeers *int }
	bitswap := rig.Decode[struct{ BroadcastControl broadcast }](p, "config", "Internal.Bitswap")
	rig.Equal(p.T, "the broadcast is limited", bitswap.BroadcastControl.MaxPeers != nil, r != first)
	rig.Equal(p.T, "the profile's version", p.Run("config", "Plugins.Plugins.skipstone-profile.Config.Version"), "2")
}

// checkLabels gives a label to one of the members, which [facts.operator] has found to have none.
func checkLabels(o rig.Operator, id string) {
	o.Admin("label", id, "--label", "the publisher", "--org", "Founders")
	rig.Contains(o.T, o.Admin("revoke", "--org", "founders", "--dry-run"), id, "the publisher")
	rig.Contains(o.T, o.Admin("status"), `"Founders" holds`)
	rig.Contains(o.T, o.Admin("invitations"), "used up", "anyone, by vote")
	o.Fails(id, "authority", "configure", "--dir", o.Dir, "--private")
}

// A fixture comes from one machine, so its clocks agree.
func TestStoredDataOfAWrongClock(t *testing.T) {
	t.Parallel()
	eachRelease(t, func(t *testing.T, r release) {
		dir, _ := r.unpack(t)
		path := ownFile(nodeDir(dir, server), "credential.json")
		rig.Write(t, path, regexp.MustCompile(`("ClockOffsetMs": *)-?\d+`).ReplaceAllString(rig.Read(t, path), "${1}-90000"))
		credential, err := member.LoadCredential(path)
		rig.Check(t, err)
		rig.Equal(t, "the offset", credential.ClockOffset, -90*time.Second)
	})
}

// A revived network runs on a fixture's files.
type revived struct {
	*testnet.Net
	facts
	dir   string
	nodes map[int]*light.Member
}

func (n *revived) host(i int) host.Host { return hostOf(n.Net, nodeDir(n.dir, i)) }

// hostOf returns a host with a repo's identity.
func hostOf(n *testnet.Net, repo string) host.Host {
	config := readJSON[struct{ Identity struct{ PrivKey []byte } }](n.T, filepath.Join(repo, "config"))
	return n.HostWith(rig.Must(crypto.UnmarshalPrivateKey(config.Identity.PrivKey)))
}

// datastore returns a copy in memory of Kubo's, which needs no closing.
func (n *revived) datastore(repo string) datastore.Batching {
	disk, err := leveldb.NewDatastore(filepath.Join(repo, "datastore"), nil)
	n.Must(err)
	defer disk.Close()
	memory := datastore.NewMapDatastore()
	for entry, err := range datastore.QueryIter(n.T.Context(), disk, query.Query{}) {
		n.Must(err)
		n.Must(memory.Put(n.T.Context(), datastore.RawKey(entry.Key), entry.Value))
	}
	return dssync.MutexWrap(memory)
}

// start runs a member on a repo, with each file where the plugin puts it.
func (n *revived) start(i int, h host.Host) { n.startOn(i, h, n.datastore(nodeDir(n.dir, i))) }

func (n *revived) startOn(i int, h host.Host, ds datastore.Batching) {
	repo := nodeDir(n.dir, i)
	path := ownFile(repo, "credential.json")
	credential, err := member.LoadCredential(path)
	n.Must(err)
	m, err := light.Start(h, credential, light.Options{
		Node: []byzskip.Option{byzskip.WithCredentialFile(path)},
		DHT:  []dht.Option{dht.WithDatastore(ds)},
		Anon: []anon.Option{anon.WithStateFile(ownFile(repo, "anon.json"))}, Relay: true,
	})
	n.Must(err)
	n.nodes[i], n.Members = m, append(n.Members, m)
}

// providerRecord matches the key under which a release held another's announcement of a block.
var providerRecord = regexp.MustCompile(`^/skipstone/v1/\w+/records/\w+/1/`)

func (n *revived) providerRecords(ds datastore.Datastore) (count int, bytes int64) {
	for entry, err := range datastore.QueryIter(n.T.Context(), ds, query.Query{}) {
		n.Must(err)
		if providerRecord.MatchString(entry.Key) {
			count, bytes = count+1, bytes+int64(len(entry.Value))
		}
	}
	return count, bytes
}

// startWhole is start at the moment of writing, when nothing has expired. Only the provider
// records are to be gone, and at once: their publishers announce anew.
func (n *revived) startWhole(i int, h host.Host) {
	ds, want := n.datastore(nodeDir(n.dir, i)), n.Nodes[i]
	obsolete, obsoleteBytes := n.providerRecords(ds)
	want.Records, want.RecordBytes = want.Records-obsolete, want.RecordBytes-obsoleteBytes
	n.startOn(i, h, ds)
	t, m := n.T, n.nodes[i]
	got := nodeFacts{Peer: m.Certificate().Peer, Key: m.Certificate().Key}
	got.Records, got.RecordBytes = m.DHT.Held()
	rig.Equal(t, fmt.Sprint("node ", i), got, want)
	left, _ := n.providerRecords(ds)
	rig.Equal(t, "the provider records that are left", left, 0)
	dismissed, err := member.LoadCredential(ownFile(nodeDir(n.dir, revoked), "credential.json"))
	n.Must(err)
	rig.Equal(t, "the repo has the revocation", m.Node.Book().Ended(dismissed.Certificate), true)
}

// checkRepos goes without the authority and the publisher, so all comes from the repos.
func (n *revived) checkRepos() {
	t, hosts := n.T, map[int]host.Host{}
	for i := range revoked {
		if i != publisher {
			hosts[i] = n.host(i)
		}
	}
	n.Isolate(n.AuthorityHost.ID())
	for i, h := range hosts {
		n.startWhole(i, h)
	}
	n.Settle()
	reader, author := n.nodes[visitor].DHT, n.Nodes[publisher].Peer
	raw, err := reader.GetValue(t.Context(), string(ipns.NameFromPeer(author).RoutingKey()))
	n.Must(err)
	rig.Equal(t, "the name", rig.Must(rig.Must(ipns.UnmarshalRecord(raw)).Value()).String(), n.Name)
	_, err = reader.FindPeer(t.Context(), author)
	n.Must(err)
}

// startTheRest brings back the authority and the publisher.
func (n *revived) startTheRest() {
	n.Reconnect(n.AuthorityHost.ID())
	n.startWhole(publisher, n.host(publisher))
	n.Settle()
}

// checkTokensAndVanguards has the visitor save its state again, which forgetting a pin does.
// The authority must be out of reach, as it would give the same tokens anew.
func (n *revived) checkTokensAndVanguards(saved anonState) {
	t := n.T
	n.Must(n.nodes[visitor].Anon.Forget("clinic"))
	now := anonStateOf(t, nodeDir(n.dir, visitor))
	rig.Equal(t, "the pins", len(now.Pins), len(saved.Pins)-1)
	rig.Equal(t, "the vanguards", fmt.Sprint(now.Vanguards), fmt.Sprint(saved.Vanguards))
	now.keepsTokens(t, saved)
}

func (n *revived) awaitRelays() {
	n.Eventually("every relay proves its place", 5*time.Minute, func(ctx context.Context) bool {
		return !slices.ContainsFunc(n.Members, func(m *light.Member) bool {
			relay, err := n.nodes[server].Anon.Verify(ctx, m.Certificate().Key)
			return err != nil || relay.Peer != m.Host.ID()
		})
	})
}

func (n *revived) checkCircuitsAndNames() {
	t, ctx := n.T, n.T.Context()
	n.awaitRelays()
	for range 12 {
		circuit, err := n.nodes[visitor].Anon.BuildCircuit(ctx, 3)
		n.Must(err)
		rig.Equal(t, "the first relay is one of the old guards", slices.Contains(n.Guards, circuit.Relays()[0].Key), true)
		n.Must(circuit.Close())
	}

	for _, s := range n.Services {
		if _, err := n.nodes[voted].Anon.Listen(ctx, s.Name); !errors.Is(err, anon.ErrNameTaken) {
			t.Fatalf("a stranger asks for the name %s: %v", s.Name, err)
		}
	}
	l, err := n.nodes[server].Anon.Listen(ctx, "clinic")
	n.Must(err)
	defer l.Close()
	go func() {
		if conn, err := l.Accept(); err == nil {
			_, _ = io.WriteString(conn, "hidden")
			_ = conn.Close()
		}
	}()
	conn, err := n.nodes[visitor].Anon.DialContext(ctx, "", "clinic")
	n.Must(err)
	rig.Equal(t, "the owner's answer", string(rig.Must(io.ReadAll(conn))), "hidden")
}

func (n *revived) checkAdmission() {
	t := n.T
	join := func(h host.Host, text string) (*member.Credential, error) {
		invitation, err := member.ParseInvitation(text)
		n.Must(err)
		return member.Join(t.Context(), h, invitation)
	}
	refused := func(h host.Host, invitation, why string) {
		t.Helper()
		_, err := join(h, invitation)
		rig.Contains(t, fmt.Sprint(err), why)
	}
	refused(n.host(revoked), n.Invitation, "revoked")
	refused(n.Host(), n.UsedUp, "used up")
	// The authority does not count addresses here, so this is by admission.json alone.
	key, _, err := crypto.GenerateEd25519Key(rand.Reader)
	n.Must(err)
	refused(n.HostAt(key, "127.0.0.1"), n.Public, "voted against")

	for _, invitation := range []string{n.Public, n.Invitation} {
		h := n.Host()
		credential, err := join(h, invitation)
		n.Must(err)
		taken := slices.ContainsFunc(n.Nodes, func(old nodeFacts) bool { return old.Key == credential.Certificate.Key })
		rig.Equal(t, "a newcomer has an old member's slot", taken, false)
		n.Start(h, credential, light.Options{Relay: true})
	}
	refused(n.Host(), n.Invitation, "used up")
	n.Settle()
}

// checkPin has a stranger take a name that has lapsed, and whose owner key the visitor has pinned.
func (n *revived) checkPin() {
	for i := range revoked {
		n.start(i, n.host(i))
	}
	n.Settle()
	n.awaitRelays()
	n.Eventually("a stranger has the name", lifetime, func(ctx context.Context) bool {
		_, err := n.nodes[voted].Anon.Listen(ctx, "shop")
		return err == nil
	})
	if _, err := n.nodes[visitor].Anon.DialContext(n.T.Context(), "", "shop"); !errors.Is(err, anon.ErrOwnerChanged) {
		n.T.Fatalf("a visit to the stranger's service: %v", err)
	}
}
