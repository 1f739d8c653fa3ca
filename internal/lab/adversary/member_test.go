package adversary_test

import (
	"math"
	"testing"
	"time"

	"github.com/ipfs/go-cid"
	"github.com/multiformats/go-multihash"
	"github.com/prometheus/client_golang/prometheus/testutil"

	"github.com/skipstone-net/skipstone/internal/base/metrics"
	"github.com/skipstone-net/skipstone/internal/lab/adversary"
	"github.com/skipstone-net/skipstone/internal/lab/light"
	"github.com/skipstone-net/skipstone/internal/lab/testnet"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
)

func TestRealMembersReplayAndSpliceInVain(t *testing.T) {
	for _, attack := range []adversary.Attack{adversary.Replay, adversary.Splice} {
		t.Run(attack.String(), func(t *testing.T) {
			testnet.Run(t, testnet.Config{Params: cert.DefaultParams()}, func(t *testing.T, n *testnet.Net) {
				n.Grow(6, 0, "")
				members := n.Correct()
				writer, reader := members[0], members[1]
				for _, m := range members[3:] {
					n.Corrupt(m, attack)
				}
				n.Settle()
				refused := metrics.RecordsRefused.WithLabelValues("invalid")
				before := testutil.ToFloat64(refused)
				kept, _ := multihash.Sum([]byte("kept"), multihash.SHA2_256, -1)
				gone, _ := multihash.Sum([]byte("gone"), multihash.SHA2_256, -1)
				if err := writer.DHT.ProvideMany(t.Context(), []multihash.Multihash{kept, gone}); err != nil {
					t.Fatal(err)
				}
				if err := writer.DHT.Withdraw([]multihash.Multihash{gone}); err != nil {
					t.Fatal(err)
				}
				time.Sleep(2 * time.Minute)
				if attack == adversary.Splice && testutil.ToFloat64(refused) == before {
					t.Error("no owner has been sent a spliced parcel")
				}
				if !names(t, reader, writer, kept, 0) || !names(t, reader, writer, kept, math.MaxInt) {
					t.Error("the live block is not found")
				}
				if names(t, reader, writer, gone, 0) {
					t.Error("the withdrawn block is found")
				}
			})
		})
	}
}

func names(t *testing.T, reader, writer *light.Member, hash multihash.Multihash, count int) (named bool) {
	for provider := range reader.DHT.FindProvidersAsync(t.Context(), cid.NewCidV1(cid.Raw, hash), count) {
		named = named || provider.ID == writer.Host.ID()
	}
	return named
}
