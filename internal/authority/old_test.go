package authority_test

import (
	"bufio"
	"strings"
	"testing"
	"time"

	logging "github.com/ipfs/go-log/v2"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipstone-net/skipstone/internal/authority"
	"github.com/skipstone-net/skipstone/internal/base/frame"
	"github.com/skipstone-net/skipstone/internal/lab/rig"
	"github.com/skipstone-net/skipstone/internal/lab/testnet"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/member"
	callpb "github.com/skipstone-net/skipstone/internal/protocol/member/pb"
)

// refusedAsOld sends a request that has no head, as edbd4f4 does.
func refusedAsOld(n *testnet.Net, h host.Host, request *callpb.Request) {
	n.T.Helper()
	time.Sleep(time.Second) // to stay within a caller's rate
	s := must(frame.Open(n.T.Context(), h, peer.AddrInfo{ID: n.AuthorityHost.ID()}, authority.ProtocolID))
	response := new(callpb.Response)
	n.Must(frame.Call(n.T.Context(), s, request, response, 1<<20))
	if response.Refusal != callpb.Refusal_CANNOT_FOLLOW || response.Grant != nil {
		n.T.Errorf("the answer is %v", response.Refusal)
	}
}

func oldCheckIn(c *member.Credential) *callpb.Request {
	contact := cert.Contact{Certificate: c.Certificate}
	return &callpb.Request{Body: &callpb.Request_CheckIn{CheckIn: &callpb.CheckIn{Contact: contact.Bytes()}}}
}

func oldJoin(inv member.Invitation) *callpb.Request {
	return &callpb.Request{Body: &callpb.Request_Join{Join: &callpb.Join{Secret: authority.SecretOf(inv)}}}
}

// countLogged returns what stops reading the log, and says how many lines had the words.
func countLogged(words string) func() int {
	pipe, count := logging.NewPipeReader(), make(chan int)
	go func() {
		found := 0
		for lines := bufio.NewScanner(pipe); lines.Scan(); {
			found += strings.Count(lines.Text(), words)
		}
		count <- found
	}()
	return func() int {
		_ = pipe.Close()
		return <-count
	}
}

func TestANodeThatIsTooOldIsRefusedAndNamed(t *testing.T) {
	logged := countLogged("too old for this authority")
	testnet.Run(t, testnet.Config{}, func(t *testing.T, n *testnet.Net) {
		h, newcomer := n.Host(), n.Host()
		c, invitation := n.Enrol(h, authority.Terms{}), must(n.Authority.Invite(authority.Terms{}))
		named := func() bool { return must(n.Authority.Census()).Members[0].TooOld }
		metered, meter := authority.Metered(n.Authority)
		n.Serve(metered)
		refusedAsOld(n, h, oldCheckIn(c))
		rig.Equal(t, "the member is named", named(), true)

		time.Sleep(time.Minute)
		commits := must(meter.Commits())
		for range 5 {
			refusedAsOld(n, h, oldCheckIn(c))
			refusedAsOld(n, h, oldJoin(invitation))
			refusedAsOld(n, n.Host(), oldJoin(invitation))
			refusedAsOld(n, n.Host(), oldJoin(authority.WithOtherSecret(invitation)))
			refusedAsOld(n, n.Host(), oldCheckIn(c))
		}
		rig.Equal(t, "commits for retries and strangers", must(meter.Commits())-commits, 0)

		must(c.CheckIn(t.Context(), h, nil))
		rig.Equal(t, "it is named after its upgrade", named(), false)
		refusedAsOld(n, h, oldCheckIn(c))
		must(member.Join(t.Context(), newcomer, invitation)) // whose one use is left
	})
	rig.Equal(t, "lines in the log, for one member and one invitation", logged(), 2)
}

func TestANodeWithoutCataloguesIsServedAndNamed(t *testing.T) {
	testnet.Run(t, testnet.Config{}, func(t *testing.T, n *testnet.Net) {
		h := n.Host()
		c := n.Enrol(h, authority.Terms{})
		named := func() bool { return must(n.Authority.Census()).Members[0].NoCatalogues }
		rig.Equal(t, "it is named before it has checked in", named(), false)

		request, response := oldCheckIn(c), new(callpb.Response)
		request.Version, request.Head = "v1.0.0", []byte{} // as 46913b8 sends
		s := must(frame.Open(t.Context(), h, peer.AddrInfo{ID: n.AuthorityHost.ID()}, authority.ProtocolID))
		n.Must(frame.Call(t.Context(), s, request, response, 1<<20))
		rig.Equal(t, "it is served", response.Grant != nil, true)
		rig.Equal(t, "it is named", named(), true)

		must(c.CheckIn(t.Context(), h, nil))
		rig.Equal(t, "it is named after its upgrade", named(), false)
	})
}

func TestAMemberThatOmitsItsHeadBlocksNoAmendment(t *testing.T) {
	for name, p := range map[string]authority.Proposal{"a theft's end": {Stolen: true}, "a lock": {Lock: true}} {
		t.Run(name, func(t *testing.T) {
			testnet.Run(t, testnet.Config{}, func(t *testing.T, n *testnet.Net) {
				stewards, h := govern(t, n.Authority, false), n.Host()
				request := oldCheckIn(n.Enrol(h, authority.Terms{}))
				request.Version = "v1.0.0"
				refusedAsOld(n, h, request)
				safe := restored(n, n.Authority) // as the runbook has it after a theft
				n.Must(safe.Propose(p))
				must(safe.Apply(stewards.Sign(safe), false))
				rig.Equal(t, "amendments", len(safe.Charter().Amendments()), 2)
			})
		})
	}
}

func TestTodaysNodeSaysThatItIsTooOld(t *testing.T) {
	testnet.Run(t, testnet.Config{}, func(t *testing.T, n *testnet.Net) {
		answerWith(n.AuthorityHost, &callpb.Response{Refusal: callpb.Refusal_CANNOT_FOLLOW})
		_, err := member.Join(t.Context(), n.Host(), must(n.Authority.Invite(authority.Terms{})))
		wantError(t, err, nil, "this node is too old: upgrade")
	})
}
