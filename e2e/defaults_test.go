package e2e

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/ipfs/boxo/bitswap/network/bsnet"
	"github.com/libp2p/go-libp2p/core/network"

	"github.com/skipstone-net/skipstone/internal/lab/light"
	"github.com/skipstone-net/skipstone/internal/lab/rig"
)

func TestANetworkIsPrivateUnlessItIsToldOtherwise(t *testing.T) {
	t.Parallel()
	for _, c := range []struct {
		flags             []string
		founded, standing string
		served            bool
	}{
		{nil, "It is private", "Private:", false},
		{[]string{public}, "It is public", "Public:       serves its files to anyone", true},
	} {
		o := rig.Operator{Program: tree.Skipstone(t), Dir: t.TempDir()}
		rig.Contains(t, o.Admin(append([]string{"init", "--listen", "127.0.0.1:0"}, c.flags...)...), c.founded)
		o.Admin("configure", "--neighbourhood", "3") // which leaves the policy alone
		type settings struct {
			Private       bool
			Neighbourhood int
		}
		rig.Equal(t, "settings", rig.Decode[settings](o.Program, "authority", "configure", "--dir", o.Dir, "--json"), settings{!c.served, 3})
		o.Serve()
		p, _ := o.NewNode()
		rig.Contains(t, p.Run("skipstone", "status"), c.standing)
		rig.Equal(t, "a stranger gets a stream for blocks", opensBitswap(p), c.served)
	}
}

// opensBitswap reports whether a daemon reads a stranger's Bitswap stream to its end.
func opensBitswap(p rig.Program) bool {
	ctx, cancel := context.WithTimeout(p.T.Context(), rig.Patience)
	defer cancel()
	stranger := rig.Must(light.NewHost(light.Loopback))
	defer stranger.Close()
	connect(p, stranger, false)
	s, err := stranger.NewStream(ctx, onLoopback(p).ID, bsnet.ProtocolBitswap)
	if err != nil {
		return false
	}
	_ = s.CloseWrite()
	_, err = s.Read(make([]byte, 1))
	return errors.Is(err, io.EOF)
}

func TestAConvertedRepoLeavesItsPublicPast(t *testing.T) {
	t.Parallel()
	former := rig.Must(light.NewHost(light.Loopback))
	defer former.Close()
	p := tree.NewStockRepo(t)
	p.Configure("Routing.Type", `"none"`)
	p.Configure("Internal.BackupBootstrapInterval", `"100ms"`)
	p.Prefix = []string{"env", "GOLOG_LOG_LEVEL=error,bootstrap=debug"}
	daemon := p.WatchedDaemon()
	connect(p, former, false)
	rig.Eventually(t, "Kubo has saved its peer", func() bool { return strings.Contains(daemon.Output.String(), "saved 1 peers") })
	daemon.Stop(os.Interrupt)

	p.Configure("DNS.Resolvers", `{".": "auto", "eth.": "https://127.0.0.1:1/dns-query"}`)
	p.Configure("Swarm.DisableNatPortMap", "false")
	p.Run("config", "profile", "apply", "skipstone", "--dry-run")
	rig.Contains(t, p.Run("config", "DNS.Resolvers"), "eth.")
	rig.Contains(t, p.Run("config", "profile", "apply", "skipstone"), "Resolvers")
	rig.Equal(t, "resolvers", p.Run("config", "DNS.Resolvers"), "{}")
	rig.Equal(t, "UPnP is off", p.Run("config", "Swarm.DisableNatPortMap"), "true")

	o := tree.Found(t)
	o.Serve()
	p.Run("skipstone", "join", o.Admin("invite"))
	chosen := rig.Must(light.NewHost(light.Loopback))
	defer chosen.Close()
	p.Run("bootstrap", "add", fmt.Sprintf("%s/p2p/%s", chosen.Addrs()[0], chosen.ID()))
	var dialled atomic.Bool
	former.Network().Notify(&network.NotifyBundle{ConnectedF: func(network.Network, network.Conn) { dialled.Store(true) }})
	daemon = p.WatchedDaemon()
	rig.Eventually(t, "Kubo has dialled all that it knows", func() bool { return strings.Contains(daemon.Output.String(), "still missing target") })
	rig.Equal(t, "the former peer is dialled", dialled.Load(), false)
	rig.Contains(t, daemon.Output.String(), "Beyond its network: it dials the peers in Bootstrap (1).")
	rig.Equal(t, "ways out that are named", strings.Count(daemon.Output.String(), "Beyond its network"), 1)
}

func TestAnAnonymousNodeAsksNoDNSAndShowsNothingLater(t *testing.T) {
	t.Parallel()
	var questions atomic.Int32
	dns := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		questions.Add(1)
		w.WriteHeader(http.StatusNotFound)
	}))
	defer dns.Close()
	dir, nodes := up(t, 2, "--members", "5", public)
	publisher, reader := nodes[0], nodes[1]
	devnet := func(verb string) { tree.Skipstone(t).Run("devnet", verb, "--dir", dir, "node-1") }
	add := func(p rig.Program, text string) string { return p.Given(text).Run("add", "-Q") }
	provides := func(block string) bool {
		return strings.Contains(publisher.Run("routing", "findprovs", block), reader.ID())
	}
	const refusal = "this node is anonymous, and asking DNS would show what it reads"

	before := add(reader, "added before")
	devnet("stop")
	reader.Set("Anonymous", "true")
	reader.Configure("Experimental.FilestoreEnabled", "true")
	reader.Configure("DNS.Resolvers", fmt.Sprintf(`{".": %q}`, dns.URL))
	reader.Fails(refusal, "name", "resolve", "example.org") // with no daemon
	devnet("start")
	reader.Fails(refusal, "cat", "/ipns/example.org")
	reader.Fails(refusal, "name", "resolve", "--nocache", "example.org")
	_, page := (&node{Program: reader}).gateway("/ipns/example.org")
	rig.Contains(t, page, refusal)
	(&node{Program: reader}).gateway("/", "Host", "example.org")
	read, pinned := add(publisher, "read in secret"), add(publisher, "pinned in secret")
	rig.Equal(t, "contents", reader.Run("cat", read)+reader.Run("cat", pinned), "read in secretpinned in secret")
	rig.Write(t, filepath.Join(dir, "in-place"), "added in place")
	inPlace := reader.Run("add", "-Q", "--nocopy", filepath.Join(dir, "in-place"))
	reader.Run("files", "cp", "/ipfs/"+read, "/secret.txt")
	rig.Equal(t, "questions to DNS", questions.Load(), 0)

	devnet("stop")
	reader.Set("Anonymous", "false")
	devnet("start")
	reader.Fails("DNSLink lookup", "name", "resolve", "example.org")
	rig.Equal(t, "DNS is asked in the open", questions.Load() > 0, true)
	reader.Run("pin", "add", pinned)
	reader.Fails("stored while this node was anonymous", "provide", "once", read)
	reader.Fails("stored while this node was anonymous", "routing", "provide", read)
	after := add(reader, "added after")
	reader.Run("files", "mkdir", "/public")
	files := reader.Run("files", "stat", "--hash", "/")
	reader.Run("routing", "reprovide")
	reader.Announced()
	rig.Contains(t, reader.Run("skipstone", "status"), "Unlisted:", "stored anonymously")
	for block, shown := range map[string]bool{before: true, after: true, read: false, pinned: false, inPlace: false, files: false} {
		rig.Equal(t, block+" is announced", provides(block), shown)
		rig.Equal(t, block+" is served", admitsTo(t, reader, block), shown)
	}

	reader.Given(reader.Raw("dag", "export", pinned)).Run("dag", "import", "--fast-provide-root=false")
	reader.Announced()
	rig.Equal(t, "what is imported is announced and served", provides(pinned) && admitsTo(t, reader, pinned), true)
}
