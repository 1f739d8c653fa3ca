package e2e

import (
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"github.com/skipstone-net/skipstone/internal/lab/devnet"
	"github.com/skipstone-net/skipstone/internal/lab/rig"
)

func (n *node) routingAPI(path string) (status int, body string) {
	n.T.Helper()
	return httpGet(n.T, "http://"+n.Run("config", rig.ConfigPrefix+"RoutingAPI")+"/routing/v1"+path, "Accept", "application/json")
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

	o := tree.Found(t)
	o.Serve()
	other, reader := newMember(o), newMember(o)
	reader.Configure(rig.ConfigPrefix+"PublicRouters", quoted(front.URL))
	other.start()
	reader.start(other)
	rig.Equal(t, "it is found without the key", publisher.provides(other, root), false)
	rig.Contains(t, reader.Run("routing", "findpeer", publisher.ID()), publisher.swarm)
	rig.Equal(t, "a public name and file", reader.Raw("cat", "/ipns/"+publisher.ID()) == data, true)

	members, own := other.add("a member's", "--fast-provide-wait"), reader.add("its own", "--fast-provide-wait")
	reader.Run("name", "publish", own)
	rig.Equal(t, "a member's file is found", other.provides(reader, members), true)
	mu.Lock()
	defer mu.Unlock()
	rig.Contains(t, requests, "GET /routing/v1/providers/"+root)
	for _, secret := range []string{"PUT", "POST", members, own} {
		rig.Equal(t, "the router has seen "+secret, strings.Contains(requests, secret), false)
	}
	rig.Equal(t, "names that the router has seen", strings.Count(requests, "/ipns/"), 1)
}

func TestTheRoutingAPIListsProtocols(t *testing.T) {
	t.Parallel()
	o := tree.Found(t)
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
