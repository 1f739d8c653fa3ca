package authority_test

import (
	"crypto/ed25519"
	"slices"
	"testing"
	"time"

	"github.com/skipstone-net/skipstone/internal/lab/testnet"
	"github.com/skipstone-net/skipstone/internal/protocol/sealed"
	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

// The relay that has carried one renewal sends the same box again, which it cannot read.
func TestAReplayedRenewalKeepsNoOwnerOut(t *testing.T) {
	testnet.Run(t, testnet.Config{}, func(t *testing.T, n *testnet.Net) {
		service, relay := newRegistrant(n), newRegistrant(n)
		tokens, _ := service.order("a secret")
		service.register("clinic", paying(tokens[0]))
		box, _, err := sealed.Seal(service.keys().SealingKey, func(c sealed.Context) *pb.SealedRequest {
			r := &pb.Registration{Name: "clinic", OwnerKey: owner[32:], Signature: ed25519.Sign(owner, slices.Concat(c.Binding, []byte("clinic")))}
			return &pb.SealedRequest{Body: &pb.SealedRequest_Register{Register: r}}
		})
		n.Must(err)
		time.Sleep(12 * time.Hour)
		if got := service.register("clinic", nil); got != "registered" {
			t.Fatalf("the control: %s", got)
		}
		stop, done := make(chan struct{}), make(chan struct{})
		go func() {
			defer close(done)
			for {
				select {
				case <-stop:
					return
				default:
					relay.call(&pb.NeighbourhoodRequest{Body: &pb.NeighbourhoodRequest_Sealed{Sealed: box}})
				}
			}
		}()
		time.Sleep(20 * time.Second)
		refused, last := 0, ""
		for range 20 {
			time.Sleep(3 * time.Second)
			if got := service.register("clinic", nil); got != "registered" {
				refused, last = refused+1, got
			}
		}
		close(stop)
		if <-done; refused > 0 {
			t.Errorf("%d of the owner's 20 renewals were refused: %s", refused, last)
		}
	})
}
