package e2e

import (
	"testing"

	"github.com/skipstone-net/skipstone/byzskip/dht"
	"github.com/skipstone-net/skipstone/internal/lab/rig"
)

func TestAPublisherIsToldHowManyHoldItsName(t *testing.T) {
	t.Parallel()
	o := tree.Found(t)
	o.Serve()
	roomy, publisher := pair(o)
	root := publisher.add("minutes")
	published := rig.Decode[struct{ Receipts dht.Receipts }](publisher.Program, "name", "publish", "--enc=json", root)
	rig.Equal(t, "the receipts", published.Receipts, dht.Receipts{Owners: 1, Held: 1})

	for range 2 {
		full := newMember(o)
		full.Set("MemberQuota", "100B")
		full.start(roomy, publisher)
	}
	rig.Eventually(t, "the publisher is told", func() bool {
		stdout, stderr, err := publisher.Try("name", "publish", "--quieter", root)
		rig.Check(t, err)
		rig.Contains(t, stdout, "k51")
		return stderr == "The name is held by 1 of 3 owners, and 2 have no room. The rest are being tried again: see `ipfs skipstone status`.\n"
	})
	publisher.awaitProblem("the rarest is held by 1 of 3 owners, and 2 have no room")
}
