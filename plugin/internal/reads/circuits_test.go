package reads

import (
	"bytes"
	"context"
	"net/http"
	"slices"
	"testing"
	"time"

	"github.com/ipfs/boxo/bitswap"
	"github.com/ipfs/boxo/bitswap/network/bsnet"
	ipld "github.com/ipfs/go-ipld-format"

	"github.com/skipstone-net/skipstone/anon"
	"github.com/skipstone-net/skipstone/anon/blocks"
	"github.com/skipstone-net/skipstone/internal/authority"
	"github.com/skipstone-net/skipstone/internal/lab/light"
	"github.com/skipstone-net/skipstone/internal/lab/testnet"
)

func TestFetchingAheadKeepsToItsReadersCircuit(t *testing.T) {
	tap := new(testnet.Tap)
	cfg := testnet.Config{Settings: authority.Settings{CertificateLifetime: 2 * time.Hour}, Options: light.Options{Relay: true}, Wrap: tap.Wrap}
	testnet.Run(t, cfg, func(t *testing.T, n *testnet.Net) {
		n.Grow(4, 0, "")
		g, provider, reader := newGiver(), n.Add(authority.Terms{Client: true}), n.Add(authority.Terms{Client: true})
		defer bitswap.New(t.Context(), bsnet.NewFromIpfsHost(provider.Host), nil, g.store).Close()
		k := newTaker(blocks.NewExchange(reader.Anon))

		// read returns how long it took, and requires that only one last relay has seen the CIDs.
		read := func(k *taker, label string, how reading) (time.Duration, *anon.Circuit) {
			root := g.folder(40, g.small)
			n.Must(provider.DHT.Provide(t.Context(), root.Cid(), true))
			ctx, end := context.WithCancel(anon.Isolate(t.Context(), label))
			defer end()
			circuit, began := must(reader.Anon.Circuit(ctx)), time.Now()
			got := how(ctx, k, root)
			took := time.Since(began)
			if got != how(ctx, newStockTaker(g), root) {
				t.Errorf("%s has read something else", label)
			}
			seen, last := 0, circuit.Relays()[2].Peer
			for _, r := range tap.Take() {
				if slices.ContainsFunc(root.Links()[37:], func(l *ipld.Link) bool { return bytes.Contains(r.Data, l.Cid.Hash()) }) {
					if seen++; r.From != last && r.By != last || r.From == reader.Host.ID() {
						t.Errorf("%s: %s saw a CID from %s on %s", label, r.By, r.From, r.Protocol)
					}
				}
			}
			if seen == 0 {
				t.Errorf("%s: the tap heard nothing", label)
			}
			return took, circuit
		}
		slow, _ := read(newStockTaker(blocks.NewExchange(reader.Anon)), "one by one", get)
		quick, first := read(k, "a command", get)
		_, second := read(k, "a gateway", browse(http.MethodGet, "?format=tar"))
		if t.Logf("%v of virtual time, and %v without fetching ahead", quick, slow); quick*4 > slow || first == second {
			t.Error("want a quarter of the time, and a circuit for each read")
		}
	})
}
