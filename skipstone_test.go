package skipstone_test

import (
	"bytes"
	"context"
	"errors"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p"
	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/p2p/protocol/ping"
	ma "github.com/multiformats/go-multiaddr"
	manet "github.com/multiformats/go-multiaddr/net"

	"github.com/skipstone-net/skipstone"
	"github.com/skipstone-net/skipstone/byzskip"
	"github.com/skipstone-net/skipstone/internal/authority"
	"github.com/skipstone-net/skipstone/internal/base/paste"
	"github.com/skipstone-net/skipstone/internal/lab/rig"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
)

var anyPort = authority.Settings{Listen: []ma.Multiaddr{ma.StringCast("/ip4/127.0.0.1/tcp/0")}}

// An operator has a private network on loopback.
type operator struct {
	*authority.Authority
	t    *testing.T
	dir  string
	stop func()
}

// found does not serve the network yet.
func found(t *testing.T) *operator {
	dir := t.TempDir()
	return &operator{Authority: must(authority.Init(dir, cert.DefaultParams(), anyPort)), t: t, dir: dir}
}

func (o *operator) serve() *operator {
	h := must(o.NewHost())
	server := must(o.Serve(h))
	o.stop = sync.OnceFunc(func() { _, _, _ = server.Close(), h.Network().Close(), h.Close() })
	o.t.Cleanup(o.stop)
	return o
}

func (o *operator) invite() string { return must(o.Invite(authority.Terms{})).Encode() }

func start(t *testing.T, dir, invitation string, options ...libp2p.Option) *skipstone.Node {
	t.Helper()
	node, err := skipstone.Start(t.Context(), dir, invitation, append(options, loopback)...)
	rig.Check(t, err)
	t.Cleanup(func() { rig.Check(t, node.Close()) })
	return node
}

// fails requires an error with the given words, which wraps want unless that is nil.
func fails(t *testing.T, want error, words, dir, invitation string, options ...libp2p.Option) {
	t.Helper()
	node, err := skipstone.Start(t.Context(), dir, invitation, append(options, loopback)...)
	if err == nil {
		t.Fatal("it has started", node.Close())
	}
	if want != nil && !errors.Is(err, want) {
		t.Fatalf("the error is %q, and should wrap %q", err, want)
	}
	rig.Contains(t, err.Error(), words)
}

func placeOf(n *skipstone.Node) string {
	self := n.Member.Self()
	return self.Peer.String() + " " + self.Key.String() + " " + string(self.Vector)
}

func pings(t *testing.T, from, to host.Host) bool {
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	return from.Connect(ctx, *host.InfoFromHost(to)) == nil && (<-ping.Ping(ctx, from, to.ID())).Error == nil
}

func TestAllStartAgainWithoutTheAuthority(t *testing.T) {
	o := found(t).serve()
	var dirs, invitations, places []string
	var nodes []*skipstone.Node
	for i := range 3 {
		dirs, invitations = append(dirs, filepath.Join(t.TempDir(), "new")), append(invitations, o.invite())
		nodes = append(nodes, start(t, dirs[i], "Welcome!\n"+invitations[i]+"\n"))
		places = append(places, placeOf(nodes[i]))
	}
	block := cid.MustParse("bafkreibm6jg3ux5qumhcn2b3flc3tyu6dmlb4xa7u5bf44yegnrjhc4yeq")
	rig.Check(t, nodes[2].Router.Provide(t.Context(), block, true))
	// No invitation, the same one, and a new one that cannot be shown.
	invitations[0], invitations[2] = "", o.invite()
	o.stop()
	for _, n := range nodes {
		rig.Check(t, n.Close())
	}

	provider := nodes[2].Host.ID()
	for i := range nodes {
		nodes[i] = start(t, dirs[i], invitations[i])
		rig.Equal(t, "the place", placeOf(nodes[i]), places[i])
	}
	rig.Eventually(t, "they have found each other", func() bool {
		return !slices.ContainsFunc(nodes, func(n *skipstone.Node) bool { return !n.Router.Ready() })
	})
	rig.Equal(t, "the provider", (<-nodes[0].Router.FindProvidersAsync(t.Context(), block, 1)).ID, provider)

	if runtime.GOOS != "windows" {
		rig.Equal(t, "the folder's mode", must(os.Stat(dirs[0])).Mode().Perm(), 0o700)
		rig.Equal(t, "the key's mode", must(os.Stat(filepath.Join(dirs[0], "identity.key"))).Mode().Perm(), 0o600)
	}
}

func TestStrangersAreKeptOut(t *testing.T) {
	o := found(t).serve()
	member := start(t, t.TempDir(), o.invite())
	for name, options := range map[string][]libp2p.Option{
		"no options":         nil,
		"limits of its own":  {libp2p.ResourceManager(&network.NullResourceManager{})},
		"a fence of its own": {libp2p.ResourceManager(byzskip.Fence(&network.NullResourceManager{}))},
	} {
		t.Run(name, func(t *testing.T) {
			node := start(t, t.TempDir(), o.invite(), options...)
			stranger := must(libp2p.New(libp2p.NoListenAddrs))
			defer stranger.Close()
			rig.Equal(t, "a member is answered", pings(t, member.Host, node.Host), true)
			rig.Equal(t, "a stranger is answered", pings(t, stranger, node.Host), false)
		})
	}
}

func TestAClientNeedsNoAddress(t *testing.T) {
	o := found(t).serve()
	member := start(t, t.TempDir(), o.invite())
	client, err := skipstone.Start(t.Context(), t.TempDir(), must(o.Invite(authority.Terms{Client: true})).Encode(), libp2p.NoListenAddrs)
	rig.Check(t, err)
	defer client.Close()
	rig.Equal(t, "its addresses", len(client.Host.Addrs()), 0)
	result, err := client.Member.Lookup(t.Context(), member.Member.Self().Key)
	rig.Check(t, err)
	rig.Equal(t, "the owner", result.Owners[0].Peer, member.Host.ID())
}

func TestAFailedStartKeepsTheIdentityAndNothingElse(t *testing.T) {
	o, dir := found(t), t.TempDir()
	invitation := o.invite()
	fails(t, skipstone.ErrUnreachable, "joining as peer", dir, invitation)
	key := must(crypto.UnmarshalPrivateKey([]byte(rig.Read(t, filepath.Join(dir, "identity.key")))))

	taken := must(manet.Listen(anyPort.Listen[0]))
	defer taken.Close()
	before := runtime.NumGoroutine()
	for range 5 {
		fails(t, skipstone.ErrUnreachable, "", dir, invitation)
		_, err := skipstone.Start(t.Context(), dir, invitation, libp2p.ListenAddrs(taken.Multiaddr()))
		rig.Contains(t, err.Error(), "failed to listen")
	}
	rig.Eventually(t, "their goroutines have ended", func() bool { return runtime.NumGoroutine() <= before })

	o.serve()
	cancelled, cancel := context.WithCancel(t.Context())
	cancel()
	_, err := skipstone.Start(cancelled, dir, invitation, loopback)
	rig.Equal(t, "the error is the context's", errors.Is(err, context.Canceled), true)
	rig.Equal(t, "the peer", start(t, dir, invitation).Host.ID(), must(peer.IDFromPrivateKey(key)))
}

func TestTheNodeOutlivesItsContext(t *testing.T) {
	o := found(t).serve()
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	node := must(skipstone.Start(ctx, t.TempDir(), o.invite(), loopback))
	defer node.Close()
	cancel()
	rig.Equal(t, "it answers", pings(t, start(t, t.TempDir(), o.invite()).Host, node.Host), true)
}

func TestOneNodeForAFolder(t *testing.T) {
	o, dir := found(t).serve(), t.TempDir()
	node := start(t, dir, o.invite())
	fails(t, skipstone.ErrInUse, "", dir, "")
	if link := filepath.Join(t.TempDir(), "link"); os.Symlink(dir, link) == nil {
		fails(t, skipstone.ErrInUse, "", link, "")
	}
	rig.Check(t, node.Close())
	start(t, dir, "")
	rig.Check(t, node.Close()) // which must not free the folder a second time
	fails(t, skipstone.ErrInUse, "", dir, "")
}

func TestWhatIsRefused(t *testing.T) {
	o, dir := found(t).serve(), t.TempDir()
	invitation := o.invite()
	fails(t, nil, "needs a folder", "", invitation)
	fails(t, skipstone.ErrInvitation, "none was given", dir, " \n")
	fails(t, skipstone.ErrInvitation, "", dir, invitation[:len(invitation)-9])
	fails(t, nil, "comes from the folder", dir, invitation, libp2p.RandomIdentity)
	fails(t, nil, "security", dir, invitation, libp2p.NoSecurity)

	node := start(t, dir, invitation)
	rig.Check(t, node.Close())
	fails(t, skipstone.ErrInvitation, "used up", t.TempDir(), invitation)
	fails(t, skipstone.ErrInvitation, "use another folder", dir, found(t).invite())
	rig.Check(t, o.Revoke(node.Host.ID()))
	fails(t, skipstone.ErrNotMember, "revoked", dir, "")
}

func TestDamagedFiles(t *testing.T) {
	o, dir := found(t).serve(), t.TempDir()
	invitation := o.invite()
	node := start(t, dir, invitation)
	rig.Check(t, node.Close())

	path := filepath.Join(dir, "identity.key")
	key := rig.Read(t, path)
	flipped := []byte(key)
	flipped[10] ^= 1 // in the secret half
	other, _, _ := crypto.GenerateEd25519Key(nil)
	for contents, words := range map[string]string{
		"": "damaged", key[:20]: "damaged", string(flipped): "damaged", string(must(crypto.MarshalPrivateKey(other))): "not the key of",
	} {
		rig.Write(t, path, contents)
		fails(t, nil, words, dir, invitation)
		rig.Equal(t, "the file is left alone", rig.Read(t, path) == contents, true)
	}
	rig.Check(t, os.Remove(path))
	fails(t, nil, "is missing", dir, invitation)
	rig.Write(t, path, key)

	rig.Write(t, filepath.Join(dir, "node.json"), `{"Version": 2}`)
	fails(t, nil, "upgrade", dir, invitation)
	rig.Write(t, filepath.Join(dir, "node.json"), "{")
	rig.Write(t, filepath.Join(dir, "credential.json"), "{")
	fails(t, nil, "join again", dir, "")
	rig.Equal(t, "the place", placeOf(start(t, dir, invitation)), placeOf(node))
}

func TestLeavingAndComingBack(t *testing.T) {
	o, dir := found(t).serve(), t.TempDir()
	start(t, t.TempDir(), o.invite())
	node := start(t, dir, o.invite())
	_, err := node.Router.Leave(t.Context())
	rig.Check(t, errors.Join(err, node.Close()))
	fails(t, skipstone.ErrInvitation, "has left", dir, "")

	back := start(t, dir, o.invite())
	rig.Equal(t, "the peer", back.Host.ID(), node.Host.ID())
	rig.Eventually(t, "it is back", back.Router.Ready)
	_, err = back.Router.Leave(t.Context())
	rig.Check(t, errors.Join(err, back.Close()))
	rig.Check(t, start(t, dir, found(t).serve().invite()).Member.Status().Err)
}

func TestANewInvitationFindsAMovedAuthority(t *testing.T) {
	o, dir := found(t).serve(), t.TempDir()
	node := start(t, dir, o.invite())
	rig.Check(t, node.Close())
	rig.Check(t, o.Configure(anyPort))
	o.stop()
	o.serve()

	lost := start(t, dir, "")
	rig.Equal(t, "it has lost the authority", errors.Is(lost.Member.Status().AuthorityErr, skipstone.ErrUnreachable), true)
	rig.Check(t, lost.Close())
	for _, invitation := range []string{o.invite(), ""} {
		again := start(t, dir, invitation)
		rig.Equal(t, "it has checked in", again.Member.Status().CheckedIn.IsZero(), false)
		rig.Equal(t, "the place", placeOf(again), placeOf(node))
		rig.Check(t, again.Close())
	}
}

func TestPortsStayWhileTheyAreFree(t *testing.T) {
	o, dir := found(t).serve(), t.TempDir()
	more := libp2p.ListenAddrStrings("/ip4/127.0.0.1/udp/0/quic-v1", "/ip4/127.0.0.1/tcp/0/ws", "/ip4/127.0.0.1/udp/0/webrtc-direct")
	ports := func(invitation string) (all []string) {
		node := start(t, dir, invitation, more)
		defer node.Close()
		for _, addr := range node.Host.Addrs() {
			all = append(all, addr[:min(3, len(addr))].String())
		}
		slices.Sort(all)
		return all
	}
	before := ports(o.invite())
	rig.Equal(t, "the addresses", strings.Join(ports(""), " "), strings.Join(before, " "))

	tcp := before[slices.IndexFunc(before, func(addr string) bool { return len(ma.StringCast(addr)) == 2 })]
	squatter := must(libp2p.New(libp2p.ListenAddrStrings(tcp))) // which would share its port
	defer squatter.Close()
	after := ports("")
	rig.Equal(t, "it shares a port", slices.Contains(after, tcp), false)
	rig.Equal(t, "how many addresses it has", len(after), len(before))
}

func TestASwarmKeyInTheFolder(t *testing.T) {
	o, dir := found(t), t.TempDir()
	key := string(paste.SwarmKeyFile(bytes.Repeat([]byte{1}, 32)))
	rig.Write(t, filepath.Join(o.dir, "swarm.key"), key)
	invitation := o.serve().invite()

	rig.Write(t, filepath.Join(dir, "swarm.key"), key[:40])
	fails(t, nil, "not a swarm key", dir, invitation)
	rig.Write(t, filepath.Join(dir, "swarm.key"), key)
	fails(t, nil, "another swarm key", dir, invitation, libp2p.PrivateNetwork(bytes.Repeat([]byte{2}, 32)))
	start(t, dir, invitation)
}

func TestAMemberLinksNoServerAndNoKubo(t *testing.T) {
	if _, err := exec.LookPath("go"); err != nil {
		t.Skip(err)
	}
	for pkg := range strings.FieldsSeq(rig.Tool(t, ".", "go", "list", "-deps", ".", "./byzskip/...", "./anon/...")) {
		for _, heavy := range []string{"go.etcd.io/", "github.com/ipfs/kubo", "github.com/skipstone-net/skipstone/internal/authority"} {
			if strings.HasPrefix(pkg, heavy) {
				t.Errorf("a member links %s", pkg)
			}
		}
	}
}
