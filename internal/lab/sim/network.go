// Package sim is a seeded discrete-event simulator that drives byzskip/core and the
// code of records and catalogues, and the experiments and baselines that run on it. One seed always
// gives one result. Signatures are modelled by checksums; all other protocol code is
// the code that the daemon runs.
package sim

import (
	"encoding/binary"
	"hash/crc32"
	"math"
	"math/rand/v2"
	"time"

	"github.com/skipstone-net/skipstone/internal/lab/adversary"
	"github.com/skipstone-net/skipstone/internal/lab/definition"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/core"
)

// epoch is when every simulation begins.
var epoch = time.Date(2030, time.January, 1, 0, 0, 0, 0, time.UTC)

// Config describes a simulated network.
type Config struct {
	Params cert.Params
	Seed   uint64
	// Attack is what faulty members do.
	Attack adversary.Attack
	// Latency is the mean one-way delay of a link. Zero means 50 ms.
	Latency time.Duration
	// Loss is the share of messages that vanish.
	Loss      float64
	NoDetours bool
	// Roster gives members the authority's list. Without it, routing is on its own.
	Roster bool
	// Shortcuts has members ask the listed owners directly. It needs Roster.
	Shortcuts bool
}

// A Network is members, the links between them and a clock.
type Network struct {
	Config
	Rand    *rand.Rand
	Members []*Member

	// Observers, each of which may be nil.
	OnSend     func(from, to *Member, msg core.Message)
	OnDelivery func(at *Member, d core.Delivery)
	OnAnswer   func(at *Member, a *core.Answer)
	OnResult   func(at *Member, r core.Result)
	// Reply, if not nil, gives the payload with which a member answers a query.
	Reply func(at *Member, d core.Delivery) []byte
	// Quiet, if not nil, picks the members that the roster marks as quiet.
	Quiet func(*Member) bool
	// Lose, if not nil, picks messages to lose.
	Lose func(from, to *Member, msg core.Message) bool

	elapsed   time.Duration
	events    eventQueue
	byCert    map[*cert.Certificate]*Member
	slots     []uint64 // what is left of the current join group, shuffled
	assigned  uint64
	coalition *adversary.Coalition
	faulty    int
	dials     int
	listed    []*cert.Certificate // all that have joined, even if they have crashed, in key order
	fixed     *definition.Graph   // set when tables are given and not joined
}

// New returns an empty network.
func New(cfg Config) *Network {
	if cfg.Latency == 0 {
		cfg.Latency = 50 * time.Millisecond
	}
	return &Network{
		Config:    cfg,
		Rand:      rand.New(rand.NewPCG(cfg.Seed, 0)),
		byCert:    map[*cert.Certificate]*Member{},
		coalition: newCoalition(cfg.Params),
	}
}

func newCoalition(p cert.Params) *adversary.Coalition {
	c := adversary.NewCoalition(p)
	c.Seal = sealContact
	return c
}

// Now returns the simulated time.
func (n *Network) Now() time.Time { return epoch.Add(n.elapsed) }

// Run advances the clock by d.
func (n *Network) Run(d time.Duration) {
	end := n.elapsed + d
	for len(n.events.heap) > 0 && n.events.heap[0].at <= end {
		e := n.events.pop()
		n.elapsed = e.at
		n.handle(e)
	}
	n.elapsed = end
}

// RunUntil advances the clock in steps until done holds or limit has passed. It
// returns the time taken, and whether done holds.
func (n *Network) RunUntil(step, limit time.Duration, done func() bool) (time.Duration, bool) {
	for took := time.Duration(0); ; took += step {
		if ok := done(); ok || took >= limit {
			return took, ok
		}
		n.Run(step)
	}
}

// Start has m send a request; see [core.Node.Start].
func (n *Network) Start(m *Member, r core.Request) (uint64, error) {
	id, err := n.Core(m).Start(n.Now(), r)
	n.flush(m)
	return id, err
}

// Inject puts a message on the link from one member to another.
func (n *Network) Inject(from, to *Member, msg core.Message) {
	if n.OnSend != nil {
		n.OnSend(from, to, msg)
	}
	if from.Side == to.Side && n.Lose != nil && n.Lose(from, to, msg) || n.loses(from, to) {
		return
	}
	n.events.push(event{at: n.departure(from, to, msg) + n.delay(from, to), to: to, from: from, msg: msg})
}

// loses draws whether a link loses a message.
func (n *Network) loses(from, to *Member) bool {
	return from.Side != to.Side || n.Loss > 0 && n.Rand.Float64() < n.Loss
}

// delay grows with distance on a unit square, where the mean distance is 0.52.
// It is fixed for a pair, so that a link keeps its messages in order.
func (n *Network) delay(a, b *Member) time.Duration {
	dx, dy := a.x-b.x, a.y-b.y
	return time.Duration(float64(n.Latency) * (0.48 + math.Sqrt(float64(dx*dx)+float64(dy*dy))))
}

func (n *Network) handle(e event) {
	m := e.to
	switch {
	case e.do != nil:
		e.do()
		return
	case !n.live(m):
		return
	case e.msg == nil:
		if e.at != m.wake {
			return // the timer has been moved
		}
		m.wake = 0
		m.core.Tick(n.Now())
		n.checkIn(m)
	default:
		pass := true
		if m.adversary != nil {
			var sends []core.Send
			pass, sends = m.adversary.Inbound(n.Core(m).Table(), e.from.Certificate, e.msg)
			for _, s := range sends {
				n.Inject(m, n.byCert[s.To], s.Message)
			}
		}
		if pass && n.Core(m).Receive(n.Now(), e.from.Certificate, e.msg) != nil {
			m.Rejected++
		}
	}
	n.flush(m)
}

// flush carries out a member's output and sets its timer.
func (n *Network) flush(m *Member) {
	for again := true; again; {
		out := m.core.Drain()
		for _, s := range out.Sends {
			if m.adversary != nil {
				s.Message = m.adversary.Outbound(s)
			}
			n.Inject(m, n.byCert[s.To], s.Message)
		}
		for _, d := range out.Deliveries {
			if n.OnDelivery != nil {
				n.OnDelivery(m, d)
			}
			var payload []byte
			if n.Reply != nil && d.Kind == core.Query {
				payload = n.Reply(m, d)
			}
			m.core.Answer(n.Now(), d, payload)
		}
		for _, a := range out.Answers {
			if n.OnAnswer != nil {
				n.OnAnswer(m, a)
			}
		}
		for _, r := range out.Results {
			if n.OnResult != nil {
				n.OnResult(m, r)
			}
		}
		again = len(out.Deliveries) > 0
	}
	if next := m.core.Deadline(); !next.IsZero() {
		if at := max(next.Sub(epoch), n.elapsed+1); m.wake == 0 || at < m.wake {
			m.wake = at
			n.events.push(event{at: at, to: m})
		}
	}
}

// checksums stands in for signatures. An adversary could compute them, and
// plays by the rule that it does not.
type checksums struct{ self *cert.Certificate }

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

func checksum(signer *cert.Certificate, message []byte) uint32 {
	return crc32.Update(crc32.Checksum([]byte(signer.Peer), castagnoli), castagnoli, message)
}

func (c checksums) Sign(message []byte) []byte {
	return binary.BigEndian.AppendUint32(nil, checksum(c.self, message))
}

func (checksums) Verify(signer *cert.Certificate, message, signature []byte) bool {
	return len(signature) == 4 && binary.BigEndian.Uint32(signature) == checksum(signer, message)
}
