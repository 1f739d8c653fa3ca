package authority_test

import (
	"bytes"
	"context"
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipstone-net/skipstone/internal/authority"
	"github.com/skipstone-net/skipstone/internal/lab/light"
	"github.com/skipstone-net/skipstone/internal/lab/rig"
	"github.com/skipstone-net/skipstone/internal/lab/testnet"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/member"
	"github.com/skipstone-net/skipstone/internal/protocol/steward"
)

func stewarded() testnet.Config {
	return testnet.Config{Params: cert.Params{K: 3, Alphabet: 2}, Settings: authority.Settings{CertificateLifetime: time.Hour, Neighbourhood: 2}}
}

// lock starts some members, and locks the network by its second amendment.
func lock(n *testnet.Net, members, quorum, of int) *testnet.Stewards {
	n.Grow(members, 0, "")
	stewards := testnet.NewStewards(n.T, quorum, of)
	n.Must(n.Authority.Propose(authority.Proposal{Council: &stewards.Council}))
	stewards.Enact(n.Authority, authority.Proposal{Lock: true})
	awaitAmendment(n, 2)
	return stewards
}

func awaitAmendment(n *testnet.Net, number int) {
	n.T.Helper()
	n.Eventually(fmt.Sprint("all have amendment ", number), 2*time.Minute, func(context.Context) bool {
		return !slices.ContainsFunc(n.Members, func(m *light.Member) bool { return len(m.Node.Charter().Amendments()) != number })
	})
}

// apply returns how the applicant joins once it is approved.
func apply(n *testnet.Net, h host.Host, terms authority.Terms) func() (*member.Credential, error) {
	n.T.Helper()
	invitation := must(n.Authority.Invite(terms))
	join := func() (*member.Credential, error) { return member.Join(n.T.Context(), h, invitation) }
	for range 2 {
		_, err := join()
		wantError(n.T, err, member.ErrAwaiting, "skipsteward1")
	}
	return join
}

func admit(n *testnet.Net, stewards *testnet.Stewards, h host.Host, terms authority.Terms) *member.Credential {
	n.T.Helper()
	join := apply(n, h, terms)
	stewards.Approve(n.Authority)
	return must(join())
}

// getsIn runs a node with a certificate that the authority's key has signed, and reports whether any member takes it.
func getsIn(n *testnet.Net, h host.Host, p cert.Place, approval cert.Approval) bool {
	crt := n.Certify(h, cert.Certificate{Key: p.Key, Vector: p.Vector, Issued: time.Now(), Expires: time.Now().Add(time.Hour), Approval: approval})
	credential := n.Members[0].Node.Credential()
	credential.Certificate, credential.Contacts = crt, append(credential.Contacts, n.Members[0].Node.Self())
	intruder := n.Start(h, credential, light.Options{})
	defer n.Stop(intruder)
	time.Sleep(10 * time.Second)
	return slices.ContainsFunc(n.Members, func(m *light.Member) bool {
		return slices.ContainsFunc(m.Table().Neighbours(), func(c *cert.Certificate) bool { return c.Place() == p })
	})
}

func TestItTakesAQuorumToAdmitOrMove(t *testing.T) {
	testnet.Run(t, stewarded(), func(t *testing.T, n *testnet.Net) {
		stewards := lock(n, 5, 3, 4)
		charter, accomplice := n.Authority.Charter(), n.Members[4]
		n.Stop(accomplice)
		for i, h := range []host.Host{n.Host(), accomplice.Host} {
			r := &steward.Request{Charter: charter, Place: charter.PlaceAt(h.ID(), cert.SlotKey(uint64(8+i)))}
			other := &steward.Request{Charter: charter, Place: charter.PlaceAt(h.ID(), cert.SlotKey(15))}
			for what, approval := range map[string]cert.Approval{
				"none": nil, "too few": stewards.Forge(r, 2), "one thrice": bytes.Repeat(stewards.Forge(r, 1), 3), "another place's": stewards.Forge(other, 3),
			} {
				rig.Equal(t, "it gets in with "+what, getsIn(n, h, r.Place, approval), false)
			}
			rig.Equal(t, "it gets in with a quorum", getsIn(n, h, r.Place, stewards.Forge(r, 3)), true)
		}

		// Nor can fewer than a quorum write a register.
		r := &steward.Request{Charter: charter, Draft: must(charter.Draft(cert.Amendment{Lock: true, Register: new(cert.Register)}))}
		_, err := charter.Amend(r.Draft.With(stewards.Forge(r, 2)))
		wantError(t, err, cert.ErrForged)
		_, err = charter.Amend(r.Draft.With(must(n.Authority.Identity().Sign(r.Message()))))
		wantError(t, err, cert.ErrForged)
		must(charter.Amend(r.Draft.With(stewards.Forge(r, 3))))
	})
}

func TestAnApprovalCountsNowhereElse(t *testing.T) {
	testnet.Run(t, stewarded(), func(t *testing.T, n *testnet.Net) {
		stewards, h := lock(n, 2, 2, 3), n.Host()
		elsewhere := must(authority.Init(t.TempDir(), stewarded().Params, authority.Settings{Listen: testnet.AuthorityAddrs}))
		n.Must(elsewhere.Propose(authority.Proposal{Council: &stewards.Council, Lock: true}))
		place := n.Authority.Charter().PlaceAt(h.ID(), cert.SlotKey(2))
		approval := func(in *authority.Authority) cert.Approval {
			return stewards.Forge(&steward.Request{Charter: in.Charter(), Place: place}, 2)
		}
		rig.Equal(t, "it gets in with another network's", getsIn(n, h, place, approval(elsewhere)), false)
		earlier := approval(n.Authority)
		rig.Equal(t, "it gets in", getsIn(n, h, place, earlier), true)

		n.Must(elsewhere.Propose(authority.Proposal{Revoke: []peer.ID{n.Members[0].Host.ID()}}))
		theirs := must(steward.ParseSignatures(stewards.Sign(elsewhere)))
		for _, network := range []peer.ID{elsewhere.Network(), n.Authority.Network()} {
			theirs[0].Network, theirs[1].Network = network, network
			_, err := n.Authority.Apply(theirs[0].Encode()+" "+theirs[1].Encode(), false)
			wantError(t, err, steward.ErrForeign)
		}

		// New stewards end all that the old can sign.
		stewards.Enact(n.Authority, authority.Proposal{Council: &testnet.NewStewards(t, 1, 1).Council})
		awaitAmendment(n, 3)
		rig.Equal(t, "it gets in after a new register", getsIn(n, h, place, earlier), false)
		n.Settle()
	})
}

func TestTheLifeOfALockedNetwork(t *testing.T) {
	cfg := stewarded()
	cfg.Params.Epoch = time.Minute
	testnet.Run(t, cfg, func(t *testing.T, n *testnet.Net) {
		stewards, a := lock(n, 1, 2, 3), n.Authority

		// More wait than a steward allows for, and are signed for at once.
		var joins []func() (*member.Credential, error)
		for range 40 {
			joins = append(joins, apply(n, n.Host(), authority.Terms{Org: "crowd"}))
		}
		stewards.Approve(a)
		keys := map[cert.Key]bool{}
		for _, join := range joins {
			keys[must(join()).Certificate.Key] = true
		}
		rig.Equal(t, "their slots", len(keys), len(joins))
		must(a.RevokeAll(func(p authority.Profile) bool { return p.Org == "crowd" }))

		h := n.Host()
		rig.Equal(t, "a client", admit(n, stewards, h, authority.Terms{Client: true}).Certificate.Client, true)
		holder := n.Start(h, admit(n, stewards, h, authority.Terms{}), light.Options{})
		first := holder.Certificate()

		declined := n.Host()
		join := apply(n, declined, authority.Terms{})
		signatures := stewards.Sign(a)
		must(a.Decline(declined.ID().String()))
		_, err := a.Apply(signatures, false)
		wantError(t, err, steward.ErrStale)
		_, err = join()
		wantError(t, err, member.ErrInvitation, "used up")

		time.Sleep(2 * time.Hour)
		n.Settle()
		rig.Equal(t, "it has renewed in its place", holder.Certificate().Issued.After(first.Expires) && holder.Certificate().Place() == first.Place(), true)
		n.Must(holder.Node.Leave(t.Context()))
		n.Stop(holder)
		rig.Equal(t, "it comes back on the approval that it has", n.Enrol(h, authority.Terms{}).Certificate.Place(), first.Place())

		rig.Equal(t, "a revoked member's slot is given out while its approval lasts", keys[admit(n, stewards, n.Host(), authority.Terms{}).Certificate.Key], false)
		n.Must(a.Propose(authority.Proposal{Lock: true}))
		signatures = stewards.Sign(a)
		late := n.Host()
		join = apply(n, late, authority.Terms{})
		for _, i := range []int{1, 2} {
			_, signature, err := stewards.Ask(i, must(a.Pending())[0].Text)
			n.Must(err)
			must(a.Apply(signature, false))
		}
		must(join())
		_, err = a.Apply(signatures, false)
		wantError(t, err, authority.ErrShutsOut, late.ID().String())
		must(a.Apply(signatures, true))
		admit(n, stewards, late, authority.Terms{})
		rig.Equal(t, "it is given out after the next register", keys[admit(n, stewards, n.Host(), authority.Terms{}).Certificate.Key], true)
	})
}

func TestTheAuthorityCannotUndoTheStewardsRevocation(t *testing.T) {
	testnet.Run(t, stewarded(), func(t *testing.T, n *testnet.Net) {
		stewards, out := lock(n, 4, 2, 3), n.Members[3]
		n.Stop(out)
		place, before := out.Certificate().Place(), restored(n, n.Authority)
		rig.Equal(t, "it gets in", getsIn(n, out.Host, place, nil), true)

		// The amendment comes from elsewhere, and the authority that serves never lists the peer.
		stewards.Enact(before, authority.Proposal{Revoke: []peer.ID{out.Host.ID()}})
		n.Isolate(n.AuthorityHost.ID())
		tell(n, before.Charter(), n.Members[0])
		awaitAmendment(n, 3)
		rig.Equal(t, "it gets in", getsIn(n, out.Host, place, nil), false)
	})
}
