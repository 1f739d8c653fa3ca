package core_test

import (
	"math/rand/v2"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/core"
)

// A solo is one member with no network, to which a test hands messages directly.
// It owns every key, and is its own signer.
type solo struct {
	*core.Node
	self     *cert.Certificate
	now      time.Time
	ids      uint64
	verified int
}

var genuine = []byte("genuine")

func (*solo) Sign([]byte) []byte { return genuine }

func (s *solo) Verify(_ *cert.Certificate, _, signature []byte) bool {
	s.verified++
	return string(signature) == string(genuine)
}

func newSolo() *solo {
	s := &solo{now: time.Date(2030, time.January, 1, 0, 0, 0, 0, time.UTC)}
	s.self = s.peer()
	p := cert.DefaultParams()
	s.Node = core.NewFixed(s.now, core.Config{Params: p, Self: s.self, Signer: s, Rand: rand.New(rand.NewPCG(1, 0))}, core.NewTable(p, s.self, nil))
	return s
}

var zeros = cert.Vector(strings.Repeat("0", cert.VectorSize))

// peer returns a new member.
func (s *solo) peer() *cert.Certificate {
	s.ids++
	name := strconv.FormatUint(s.ids, 10)
	return &cert.Certificate{Peer: peer.ID(name), Key: cert.Key(name), Vector: zeros, Expires: s.now.Add(time.Hour)}
}

// request returns a new one for the solo's key.
func (s *solo) request(origin *cert.Certificate, kind core.Kind, payload []byte) *core.Request {
	s.ids++
	return &core.Request{
		Origin: origin, ID: s.ids, Kind: kind, Target: s.self.Key, End: s.self.Key,
		Expires: s.now.Add(30 * time.Second), Service: "test", Payload: payload, Signature: genuine,
	}
}

func (s *solo) receive(from *cert.Certificate, msg core.Message) (core.Output, error) {
	err := s.Receive(s.now, from, msg)
	return s.Drain(), err
}

// serve has from pass r on, and replies if it is delivered. It returns the
// numbers of deliveries and of messages sent, other than to decline.
func (s *solo) serve(from *cert.Certificate, r *core.Request, reply []byte) (deliveries, sends int) {
	out, _ := s.receive(from, &core.Forward{Request: r, Hops: 1})
	for _, d := range out.Deliveries {
		s.Answer(s.now, d, reply)
	}
	declines := func(send core.Send) bool {
		f, ok := send.Message.(*core.Forward)
		return ok && f.Origin == send.To
	}
	return len(out.Deliveries), len(slices.DeleteFunc(append(out.Sends, s.Drain().Sends...), declines))
}
