package authority_test

import (
	"bytes"
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/skipstone-net/skipstone/internal/authority"
	"github.com/skipstone-net/skipstone/internal/lab/testnet"
	"github.com/skipstone-net/skipstone/internal/protocol/member"
)

func kinds(n *testnet.Net) (all []authority.EventKind) {
	for _, e := range must(n.Authority.Events(0)) {
		all = append(all, e.Kind)
	}
	return all
}

func TestAProfileStaysWithItsMemberAndWithTheOperator(t *testing.T) {
	const org = "The Secret Society"
	tap := new(testnet.Tap)
	testnet.Run(t, testnet.Config{Wrap: tap.Wrap, Settings: authority.Settings{CertificateLifetime: time.Hour}}, func(t *testing.T, n *testnet.Net) {
		m := n.Add(authority.Terms{Label: "first", Org: org})
		client := n.Add(authority.Terms{Client: true})
		time.Sleep(time.Hour) // so that both renew
		oldest := member.CheckInInterval
		if *onEtcd { // where a check-in without news is not always written
			oldest += authority.SeenSlack
		}
		for _, listed := range must(n.Authority.Census()).Members {
			if time.Since(listed.Seen) > oldest || listed.Version == "" || !listed.Unfenced || (listed.Org == org) == listed.Client {
				t.Errorf("%+v", listed)
			}
		}
		n.Must(m.Node.Leave(t.Context()))
		n.Stop(m)
		n.Enrol(m.Host, authority.Terms{Label: "second"})
		if listed := must(n.Authority.Census()).Members[1]; listed.Label != "second" || listed.Org != org {
			t.Errorf("having come back: %+v", listed.Profile)
		}
		n.Must(n.Authority.Revoke(client.Host.ID()))
		n.Must(n.Authority.Revoke(client.Host.ID()))
		if got := fmt.Sprint(kinds(n)); got != "[invited admitted invited admitted left invited admitted revoked]" {
			t.Error("the log is", got)
		}
		reads := tap.Take()
		heard := func(what []byte) bool {
			return slices.ContainsFunc(reads, func(r testnet.Read) bool { return bytes.Contains(r.Data, what) })
		}
		if !heard(n.Authority.Charter().Bytes()) || heard([]byte(org)) {
			t.Error("the tap has heard nothing, or the organisation")
		}
	})
}

func TestARestoreDoesNotMakeANetworkPublic(t *testing.T) {
	testnet.Run(t, testnet.Config{}, func(t *testing.T, n *testnet.Net) {
		n.Grow(3, 0, "")
		var backup bytes.Buffer
		n.Must(n.Authority.Backup(&backup))
		n.Must(n.Authority.SetPrivate(true))
		time.Sleep(time.Minute)
		n.Serve(must(authority.Restore(t.TempDir(), &backup, false)))
		if census := must(n.Authority.Census()); census.Private || census.BackedUp.IsZero() {
			t.Fatalf("the backup says %+v", census)
		}
		time.Sleep(member.CheckInInterval)
		n.Add(authority.Terms{})
		for i, m := range n.Members {
			if !m.Node.Private() {
				t.Errorf("member %d is public", i)
			}
		}
		if got := fmt.Sprint(kinds(n)[6:]); got != "[restored made private invited admitted]" {
			t.Error("the log ends in", got)
		}
	})
}
