package delegated_test

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"github.com/ipfs/boxo/ipns"
	"github.com/ipfs/boxo/path"
	blockformat "github.com/ipfs/go-block-format"
	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/routing"

	"github.com/skipstone-net/skipstone/plugin/internal/delegated"
)

var block = blockformat.NewBlock([]byte("public")).Cid()

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func identity() (crypto.PrivKey, peer.ID) {
	key, _, err := crypto.GenerateEd25519Key(rand.Reader)
	return must(key, err), must(peer.IDFromPrivateKey(key))
}

func router(t *testing.T, kind string, write func(io.Writer)) string {
	s := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Content-Type", kind)
		write(w)
	}))
	t.Cleanup(s.Close)
	return s.URL
}

func says(t *testing.T, kind, body string) string {
	return router(t, kind, func(w io.Writer) { _, _ = io.WriteString(w, body) })
}

func record(id peer.ID, addrs int) string {
	return fmt.Sprintf(`{"Schema": "peer", "ID": %q, "Addrs": [%s"/ip4/127.0.0.1/tcp/1"]}`+"\n", id, strings.Repeat(`"/ip4/127.0.0.1/tcp/2",`, addrs-1))
}

const lines = "application/x-ndjson"

func TestABadRouterCostsLittleAndHidesNoOther(t *testing.T) {
	_, honest := identity()
	for name, bad := range map[string]string{
		"no ID":       says(t, lines, `{"Schema": "peer", "Addrs": ["/ip4/127.0.0.1/tcp/1"]}`+"\n"),
		"null":        says(t, lines, "null\n"),
		"null in all": says(t, "application/json", `{"Providers": [null], "Peers": [null]}`),
		"no address":  says(t, lines, fmt.Sprintf(`{"Schema": "peer", "ID": %q, "Addrs": [null, ""]}`+"\n", honest)),
		"a web page":  says(t, "text/html", "<html>"),
		"cut short":   says(t, lines, `{"Schema": "pe`),
		"no end": router(t, lines, func(w io.Writer) {
			for err := error(nil); err == nil; {
				_, id := identity()
				_, err = io.WriteString(w, record(id, 50))
			}
		}),
	} {
		t.Run(name, func(t *testing.T) {
			routers, found := must(delegated.NewRouters([]string{bad, says(t, lines, record(honest, 1)) + "/routing/v1/"})), map[peer.ID]bool{}
			_ = routers.FindProviders(t.Context(), block, func(p peer.AddrInfo) {
				if found[p.ID] = found[p.ID] || len(p.Addrs) > 0; len(p.Addrs) > 32 {
					t.Errorf("%d addresses", len(p.Addrs))
				}
			})
			if !found[honest] || len(found) > 101 {
				t.Errorf("%d providers, with the honest one: %t", len(found), found[honest])
			}
			if info, err := routers.FindPeer(t.Context(), honest); err != nil || info.ID != honest || len(info.Addrs) != 1 {
				t.Errorf("the peer is %v: %v", info, err)
			}
		})
	}
}

func TestTheNewestNameThatItsOwnerHasSignedWins(t *testing.T) {
	owner, id := identity()
	forger, _ := identity()
	serves := func(key crypto.PrivKey, sequence uint64) string {
		raw := must(ipns.MarshalRecord(must(ipns.NewRecord(key, path.FromCid(block), sequence, time.Now().Add(time.Hour), time.Minute))))
		return says(t, "application/vnd.ipfs.ipns-record", string(raw))
	}
	raw := must(must(delegated.NewRouters([]string{serves(owner, 1), serves(owner, 2), serves(forger, 3)})).GetName(t.Context(), ipns.NameFromPeer(id)))
	if got := must(must(ipns.UnmarshalRecord(raw)).Sequence()); got != 2 {
		t.Errorf("got number %d", got)
	}
	forged := serves(forger, 3)
	if _, err := must(delegated.NewRouters([]string{forged})).GetName(t.Context(), ipns.NameFromPeer(id)); errors.Is(err, routing.ErrNotFound) || !strings.Contains(fmt.Sprint(err), forged) {
		t.Errorf("the error does not name the router: %v", err)
	}
}

func TestASilentRouterDoesNotHoldUpAName(t *testing.T) {
	owner, id := identity()
	raw := must(ipns.MarshalRecord(must(ipns.NewRecord(owner, path.FromCid(block), 1, time.Now().Add(time.Hour), time.Minute))))
	silent := httptest.NewServer(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) { <-r.Context().Done() }))
	defer silent.Close()
	// This is less than a router has to answer.
	ctx, cancel := context.WithTimeout(t.Context(), 12*time.Second)
	defer cancel()
	routers := must(delegated.NewRouters([]string{silent.URL, says(t, "application/vnd.ipfs.ipns-record", string(raw))}))
	got, err := routers.GetName(ctx, ipns.NameFromPeer(id))
	if string(got) != string(raw) || ctx.Err() != nil {
		t.Errorf("got %d bytes and %v; the caller's time: %v", len(got), err, ctx.Err())
	}
}
