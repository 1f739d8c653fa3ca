package witness_test

import (
	"errors"
	"fmt"
	"math"
	"slices"
	"testing"

	"github.com/libp2p/go-libp2p/core/peer"
	"google.golang.org/protobuf/proto"

	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/core"
	"github.com/skipstone-net/skipstone/internal/protocol/records"
	"github.com/skipstone-net/skipstone/internal/protocol/roster"
	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
	"github.com/skipstone-net/skipstone/internal/protocol/witness"
)

const (
	k      = 6
	target = cert.Key("050+")
)

var errCut = errors.New("cut")

// A world is a ring of 100 members, of whom 48 to 53 own the target, and a client that reads.
type world struct {
	ring, listed, owners []*cert.Certificate
	ended                *cert.Certificate
	nonces               int
}

func newWorld() *world {
	w := new(world)
	for i := range 100 {
		w.ring = append(w.ring, &cert.Certificate{Key: cert.Key(fmt.Sprintf("%03d", i)), Peer: peer.ID(fmt.Sprint(i))})
	}
	w.listed, w.owners = w.ring, w.ring[48:54]
	return w
}

func signature(signer *cert.Certificate, message []byte) []byte {
	return append([]byte(signer.Peer), message...)
}

func (w *world) begin() *witness.Inquiry {
	q, _ := witness.Begin(witness.Reader{
		K:     k,
		Table: core.NewTable(cert.DefaultParams(), &cert.Certificate{Client: true}, w.ring[:18]),
		Quiet: func(peer.ID) bool { return false },
		Listed: func(key cert.Key, count int) []*cert.Certificate {
			return roster.Window(w.listed, func(m *cert.Certificate) cert.Key { return m.Key }, key, count)
		},
		Live:   func(c *cert.Certificate) bool { return c != w.ended },
		Verify: func(c *cert.Certificate, message, sig []byte) bool { return slices.Equal(sig, signature(c, message)) },
		Nonce: func() []byte {
			w.nonces++
			return []byte{byte(w.nonces)}
		},
	}, target, nil)
	return q
}

func answer(by *cert.Certificate, key cert.Key, request []byte, window []*cert.Certificate) *core.Answer {
	payload, _ := proto.Marshal(&pb.RecordsReply{Asked: records.Asked(key, request)})
	a := &core.Answer{Responder: by, Window: window, Payload: payload}
	a.Signature = signature(by, a.SignedBytes())
	return a
}

// show has a relay bring the answers of some members, who name only each other, and end.
func show(q *witness.Inquiry, w *witness.Witness, members []*cert.Certificate) {
	for _, m := range members {
		q.Take(w, answer(m, target, w.Request, members))
	}
	q.End(w, nil)
}

// untilOver has each relay do the same, and returns how many are asked.
func untilOver(q *witness.Inquiry, do func(*witness.Witness)) (asked int) {
	for waiting := q.Next(); !q.Over(); waiting = append(waiting[1:], q.Next()...) {
		do(waiting[0])
		asked++
	}
	return asked
}

// liarsNeeded returns how many relays it takes to hide so many honest owners. Other accomplices fill their seats.
func (w *world) liarsNeeded(honest int) int {
	q := w.begin()
	accomplices := core.Window(k, slices.Concat(w.ring[:48], w.ring[48+honest:]), target)
	return untilOver(q, func(relay *witness.Witness) { show(q, relay, accomplices) })
}

func TestLyingRelaysHideARecordFromFewReads(t *testing.T) {
	ways := []float64{1, 6, 15, 20, 15, 6, 1}
	for faulty, most := range map[float64]float64{0.3: 1e-7, 0.5: 1e-4} {
		atOnePlace := 0.0 // given that the first relays, which all places share, are faulty
		for honest, count := range ways {
			further := max(0, newWorld().liarsNeeded(honest)-witness.First)
			atOnePlace += count * math.Pow(1-faulty, float64(honest)) * math.Pow(faulty, float64(k-honest+further))
		}
		hidden := math.Pow(faulty, witness.First) * math.Pow(atOnePlace, float64(records.Places))
		t.Logf("with %v faulty, a share of %.2g", faulty, hidden)
		if hidden > most {
			t.Errorf("that is more than %v", most)
		}
	}
}

func TestOneRelayThatBringsAllOwnersIsEnough(t *testing.T) {
	w := newWorld()
	q := w.begin()
	first := q.Next()
	for _, m := range w.owners {
		if from, news := q.Take(first[1], answer(m, target, first[1].Request, w.owners)); from != m || !news {
			t.Errorf("the answer of %s is from %v, and news: %v", m.Key, from, news)
		}
	}
	if _, news := q.Take(first[0], answer(w.owners[0], target, first[0].Request, w.owners)); news {
		t.Error("an owner counts twice")
	}
	result, err := q.Result()
	if len(q.Next()) > 0 || !q.Over() || err != nil || !slices.Equal(result.Attested, w.owners) || len(result.Answers) != k {
		t.Errorf("%+v, %v", result, err)
	}
}

func TestAnAnswerWithoutProofIsNobodysWord(t *testing.T) {
	w := newWorld()
	w.ended = w.owners[1]
	q := w.begin()
	first, owner := q.Next(), w.owners[0]
	request := first[0].Request
	forged := answer(w.ring[0], target, request, nil)
	forged.Responder = owner
	for name, a := range map[string]*core.Answer{
		"bare":            {Payload: forged.Payload},
		"forged":          forged,
		"replayed":        answer(owner, target, nil, nil),
		"another relay's": answer(owner, target, first[1].Request, nil),
		"another key's":   answer(owner, "051+", request, nil),
		"ended":           answer(w.ended, target, request, nil),
		"a client's":      answer(&cert.Certificate{Key: owner.Key, Client: true}, target, request, nil),
	} {
		if from, news := q.Take(first[0], a); from != nil || !news {
			t.Errorf("%s: from %v, and passed on: %v", name, from, news)
		}
	}
}

func TestAccomplicesWhoAreNoOwnersAreNotAttested(t *testing.T) {
	w := newWorld()
	q := w.begin()
	untilOver(q, func(relay *witness.Witness) { show(q, relay, slices.Concat(w.ring[45:48], w.ring[54:57])) })
	if result, _ := q.Result(); len(result.Attested) > 0 {
		t.Errorf("attested: %v", result.Attested)
	}
}

func TestLiarsGainNothingByHurrying(t *testing.T) {
	w := newWorld()
	q := w.begin()
	first := q.Next()
	show(q, first[0], w.owners[:1]) // so that many are drawn
	for _, liar := range q.Next() {
		show(q, liar, w.owners[:5])
	}
	if q.Next(); q.Over() {
		t.Error("the second relay is not waited for")
	}
}

func TestARosterThatIsThinOrMissingSatisfiesNobody(t *testing.T) {
	for _, listed := range []func(*cert.Certificate) bool{
		func(*cert.Certificate) bool { return false },
		func(m *cert.Certificate) bool { return m.Key[2]%2 == 0 },
	} {
		w := newWorld()
		w.listed = slices.DeleteFunc(slices.Clone(w.ring), func(m *cert.Certificate) bool { return !listed(m) })
		q := w.begin()
		accomplices := []*cert.Certificate{w.ring[46], w.ring[48], w.ring[50], w.ring[52], w.ring[54], w.ring[56]}
		if asked := untilOver(q, func(relay *witness.Witness) { show(q, relay, accomplices) }); asked < 8 {
			t.Errorf("with %d listed, %d liars are believed", len(w.listed), asked)
		}
	}
}

func TestAnUnlistedOwnerThatAnotherNamesIsMissed(t *testing.T) {
	w := newWorld()
	w.listed = slices.Delete(slices.Clone(w.ring), 50, 51)
	q := w.begin()
	relay := q.Next()[0]
	for _, m := range core.Window(k, w.listed, target) {
		q.Take(relay, answer(m, target, relay.Request, w.owners))
	}
	if q.End(relay, nil); len(q.Next()) == 0 {
		t.Error("no further relay is asked")
	}
}

func TestAGuardGainsOneDrawForEachCircuitThatItCuts(t *testing.T) {
	q := newWorld().begin()
	waiting := q.Next()
	for range witness.MaxAsked {
		if len(waiting) > witness.First {
			t.Fatalf("%d relays are asked at once", len(waiting))
		}
		q.End(waiting[0], errCut)
		waiting = append(waiting[1:], q.Next()...)
	}
	if _, err := q.Result(); !q.Over() || !errors.Is(err, errCut) {
		t.Errorf("over: %v, with %v", q.Over(), err)
	}
}

func TestANetworkOfFewerThanKMembersNeedsOneRelay(t *testing.T) {
	members := newWorld().ring[:4]
	for _, m := range members {
		m.Vector = cert.Vector(slices.Repeat([]byte{'0'}, cert.VectorSize))
	}
	q, _ := witness.Begin(witness.Reader{
		K: k, Table: core.NewTable(cert.DefaultParams(), members[0], members),
		Quiet:  func(peer.ID) bool { return false },
		Listed: func(cert.Key, int) []*cert.Certificate { return members },
		Live:   func(*cert.Certificate) bool { return true },
		Verify: func(*cert.Certificate, []byte, []byte) bool { return true },
		Nonce:  func() []byte { return []byte{1} },
	}, target, nil)
	if asked := untilOver(q, func(relay *witness.Witness) { show(q, relay, members) }); asked != 1 {
		t.Errorf("%d relays are asked", asked)
	}
}

func TestPosersDoNotUseUpARelaysAnswers(t *testing.T) {
	w, courier := newWorld(), witness.Courier{K: k, Key: target}
	var brought []*cert.Certificate
	for _, m := range slices.Concat(w.ring[:48], w.ring[54:], w.owners) {
		if courier.Pass(&core.Answer{Responder: m}) {
			brought = append(brought, m)
		}
	}
	for _, a := range courier.Rest() {
		brought = append(brought, a.Responder)
	}
	if len(brought) > witness.MaxAnswers(k) || !slices.Equal(core.Window(k, brought, target), w.owners) {
		t.Errorf("%d answers, of which the nearest are %v", len(brought), core.Window(k, brought, target))
	}
}
