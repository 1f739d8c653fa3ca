package trust_test

import (
	"errors"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"
	ma "github.com/multiformats/go-multiaddr"

	"github.com/skipstone-net/skipstone/internal/lab/rig"
	"github.com/skipstone-net/skipstone/internal/lab/testnet"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/roster"
	"github.com/skipstone-net/skipstone/internal/protocol/steward"
	"github.com/skipstone-net/skipstone/internal/protocol/trust"
	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

var noon = time.Date(2026, 1, 1, 12, 0, 0, 0, time.UTC)

func newKey() crypto.PrivKey {
	key, _, _ := crypto.GenerateEd25519Key(nil)
	return key
}

// A network is an authority's key, and its charter under one steward.
type network struct {
	key      crypto.PrivKey
	charter  *cert.Charter
	stewards *testnet.Stewards
}

func found(t *testing.T) network {
	n := network{key: newKey(), stewards: testnet.NewStewards(t, 1, 1)}
	founding := rig.Must(cert.SignCharter(n.key, cert.DefaultParams()))
	first := rig.Must(founding.Draft(cert.Amendment{Council: &n.stewards.Council}))
	n.charter = rig.Must(founding.Amend(first.With(rig.Must(n.key.Sign(first.Message())))))
	return n
}

func (n network) amended(a cert.Amendment) *cert.Charter {
	draft := rig.Must(n.charter.Draft(a))
	return rig.Must(n.charter.Amend(draft.With(n.stewards.Forge(&steward.Request{Charter: n.charter, Draft: draft}, 1))))
}

func authorityAt(key crypto.PrivKey) peer.AddrInfo {
	return peer.AddrInfo{ID: rig.Must(peer.IDFromPrivateKey(key)), Addrs: []ma.Multiaddr{ma.StringCast("/ip4/127.0.0.1/tcp/1")}}
}

// rotated keeps the given places if the key was stolen.
func (n network) rotated(stolen bool, kept ...cert.Place) *cert.Charter {
	a := cert.Amendment{Rotation: &cert.Rotation{Authority: authorityAt(newKey()), Until: noon.Add(time.Hour), Stolen: stolen, Private: true}}
	if stolen {
		a.Register = &cert.Register{Places: kept}
	}
	return n.amended(a)
}

// certify issues a certificate at noon, for an hour.
func (n network) certify(slot uint64) *cert.Certificate {
	c := cert.Certificate{PublicKey: newKey().GetPublic(), Key: cert.SlotKey(slot), Issued: noon, Expires: noon.Add(time.Hour)}
	c.Vector = n.charter.PlaceAt("", c.Key).Vector
	return rig.Must(cert.SignCertificate(n.key, c))
}

func ending(c *cert.Certificate, at time.Time, revoked bool) *pb.Ending {
	return &pb.Ending{Peer: []byte(c.Peer), At: at.UnixMilli(), Revoked: revoked}
}

func (n network) pages(endings ...*pb.Ending) []*pb.Signed {
	contents := roster.Contents{Endings: map[peer.ID]*pb.Ending{}}
	for _, e := range endings {
		contents.Endings[peer.ID(e.Peer)] = e
	}
	return rig.Must(roster.Sign(n.key, 1, contents)).Pages()
}

func (n network) policy(number uint64, private bool) []byte {
	return rig.Must(cert.SignPolicy(n.key, number, private)).Bytes()
}

func TestCheckGivesTheGravestStatus(t *testing.T) {
	n := found(t)
	live, left, back, revoked, expelled, void := n.certify(0), n.certify(1), n.certify(2), n.certify(3), n.certify(4), n.certify(5)
	register := &cert.Register{Places: []cert.Place{live.Place(), left.Place(), back.Place()}}
	before := trust.New(n.charter)
	after := rig.Must(trust.Merge(before, trust.News{
		Charter: n.amended(cert.Amendment{Lock: true, Register: register, Revoked: []peer.ID{expelled.Peer}}),
		Pages:   n.pages(ending(left, noon, false), ending(back, noon.Add(-time.Second), false), ending(revoked, noon, true)),
	}))
	for _, c := range []struct {
		who         string
		certificate *cert.Certificate
		now, later  trust.Status
	}{
		{"a member", live, trust.Live, trust.Expired},
		{"one that has left", left, trust.Left, trust.Left},
		{"one that has come back", back, trust.Live, trust.Expired},
		{"one that the authority has revoked", revoked, trust.Revoked, trust.Revoked},
		{"one that the stewards have revoked", expelled, trust.Revoked, trust.Revoked},
		{"one outside the register", void, trust.Void, trust.Void},
	} {
		rig.Equal(t, c.who, after.Check(c.certificate, noon).Status, c.now)
		rig.Equal(t, c.who+", an hour on", after.Check(c.certificate, noon.Add(time.Hour)).Status, c.later)
		rig.Equal(t, c.who+", in the state from before", before.Check(c.certificate, noon).Status, trust.Live)
	}
}

func TestOnlyGoodNewsMakesAnotherState(t *testing.T) {
	n, other := found(t), found(t)
	known := trust.News{Charter: n.charter, Policy: n.policy(2, true), Pages: n.pages()}
	state := rig.Must(trust.Merge(trust.New(n.charter), known))
	for what, c := range map[string]struct {
		news trust.News
		want error
	}{
		"nothing":                   {trust.News{}, nil},
		"the same again":            {known, nil},
		"an older policy":           {trust.News{Policy: n.policy(1, false)}, nil},
		"another network's policy":  {trust.News{Policy: other.policy(3, false)}, cert.ErrForeign},
		"another network's charter": {trust.News{Charter: other.rotated(false)}, cert.ErrForeign},
		"another network's pages":   {trust.News{Pages: rig.Must(roster.Sign(other.key, 2, roster.Contents{})).Pages()}, cert.ErrForged},
		"another network's endings": {trust.News{Earlier: other.pages(ending(n.certify(0), noon, true))}, nil},
	} {
		next, err := trust.Merge(state, c.news)
		if next != state || !errors.Is(err, c.want) {
			t.Errorf("%s: the state has changed: %v, and the error is %v", what, next != state, err)
		}
	}
}

func TestOnlyATheftVoidsWhatTheLastKeyHasSigned(t *testing.T) {
	n := found(t)
	victim := n.certify(0)
	signed := trust.News{Policy: n.policy(9, false), Pages: n.pages(ending(victim, noon, true))}
	state := rig.Must(trust.Merge(trust.New(n.charter), signed))

	planned := rig.Must(trust.Merge(state, trust.News{Charter: n.rotated(false)}))
	rig.Equal(t, "after a planned rotation", planned.Check(victim, noon).Status, trust.Revoked)
	rig.Equal(t, "it is private", planned.Policy().Private(), false)

	signed.Charter = n.rotated(true, victim.Place()) // the thief's word comes again with the amendment
	robbed, err := trust.Merge(state, signed)
	rig.Equal(t, "the thief's policy is refused", errors.Is(err, cert.ErrForeign), true)
	rig.Equal(t, "after a theft", robbed.Check(victim, noon).Status, trust.Live)
	rig.Equal(t, "it is private, as the stewards say", robbed.Policy().Private(), true)
}

// The key of a planned rotation may leak later, and a newcomer has no pages to go by at first.
func TestARetiredKeyRevokesNobodyForGood(t *testing.T) {
	n, next := found(t), network{key: newKey()}
	victim := n.certify(0)
	rotation := &cert.Rotation{Authority: authorityAt(next.key), Until: noon.Add(time.Hour)}
	retired := trust.News{Pages: n.pages(ending(victim, noon, true))}
	state := rig.Must(trust.Merge(trust.New(n.amended(cert.Amendment{Rotation: rotation})), retired))
	rig.Equal(t, "while the next authority is silent", state.Check(victim, noon).Status, trust.Revoked)

	state = rig.Must(trust.Merge(state, trust.News{Pages: next.pages()}))
	state, _ = trust.Merge(state, retired)
	rig.Equal(t, "once it has spoken", state.Check(victim, noon).Status, trust.Live)
}

func TestAForkIsKeptAndNotFollowed(t *testing.T) {
	n := found(t)
	ours, theirs := n.rotated(false), n.rotated(false)
	state, err := trust.Merge(trust.New(ours), trust.News{Charter: theirs})
	if state.Charter() != ours || state.Fork() == nil || trust.ForkIn(err) != state.Fork() {
		t.Errorf("the fork is %v, and the error %v", state.Fork(), err)
	}
}
