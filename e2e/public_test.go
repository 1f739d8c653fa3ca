package e2e

import (
	"encoding/base64"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/multiformats/go-multihash"

	"github.com/skipstone-net/skipstone/internal/lab/devnet"
	"github.com/skipstone-net/skipstone/internal/lab/rig"
)

func (n *node) routingAPI(path string) (status int, body string) {
	n.T.Helper()
	return httpGet(n.T, "http://"+n.Run("config", rig.ConfigPrefix+"RoutingAPI")+"/routing/v1"+path, "Accept", "application/json")
}

func rawCID(text string) string {
	return cid.NewCidV1(cid.Raw, rig.Must(multihash.Sum([]byte(text), multihash.SHA2_256, -1))).String()
}

func TestReadingThePublicNetwork(t *testing.T) {
	t.Parallel()
	router, publisher := newStockNode(t), newStockNode(t)
	router.start()
	publisher.start(router)
	data := rig.Noise(3, 1<<20)
	root := publisher.add(data)
	publisher.announceAll()
	publisher.Run("name", "publish", root)

	var mu sync.Mutex
	var requests string
	stock := httputil.NewSingleHostReverseProxy(rig.Must(url.Parse(strings.TrimSpace(rig.Read(t, filepath.Join(router.Repo, "gateway"))))))
	front := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		mu.Lock()
		requests += r.Method + " " + r.URL.Path + "\n"
		mu.Unlock()
		stock.ServeHTTP(w, r)
	}))
	t.Cleanup(front.Close)

	o := tree.Found(t, public)
	o.Serve()
	other, reader := newMember(o), newMember(o)
	reader.Configure(rig.ConfigPrefix+"PublicRouters", quoted(front.URL))
	reader.Configure("Ipns.UsePubsub", "true")
	other.start()
	reader.start(other)
	rig.Equal(t, "it is found without the key", publisher.provides(other, root), false)
	rig.Contains(t, reader.Run("routing", "findpeer", publisher.ID()), publisher.swarm)
	rig.Equal(t, "a public name and file", reader.Raw("cat", "/ipns/"+publisher.ID()) == data, true)

	members, own := other.add("a member's", "--fast-provide-wait"), reader.add("its own", "--fast-provide-wait")
	reader.Run("name", "publish", own)
	rig.Equal(t, "a member's file is found", other.provides(reader, members), true)
	topic := "floodsub:/record/" + base64.RawURLEncoding.EncodeToString([]byte("/ipns/"+rig.Must(peer.Decode(reader.ID()))))
	rig.Eventually(t, "pubsub has announced the name's topic", func() bool { return reader.provides(other, rawCID(topic)) })
	mu.Lock()
	defer mu.Unlock()
	rig.Contains(t, requests, "GET /routing/v1/providers/"+root)
	for _, secret := range []string{"PUT", "POST", members, own, rawCID(topic)} {
		rig.Equal(t, "the router has seen "+secret, strings.Contains(requests, secret), false)
	}
	rig.Equal(t, "names that the router has seen", strings.Count(requests, "/ipns/"), 1)
}

func TestASilentRouterLeavesSearchesForMembersFiles(t *testing.T) {
	t.Parallel()
	const searches = 8 // Bitswap's, at once
	var asks atomic.Int32
	var heldAll atomic.Bool
	silent := httptest.NewServer(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		heldAll.CompareAndSwap(false, asks.Add(1) >= searches)
		defer asks.Add(-1)
		<-r.Context().Done()
	}))
	t.Cleanup(silent.Close)
	o := tree.Found(t, public)
	o.Serve()
	giver, n := newMember(o), newMember(o)
	n.Set("PublicRouters", silent.URL)
	n.Configure(devnet.BroadcastKey, devnet.NoBroadcast)
	giver.start()
	n.start(giver)
	for i := range searches + 2 {
		n.Background(io.Discard, "cat", rawCID(fmt.Sprint("absent ", i)))
	}
	rig.Eventually(t, "the router is asked", func() bool { return asks.Load() >= searches/2 })
	rig.Equal(t, "contents", n.Run("cat", giver.add("a member's", "--fast-provide-wait")), "a member's")
	rig.Equal(t, "the router has held all searches", heldAll.Load(), false)
}

func TestTheRoutingAPIListsProtocols(t *testing.T) {
	t.Parallel()
	o := tree.Found(t, public)
	o.Serve()
	giver, n := newMember(o), newMember(o)
	n.Set("RoutingAPI", "127.0.0.1:"+devnet.FreePort())
	giver.start()
	n.start(giver)
	root := giver.add("listed", "--fast-provide-wait")
	for _, path := range []string{"/providers/" + root, "/peers/" + giver.ID()} {
		for protocol, listed := range map[string]bool{"transport-bitswap": true, "transport-ipfs-gateway-http": false} {
			_, body := n.routingAPI(path + "?filter-protocols=" + protocol)
			rig.Equal(t, path+" by "+protocol, strings.Contains(body, giver.swarm), listed)
		}
	}
	giver.shutDown()
	n.awaitProblem("others are running")
	status, body := n.routingAPI("/providers/" + root)
	rig.Contains(t, body, "others are running")
	rig.Equal(t, "status", status, http.StatusInternalServerError)
}
