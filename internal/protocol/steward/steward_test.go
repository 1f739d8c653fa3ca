package steward_test

import (
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipstone-net/skipstone/internal/base/paste"
	"github.com/skipstone-net/skipstone/internal/lab/rig"
	"github.com/skipstone-net/skipstone/internal/lab/testnet"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/steward"
)

func newKey() crypto.PrivKey {
	key, _, _ := crypto.GenerateEd25519Key(nil)
	return key
}

func newPeer() peer.ID { return rig.Must(peer.IDFromPrivateKey(newKey())) }

// A thief has the key of a locked network with one member, and writes its own requests.
type thief struct {
	*testnet.Stewards
	key     crypto.PrivKey
	charter *cert.Charter
	founder cert.Place
}

func newThief(stewards *testnet.Stewards) *thief {
	th := &thief{Stewards: stewards, key: newKey()}
	founding := rig.Must(cert.SignCharter(th.key, cert.DefaultParams()))
	th.founder = cert.Place{Peer: newPeer(), Key: cert.SlotKey(0), Vector: cert.Vector(strings.Repeat("0", cert.VectorSize))}
	first := rig.Must(founding.Draft(cert.Amendment{Council: &stewards.Council, Lock: true, Register: &cert.Register{Places: []cert.Place{th.founder}, Slots: 1}}))
	th.charter = rig.Must(founding.Amend(first.With(rig.Must(th.key.Sign(first.Message())))))
	return th
}

func (th *thief) seat(id peer.ID, slot uint64) *steward.Request {
	return &steward.Request{Charter: th.charter, Place: th.charter.PlaceAt(id, cert.SlotKey(slot))}
}

func (th *thief) amend(a cert.Amendment) *steward.Request {
	return &steward.Request{Charter: th.charter, Draft: rig.Must(th.charter.Draft(a))}
}

func (th *thief) revoke(id peer.ID) *steward.Request {
	return th.amend(cert.Amendment{Revoked: []peer.ID{id}})
}

func (th *thief) enact(r *steward.Request) {
	th.charter = rig.Must(th.charter.Amend(r.Draft.With(th.Forge(r, th.Quorum))))
}

func (th *thief) ask(i int, r *steward.Request) (words, signature string, err error) {
	return th.Ask(i, rig.Must(r.Encode(th.key)))
}

// The honest say yes to everything. They are alike, so it only matters how many get which request first.
func TestItTakesTheOverlapOfTwoQuorumsToForkOrSeatTwice(t *testing.T) {
	attacks := map[string]func(*thief) [2]*steward.Request{
		"a fork": func(th *thief) [2]*steward.Request {
			return [2]*steward.Request{th.revoke(newPeer()), th.revoke(newPeer())}
		},
		"one slot": func(th *thief) [2]*steward.Request {
			return [2]*steward.Request{th.seat(newPeer(), 1), th.seat(newPeer(), 1)}
		},
		"two places": func(th *thief) [2]*steward.Request {
			id := newPeer()
			return [2]*steward.Request{th.seat(id, 1), th.seat(id, 2)}
		},
	}
	for _, size := range [][2]int{{2, 3}, {3, 4}, {3, 5}, {4, 5}} {
		for name, attack := range attacks {
			overlap := 2*size[0] - size[1]
			for _, corrupt := range []int{overlap - 1, overlap} {
				won := false
				for split := corrupt; split <= size[1]; split++ {
					th := newThief(testnet.NewStewards(t, size[0], size[1]))
					rig.Equal(t, "the overlap", th.Overlap(), overlap)
					won = th.getsBoth(attack(th), corrupt, split) || won
				}
				rig.Equal(t, fmt.Sprintf("%s with %d corrupt, and a quorum of %d in %d", name, corrupt, size[0], size[1]), won, corrupt == overlap)
			}
		}
	}
}

// getsBoth reports whether members would take both requests with the signatures that they get.
func (th *thief) getsBoth(requests [2]*steward.Request, corrupt, split int) bool {
	signatures := [2]map[cert.StewardKey][]byte{{}, {}}
	for i, key := range th.Keys {
		for _, j := range map[bool][]int{true: {0, 1}, false: {1, 0}}[i < split] {
			if i < corrupt {
				signatures[j][key.Public()] = key.Sign(requests[j]).Bytes
			} else if _, text, err := th.ask(i, requests[j]); err == nil {
				signatures[j][key.Public()] = rig.Must(steward.ParseSignatures(text))[0].Bytes
			}
		}
	}
	for j, r := range requests {
		approval, _ := th.Gather(r.Message(), signatures[j])
		if r.Draft == nil && !th.charter.Approves(r.Place, approval) {
			return false
		} else if r.Draft != nil {
			if _, err := th.charter.Amend(r.Draft.With(approval)); err != nil {
				return false
			}
		}
	}
	return true
}

func TestWhatAStewardRefuses(t *testing.T) {
	th, member := newThief(testnet.NewStewards(t, 2, 3)), newPeer()
	expect := func(r *steward.Request, kind error, words string) {
		t.Helper()
		if _, _, err := th.ask(2, r); !errors.Is(err, kind) || err != nil && !strings.Contains(err.Error(), words) {
			t.Fatalf("got %v, want %v that says %q", err, kind, words)
		}
	}
	showing := func(r, approved *steward.Request, signers int) *steward.Request {
		r.Approved = map[cert.Place]cert.Approval{approved.Place: th.Forge(approved, signers)}
		return r
	}
	relock := func(slots uint64, places ...cert.Place) *steward.Request {
		return th.amend(cert.Amendment{Lock: true, Register: &cert.Register{Places: places, Slots: slots}})
	}
	chosen, unseen := th.seat(member, 1), th.seat(newPeer(), 2)
	chosen.Place.Vector = th.founder.Vector
	expect(chosen, steward.ErrRefused, "not the hash")
	expect(th.seat(th.founder.Peer, 1), steward.ErrRefused, "second place")
	expect(th.seat(th.founder.Peer, 0), steward.ErrRefused, "second place") // with another vector
	expect(th.seat(member, 0), steward.ErrRefused, "is taken")
	expect(showing(th.seat(member, 2), unseen, 2), steward.ErrRefused, "is taken")
	expect(showing(th.seat(member, 1), unseen, 1), steward.ErrDamaged, "no quorum")
	expect(th.seat(member, 32), steward.ErrRefused, "open join group")
	expect(th.seat(member, 1<<40), steward.ErrRefused, "open join group")
	expect(th.seat(member, 1), nil, "")
	expect(th.seat(member, 1), nil, "")

	expect(relock(2, th.founder, th.seat(member, 1).Place), steward.ErrRefused, "no quorum has approved")
	expect(relock(1000, th.founder), steward.ErrRefused, "1000 slots")
	old, next := th.seat(newPeer(), 3), showing(relock(3, unseen.Place), unseen, 2)
	expect(next, nil, "")
	expect(th.revoke(member), steward.ErrRefused, "another amendment 2")

	other := *th
	other.enact(th.revoke(member))
	th.enact(next)
	expect(th.seat(newPeer(), 0), nil, "") // whose approvals have ended
	expect(th.seat(newPeer(), 1), nil, "")
	expect(th.seat(member, 3), steward.ErrRefused, "second place")
	expect(old, steward.ErrStale, "has seen amendment 2")
	expect(other.seat(newPeer(), 3), steward.ErrRefused, "forked")
	expect(th.seat(newPeer(), 2), steward.ErrRefused, "is taken")
	th.enact(th.revoke(unseen.Place.Peer))
	expect(th.seat(unseen.Place.Peer, 2), steward.ErrRefused, "revoked")
	expect(th.seat(newPeer(), 2), nil, "")

	foreign := newThief(testnet.NewStewards(t, 1, 1))
	for _, text := range []string{rig.Must(foreign.seat(member, 1).Encode(foreign.key)), rig.Must(th.seat(newPeer(), 3).Encode(foreign.key))} {
		_, _, err := th.Ask(2, text)
		rig.Equal(t, "it is foreign", errors.Is(err, steward.ErrForeign), true)
	}
}

func TestAStewardIsToldAllAndOnlyInText(t *testing.T) {
	th, next, out, successor := newThief(testnet.NewStewards(t, 2, 3)), newKey(), newPeer(), testnet.NewStewards(t, 1, 1)
	successor.Stewards[0].Name = "\x1b[2J"
	id := rig.Must(peer.IDFromPrivateKey(next))
	r := th.amend(cert.Amendment{
		Council: &successor.Council, Revoked: []peer.ID{out}, Register: &cert.Register{Slots: 1},
		Rotation: &cert.Rotation{Authority: peer.AddrInfo{ID: id, Addrs: testnet.AuthorityAddrs}, Until: time.Unix(86400, 0), Stolen: true},
	})
	r.Who = map[peer.ID]steward.Who{out: {Label: "a\")\n  Stays a steward: \u202e", Org: "b"}}
	words, _, err := th.Ask(0, "> "+strings.ToUpper(rig.Must(r.Encode(next)))+"\r\n> Regards")
	rig.Check(t, err)
	rig.Contains(t, words, r.ID(), "stolen", id.String(), testnet.AuthorityAddrs[0].String(), "1970-01-02", "public", out.String(), "never signed",
		"Becomes a steward: "+successor.Keys[0].String(), "Is one no longer:  "+th.Keys[2].String(), "Loses slot 0000000000000000: "+th.founder.Peer.String())
	_, _, err = th.ask(0, th.seat(newPeer(), 1))
	rig.Equal(t, "the thief's requests are stale from now on", errors.Is(err, steward.ErrStale), true)
	rig.Equal(t, "a label does something", strings.ContainsAny(words, "\x1b\u202e") || strings.Contains(words, "\n  Stays"), false)
}

func FuzzTexts(f *testing.F) {
	const requests, signatures paste.Armour = "skiprequest1", "skipsignature1"
	th := newThief(testnet.NewStewards(f, 1, 1))
	for _, r := range []*steward.Request{th.seat(newPeer(), 1), th.revoke(newPeer())} {
		for raw := range requests.Find(rig.Must(r.Encode(th.key))) {
			f.Add(raw)
			f.Add(raw[:len(raw)/2])
		}
		for raw := range signatures.Find(th.Keys[0].Sign(r).Encode()) {
			f.Add(raw)
		}
	}
	f.Fuzz(func(t *testing.T, raw []byte) {
		if found, err := steward.ParseRequests(requests.Encode(raw)); err == nil && found[0].Summary() == "" {
			t.Fatal("a request says nothing")
		}
		if found, err := steward.ParseSignatures(signatures.Encode(raw)); err == nil {
			if _, missing := (cert.Council{Stewards: []cert.Steward{{Key: found[0].Steward}}}).Gather(found[0].Message,
				map[cert.StewardKey][]byte{found[0].Steward: found[0].Bytes}); missing != nil {
				t.Fatal("a bad signature is taken")
			}
		}
		if _, err := th.charter.OpenDraft(raw); err != nil {
			if later, _ := th.charter.Amend(raw); later != th.charter {
				t.Fatal("what is no draft is an amendment")
			}
		}
	})
}
