package core_test

import (
	"errors"
	"slices"
	"testing"
	"time"

	"github.com/skipstone-net/skipstone/internal/lab/adversary"
	"github.com/skipstone-net/skipstone/internal/lab/sim"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/core"
)

// A stage is a settled network, and one query across it as it runs unmolested.
type stage struct {
	*sim.Network
	origin   *sim.Member
	query    core.Request
	owners   []*sim.Member
	firstHop []*sim.Member
	// first is what the origin sends to firstHop.
	first *core.Forward
}

func newStage(t *testing.T, attack adversary.Attack, detours bool) *stage {
	t.Helper()
	s := setStage(sim.Config{Attack: attack, NoDetours: !detours})
	s.OnSend = func(from, to *sim.Member, msg core.Message) {
		if f, ok := msg.(*core.Forward); ok && from == s.origin {
			s.first, s.firstHop = f, append(s.firstHop, to)
		}
	}
	try(t, s.Network, s.origin, s.query)
	s.OnSend = nil
	if s.first.Level < 2 || slices.ContainsFunc(s.firstHop, func(m *sim.Member) bool { return slices.Contains(s.owners, m) }) {
		t.Fatal("the query is too short for these tests")
	}
	return s
}

// setStage leaves out the query's run.
func setStage(cfg sim.Config) *stage {
	cfg.Params, cfg.Seed = cert.Params{K: 4, Alphabet: 2}, 1
	s := &stage{Network: sim.Scenario{Config: cfg, Nodes: 1024, Settled: true}.Build()}
	s.origin = s.Members[0]
	s.query = core.Request{Kind: core.Query, Target: "\x80\x01", Service: "test"}
	for _, owner := range s.Graph().Owners(s.query.Target) {
		s.owners = append(s.owners, s.member(owner))
	}
	return s
}

func (s *stage) corrupt(members ...*sim.Member) {
	for _, m := range members {
		s.Corrupt(m)
	}
}

// heard returns the correct owners whose answers the origin has.
func (s *stage) heard(o outcome) (n int) {
	for _, m := range s.owners {
		if !m.Faulty() && slices.ContainsFunc(o.result.Answers, func(a *core.Answer) bool { return a.Responder == m.Certificate }) {
			n++
		}
	}
	return n
}

func TestOneCorrectMemberInAWindowIsEnough(t *testing.T) {
	for _, attack := range []adversary.Attack{adversary.Drop, adversary.Collude, adversary.Lie} {
		s := newStage(t, attack, false)
		s.corrupt(s.firstHop[1:]...)
		s.corrupt(s.owners[1:]...)
		if o := try(t, s.Network, s.origin, s.query); s.heard(o) != 1 {
			t.Errorf("%s: the correct owner was not heard", attack)
		}
	}
}

func TestDetoursGetRoundAFaultyWindow(t *testing.T) {
	for _, attack := range []adversary.Attack{adversary.Drop, adversary.Collude, adversary.Lie} {
		for detours, want := range map[bool]int{false: 0, true: 4} {
			s := newStage(t, attack, detours)
			s.corrupt(s.firstHop...)
			if got := s.heard(try(t, s.Network, s.origin, s.query)); got != want {
				t.Errorf("%s, detours %v: heard %d owners, want %d", attack, detours, got, want)
			}
		}
	}
}

func TestASilentOwnerCostsRoundTripsAndNoTimeOut(t *testing.T) {
	s := newStage(t, adversary.Stall, true)
	s.corrupt(s.owners[0])
	o := try(t, s.Network, s.origin, s.query)
	same(t, "owners", o.result.Members, s.Graph().Owners(s.query.Target))
	if s.heard(o) != 3 || o.result.Ending != core.Partial || o.took > 2*time.Second {
		t.Errorf("heard %d, ended %v after %v", s.heard(o), o.result.Ending, o.took)
	}
}

func TestSwallowedAnswersComeAgainDirectly(t *testing.T) {
	s := newStage(t, adversary.Drop, true)
	s.Lose = func(_, to *sim.Member, msg core.Message) bool {
		_, answer := msg.(*core.Answer)
		return answer && to != s.origin
	}
	if got := s.heard(try(t, s.Network, s.origin, s.query)); got != 4 {
		t.Errorf("heard %d owners", got)
	}
}

// receive hands a message straight to a core, and returns what it sends on.
func (s *stage) receive(at, from *sim.Member, msg core.Message) (sends int, err error) {
	err = s.Core(at).Receive(s.Now(), from.Certificate, msg)
	return len(s.Core(at).Drain().Sends), err
}

// fresh returns the origin's first message of a new query, which nobody has seen.
func (s *stage) fresh(t *testing.T) core.Forward {
	if _, err := s.Core(s.origin).Start(s.Now(), s.query); err != nil {
		t.Fatal(err)
	}
	return *s.Core(s.origin).Drain().Sends[0].Message.(*core.Forward)
}

func TestAFalseCopyDoesNotSilenceTheTrueOne(t *testing.T) {
	s := newStage(t, adversary.Lie, false)
	relay := s.firstHop[0]

	f := s.fresh(t)
	altered := *f.Request
	altered.Payload = []byte("altered")
	if _, err := s.receive(relay, s.firstHop[1], &core.Forward{Request: &altered, Level: f.Level, Hops: 1}); !errors.Is(err, core.ErrSignature) {
		t.Errorf("an altered body: %v", err)
	}
	want, _ := s.receive(relay, s.origin, &f)
	if again, err := s.receive(relay, s.firstHop[1], &f); want == 0 || again != 0 || err != nil {
		t.Errorf("%d sends for the true copy, then %d and %v for its duplicate", want, again, err)
	}

	// An owner that is also in a higher window skips nobody for having heard at level 0 first.
	owner := s.owners[0]
	from := s.Members[slices.IndexFunc(s.Members, func(m *sim.Member) bool { return m != owner && m.Vector.Shared(owner.Vector) >= 3 })]
	f = s.fresh(t)
	want, _ = s.receive(owner, from, &core.Forward{Request: f.Request, Level: 3, Hops: 1})
	f = s.fresh(t)
	early, err := s.receive(owner, from, &core.Forward{Request: f.Request, Level: 0, Hops: 1})
	if late, _ := s.receive(owner, from, &core.Forward{Request: f.Request, Level: 3, Hops: 1}); err != nil || early != 0 || late != want || want == 0 {
		t.Errorf("%d sends at the false level (%v) and %d at the true one, want 0 and %d", early, err, late, want)
	}
}

func TestWhatContradictsTheProtocolIsDropped(t *testing.T) {
	s := newStage(t, adversary.Lie, false)
	relay, f := s.firstHop[0], s.fresh(t)
	offRing := s.Members[slices.IndexFunc(s.Members, func(m *sim.Member) bool { return m.Vector.Shared(relay.Vector) == 0 })]
	outside := s.Members[slices.IndexFunc(s.Members, func(m *sim.Member) bool {
		return m != s.origin && m.Vector.Shared(relay.Vector) >= f.Level && !slices.Contains(s.firstHop, m)
	})]
	at := func(level int) *core.Forward { return &core.Forward{Request: f.Request, Level: level, Hops: 1} }
	for name, c := range map[string]struct {
		at, from *sim.Member
		msg      core.Message
		want     error
	}{
		"a receiver outside the window": {outside, s.origin, &f, core.ErrProtocol},
		"a sender off the ring":         {relay, offRing, &f, core.ErrProtocol},
		"an entry by another":           {relay, outside, at(core.Entry), core.ErrProtocol},
		"a negative level":              {relay, s.origin, at(-1), core.ErrProtocol},
		"an answer to nothing":          {relay, outside, &core.Answer{Responder: outside.Certificate, Origin: s.origin.Peer, ID: 1}, core.ErrProtocol},
		"a forged answer":               {s.origin, relay, &core.Answer{Responder: s.owners[0].Certificate, Origin: s.origin.Peer, ID: f.ID}, core.ErrSignature},
	} {
		if sends, err := s.receive(c.at, c.from, c.msg); sends > 0 || !errors.Is(err, c.want) {
			t.Errorf("%s: %d sends, %v", name, sends, err)
		}
	}

	s.origin.Expires = s.Now()
	if _, err := s.receive(relay, s.firstHop[1], &f); !errors.Is(err, core.ErrExpired) {
		t.Errorf("an origin whose certificate has expired: %v", err)
	}
}

func TestAReplayIsNeverDelivered(t *testing.T) {
	s := newStage(t, adversary.Lie, true)
	target := s.owners[0]
	var from *sim.Member
	var captured core.Message
	s.OnSend = func(sender, to *sim.Member, msg core.Message) {
		if _, ok := msg.(*core.Forward); ok && to == target && captured == nil {
			from, captured = sender, msg
		}
	}
	if o := try(t, s.Network, s.origin, core.Request{Kind: core.Unicast, Target: target.Key}); len(o.delivered) != 1 {
		t.Fatalf("delivered %d times", len(o.delivered))
	}
	s.OnDelivery = func(*sim.Member, core.Delivery) { t.Error("delivered again") }
	s.JoinFrom(target, nil) // a restart loses all memory of it
	for range 30 {
		s.Inject(from, target, captured)
		s.Run(5 * time.Second)
	}
}

func TestMulticastsAreRateLimitedByRelays(t *testing.T) {
	s := newStage(t, adversary.Lie, false)
	multicast := core.Request{Kind: core.Multicast, Target: s.owners[0].Key, End: s.owners[0].Key}
	delivered, started := 0, 0
	s.OnDelivery = func(*sim.Member, core.Delivery) { delivered++ }
	for range 5 { // the flooder forgets its own limit each time
		s.Forget(s.origin)
		for ; ; started++ {
			if _, err := s.Start(s.origin, multicast); errors.Is(err, core.ErrLimit) {
				break
			}
		}
	}
	s.Run(5 * time.Second)
	if started != 5*core.MaxRanged || delivered <= core.MaxRanged || delivered > 2*core.MaxRanged {
		t.Errorf("%d started and %d delivered", started, delivered)
	}
	if o := try(t, s.Network, s.Members[1], multicast); len(o.delivered) != 1 {
		t.Error("another member's multicast did not get through")
	}
}
