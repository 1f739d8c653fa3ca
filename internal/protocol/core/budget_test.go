package core_test

import (
	"encoding/binary"
	"errors"
	"hash/crc32"
	"testing"
	"time"

	"github.com/skipstone-net/skipstone/internal/lab/sim"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/core"
)

var large = make([]byte, core.MaxPayload)

// signed signs as the simulator does, for an origin that ignores its own limits.
func signed(r core.Request) *core.Request {
	table := crc32.MakeTable(crc32.Castagnoli)
	r.Signature = binary.BigEndian.AppendUint32(nil, crc32.Update(crc32.Checksum([]byte(r.Origin.Peer), table), table, r.SignedBytes()))
	return &r
}

// wireSize is about what a request or an answer takes on a link.
func wireSize(msg core.Message) int {
	switch m := msg.(type) {
	case *core.Forward:
		return 100 + len(m.Target) + len(m.End) + len(m.Payload)
	case *core.Answer:
		return 150 + len(m.Payload)
	}
	return 0
}

func TestWhatOneClientCostsEveryMember(t *testing.T) {
	for name, c := range map[string]struct {
		kind             core.Kind
		payload          []byte
		entries          int
		mean, busiestMax float64 // Mbit/s received in the first minute
	}{
		"surveys with payloads": {core.Survey, large, 1, 0, 0},
		"surveys":               {core.Survey, nil, 1, 0.25, 0.5},
		"large multicasts":      {core.Multicast, large, 1, 0.25, 0.5},
		"small multicasts":      {core.Multicast, large[:590], 1, 0.25, 0.5},
		// The client itself sends several times this, and half of it is its first burst.
		"multicasts to every member": {core.Multicast, large[:8000], 200, 1.1, 1.2},
	} {
		t.Run(name, func(t *testing.T) {
			n := sim.Scenario{Config: sim.Config{Params: cert.DefaultParams(), Seed: 1}, Nodes: 200, Settled: true}.Build()
			entries, client, all := n.Members[:c.entries], newClient(n), core.Prefix("")
			n.Crash(client)
			received := map[*sim.Member]float64{}
			n.OnSend = func(from, to *sim.Member, msg core.Message) {
				if from != client && to != client {
					received[to] += float64(wireSize(msg)) * 8 / 60e6
				}
			}
			for id := range uint64(300) {
				for attempt := range 3 {
					r := signed(core.Request{
						Origin: client.Certificate, ID: id, Attempt: attempt, Kind: c.kind,
						Target: all.Lo, End: all.Hi, Payload: c.payload, Expires: n.Now().Add(30 * time.Second),
					})
					for _, m := range entries {
						n.Inject(client, m, &core.Forward{Request: r, Level: core.Entry, Hops: 1})
					}
				}
				n.Run(200 * time.Millisecond)
			}
			n.Run(time.Second)
			var mean, busiest float64
			for _, rate := range received {
				mean, busiest = mean+rate/200, max(busiest, rate)
			}
			t.Logf("a member receives %.2f Mbit/s, and the busiest %.2f", mean, busiest)
			if mean > c.mean || busiest > c.busiestMax || c.mean > 0 && mean == 0 {
				t.Fail()
			}
		})
	}
}

func TestCopiesAtRisingLevelsCostLittle(t *testing.T) {
	n := sim.Scenario{Config: sim.Config{Params: cert.DefaultParams(), Seed: 1}, Nodes: 200, Settled: true}.Build()
	flooder, all, rate := n.Members[0], core.Prefix(""), 0.0
	n.OnSend = func(from, _ *sim.Member, msg core.Message) {
		if from != flooder {
			rate += float64(wireSize(msg)) * 8 / 60e6 / 200
		}
	}
	for id := range uint64(60) {
		r := core.Request{Origin: flooder.Certificate, ID: id, Kind: core.Multicast, Target: all.Lo, End: all.Hi, Expires: n.Now().Add(30 * time.Second)}
		first := signed(r)
		r.Payload = large[:8000]
		second := signed(r)
		for _, m := range n.Members[1:] {
			if id%2 == 0 { // an empty one pays for the ID
				n.Inject(flooder, m, &core.Forward{Request: first, Hops: 1})
			}
			for level := range 1 + m.Vector.Shared(flooder.Vector) {
				n.Inject(flooder, m, &core.Forward{Request: second, Level: level, Hops: 1})
			}
		}
		n.Run(time.Second)
	}
	if t.Logf("a member receives %.2f Mbit/s", rate); rate == 0 || rate > 0.25 {
		t.Fail()
	}
}

// What Start allows must pass a relay, even if another has hoarded it for its
// lifetime, and then altered it and replayed it at every level.
func TestRelaysAllowAllThatStartAllows(t *testing.T) {
	for name, c := range map[string]struct {
		request     core.Request
		least, most int // at once
	}{
		"large multicasts": {core.Request{Kind: core.Multicast, Payload: large}, 1, 1},
		"small multicasts": {core.Request{Kind: core.Multicast, Payload: large[:512]}, core.MaxRanged, core.MaxRanged},
		"surveys":          {core.Request{Kind: core.Survey}, core.MaxRanged, core.MaxRanged},
		"large messages":   {core.Request{Kind: core.Unicast, Payload: large}, 250, 256},
		"queries":          {core.Request{Kind: core.Query, Payload: large[:4000]}, 3900, 4096},
	} {
		t.Run(name, func(t *testing.T) {
			origin, relay := newSolo(), newSolo()
			honest, hoarder := relay.peer(), relay.peer()
			c.request.Target, c.request.End = relay.self.Key, core.Prefix("2").Hi
			var hoard []*core.Request
			for second := range 90 {
				started := 0
				for ; started <= c.most; started++ {
					id, err := origin.Start(origin.now, c.request)
					if errors.Is(err, core.ErrLimit) {
						break
					}
					origin.Cancel(id)
					r := relay.request(honest, c.request.Kind, c.request.Payload)
					r.End, r.Service = c.request.End, ""
					hoard = append(hoard, r)
				}
				if started > c.most || second == 0 && started < c.least {
					t.Fatalf("%d started at once", started)
				}
				if origin.Drain(); second >= 29 {
					for _, r := range hoard {
						altered := *r
						altered.Payload, altered.Signature = large, nil
						relay.serve(relay.peer(), &altered, nil)
						for level := range 3 {
							if _, err := relay.receive(hoarder, &core.Forward{Request: r, Level: level, Hops: 1}); err != nil {
								t.Fatalf("after %d s: %v", second, err)
							}
						}
					}
					hoard = nil
				}
				origin.now, relay.now = origin.now.Add(time.Second), relay.now.Add(time.Second)
			}
		})
	}
}

func TestAFloodSpendsOnlyItsOriginsBudget(t *testing.T) {
	for name, c := range map[string]struct {
		kind           core.Kind
		payload, reply []byte
		most           int
	}{
		"large queries":  {core.Query, large, nil, 430},
		"large messages": {core.Unicast, large, nil, 430},
		"large answers":  {core.Query, nil, large, 430},
		"surveys":        {core.Survey, nil, nil, 2 * core.MaxRanged},
	} {
		s, answered := newSolo(), 0
		flooder, honest := s.peer(), s.peer()
		for range 1000 {
			_, sends := s.serve(flooder, s.request(flooder, c.kind, c.payload), c.reply)
			answered += sends
		}
		if answered > c.most || answered < c.most/2 {
			t.Errorf("%s: %d were answered", name, answered)
		}
		if _, sends := s.serve(flooder, s.request(honest, c.kind, c.payload), c.reply); sends != 1 {
			t.Errorf("%s: another origin was not answered", name)
		}
		s.now = s.now.Add(time.Second)
		if _, sends := s.serve(flooder, s.request(flooder, c.kind, c.payload), c.reply); sends != 1 {
			t.Errorf("%s: the budget does not recover", name)
		}
	}
}

func TestIdlenessDoesNotForgiveADebt(t *testing.T) {
	s := newSolo()
	flooder := s.peer()
	for _, want := range []int{200, core.MaxRanged} {
		delivered := 0
		for range 300 {
			d, _ := s.serve(flooder, s.request(flooder, core.Multicast, nil), nil)
			delivered += d
		}
		if delivered != want {
			t.Errorf("%d were delivered, want %d", delivered, want)
		}
		s.now = s.now.Add(time.Minute)
		s.Tick(s.now)
	}
}

func TestAnnouncementsAreRateLimited(t *testing.T) {
	s, taken := newSolo(), 0
	flooder := s.peer()
	for i := range 1000 {
		r := s.request(flooder, core.Announce, large[:i%2])
		r.Target = flooder.Key
		if _, err := s.receive(flooder, &core.Forward{Request: r, Level: core.Entry, Hops: 1}); err == nil {
			if taken++; len(r.Payload) > 0 {
				t.Fatal("an announcement has carried a payload")
			}
		}
	}
	if taken != 50 {
		t.Errorf("%d were taken", taken)
	}
}

func TestOneIDBuysOneRequest(t *testing.T) {
	s := newSolo()
	origin := s.peer()
	for name, change := range map[string]func(*core.Request){
		"payload": func(r *core.Request) { r.Payload = large },
		"target":  func(r *core.Request) { r.Target = "other" },
		"kind":    func(r *core.Request) { r.Kind = core.Survey },
		"expiry":  func(r *core.Request) { r.Expires = r.Expires.Add(time.Second) },
	} {
		cheap := s.request(origin, core.Query, nil)
		s.serve(origin, cheap, nil)
		for attempt, level := range []int{1, 0} { // at a higher level, and as the next attempt
			dear := *cheap
			dear.Attempt = attempt
			change(&dear)
			if _, err := s.receive(origin, &core.Forward{Request: &dear, Level: level, Hops: 1}); !errors.Is(err, core.ErrProtocol) {
				t.Errorf("another %s at attempt %d: %v", name, attempt, err)
			}
		}
	}
}

func TestRelayedAnswersAreBoundedAndCostTheOriginNoRequests(t *testing.T) {
	s := newSolo()
	origin, liar := s.peer(), s.peer()
	relay := func(kind core.Kind, payload []byte, responders ...*cert.Certificate) (relayed int) {
		r := s.request(origin, kind, nil)
		if _, sends := s.serve(origin, r, nil); sends != 1 {
			t.Fatal("the origin's request was not answered")
		}
		for _, m := range responders {
			out, _ := s.receive(m, &core.Answer{Responder: m, Origin: origin.Peer, ID: r.ID, Payload: payload, Signature: genuine})
			relayed += len(out.Sends)
		}
		return relayed
	}
	var crowd []*cert.Certificate
	for range 200 {
		crowd = append(crowd, s.peer())
	}
	repeat := func(times int, kind core.Kind, payload []byte, responders ...*cert.Certificate) (relayed int) {
		for range times {
			relayed += relay(kind, payload, responders...)
		}
		return relayed
	}

	if got := relay(core.Survey, large[:1], liar); got > 0 {
		t.Error("the answer to a survey has carried a payload")
	}
	if got := repeat(1000, core.Query, large, liar); got > 60 {
		t.Errorf("%d large answers of one liar were relayed", got)
	}
	if got := relay(core.Query, large, crowd[:20]...); got < 16 {
		t.Errorf("one liar has left room for %d of 20 others", got)
	}
	if got := repeat(100, core.Survey, nil, crowd...); got < core.MaxSurveyed || got > 2*core.MaxSurveyed {
		t.Errorf("%d answers to surveys were relayed", got)
	}
	if got := repeat(100, core.Query, large, crowd[:20]...); got > 0 {
		t.Errorf("%d large answers were relayed beyond the budget", got)
	}
	if got := relay(core.Query, large[:100], crowd[:20]...); got != 20 {
		t.Errorf("%d of 20 small answers were relayed", got)
	}
	if _, sends := s.serve(origin, s.request(origin, core.Query, nil), large); sends != 1 {
		t.Error("others' answers have used up our own")
	}
}

func TestSurveysBeyondWhatIsRelayedStillFindEveryone(t *testing.T) {
	n := sim.Scenario{Config: sim.Config{Params: cert.DefaultParams(), Seed: 1}, Nodes: 600, Settled: true}.Build()
	all, complete := core.Prefix(""), 0
	n.OnResult = func(_ *sim.Member, r core.Result) {
		if len(r.Answers) == 600 {
			complete++
		}
	}
	for range 40 {
		if _, err := n.Start(n.Members[0], core.Request{Kind: core.Survey, Target: all.Lo, End: all.Hi}); err != nil {
			t.Fatal(err)
		}
	}
	if n.Run(10 * time.Second); complete != 40 {
		t.Errorf("%d of 40 surveys heard everyone", complete)
	}
}

func TestForgedRequestsBuyFewSignatureChecks(t *testing.T) {
	s := newSolo()
	forger, honest := s.peer(), s.peer()
	for range 1000 {
		r := s.request(honest, core.Query, nil)
		r.Signature = nil
		s.serve(forger, r, nil)
	}
	if s.verified > 100 {
		t.Errorf("%d signatures were checked", s.verified)
	}
	if _, sends := s.serve(honest, s.request(honest, core.Query, nil), nil); sends != 1 {
		t.Error("the member whose name was forged is not answered")
	}
}

func TestForgedAnswersBuyFewSignatureChecks(t *testing.T) {
	s := newSolo()
	forger, origin, owner := s.peer(), s.peer(), s.peer()
	r := s.request(origin, core.Query, nil)
	s.serve(origin, r, nil)
	s.verified = 0
	for range 1000 {
		_, _ = s.receive(forger, &core.Answer{Responder: owner, Origin: origin.Peer, ID: r.ID})
	}
	if s.verified > 100 {
		t.Errorf("%d signatures were checked", s.verified)
	}
	if out, err := s.receive(owner, &core.Answer{Responder: owner, Origin: origin.Peer, ID: r.ID, Signature: genuine}); len(out.Sends) != 1 {
		t.Errorf("the true answer was not relayed: %v", err)
	}
}
