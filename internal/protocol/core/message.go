package core

import (
	"encoding/binary"
	"errors"
	"fmt"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipstone-net/skipstone/internal/protocol/cert"
)

// Protocol constants. Members that disagree on them drop each other's messages.
const (
	// MaxPayload is the size in bytes of the largest request or answer payload.
	MaxPayload = 64 << 10
	// MaxService is the length of the longest service name.
	MaxService = 64
	// MaxTold is the most members that one [Tell] or [Answer] names.
	MaxTold = 128
	// MaxKnown is the most fingerprints in one [Ask].
	MaxKnown = 8192
	// Entry is the level at which an origin hands a request to a neighbour that
	// is to route it from the top, as if it were its own.
	Entry = cert.VectorSize + 1

	lifetime    = 30 * time.Second // of a request
	maxAttempts = 3
	maxHops     = Entry + 1
)

// Reasons for which [Node.Receive] drops a message. Its errors wrap one.
var (
	ErrExpired   = errors.New("expired or been revoked")
	ErrSignature = errors.New("wrong signature")
	ErrProtocol  = errors.New("contradicts the protocol")
	ErrLimit     = errors.New("over a limit")
)

// A Message is an [Ask], [Tell], [Bye], [Forward] or [Answer], by pointer. It is
// immutable once sent or received.
type Message interface{ message() }

func (*Ask) message()     {}
func (*Tell) message()    {}
func (*Bye) message()     {}
func (*Forward) message() {}
func (*Answer) message()  {}

// An Ask probes a member, and may ask it for members that the sender lacks.
type Ask struct {
	Nonce uint64
	// Digest sums up the sender's table.
	Digest uint64
	// Full asks for members: those that fall in Spans and are not Known.
	Full bool
	// Spans is the stretch of each level below the top of the sender's table.
	Spans []Range
	// Known has a fingerprint, salted with Nonce, of each key not to be told.
	Known []uint32
}

// A Tell answers an [Ask].
type Tell struct {
	Nonce uint64
	// Digest sums up the sender's table. It is zero if Members was cut short.
	Digest  uint64
	Members []*cert.Certificate
}

// A Bye says that its sender is leaving.
type Bye struct{}

// A Kind says where a [Request] goes and who answers it.
type Kind uint8

// The kinds of request.
const (
	// Query is delivered to the owners of Target, who answer.
	Query Kind = iota + 1
	// Unicast is delivered at most once, to the member whose key is Target.
	Unicast
	// Multicast is delivered at most once to each member from Target to End.
	Multicast
	// Survey asks each member from Target to End to name itself.
	Survey
	// Announce makes its origin known to the members around the origin's key.
	Announce
)

func (k Kind) ranged() bool   { return k == Multicast || k == Survey }
func (k Kind) answered() bool { return k == Query || k == Unicast || k == Survey }

// A Request is what an origin signs, once for each attempt.
type Request struct {
	Origin *cert.Certificate
	ID     uint64
	// Attempt counts from 0. Answers to later attempts come straight to the
	// origin, as a relay may have swallowed the earlier ones.
	Attempt int
	Kind    Kind
	// Target is the key, or the start of the range that stops at End.
	Target, End cert.Key
	Expires     time.Time
	// Service names the receiver's handler. The core itself answers a [Query]
	// that has none.
	Service   string
	Payload   []byte
	Signature []byte

	// Patient has a [Query] wait for each owner that may be up to a second of round
	// trip away, and not just a few round trips for most. It stays with the origin.
	Patient bool
	// Errand marks a [Query] that the origin makes for somebody else, who may be hostile. It gets
	// nobody excused, and yields to the origin's own queries. Others tell by [Request.IsErrand].
	Errand bool
}

// A Forward carries a request over one link.
type Forward struct {
	*Request
	// Level is that of the ring in whose window the receiver is, or [Entry].
	Level int
	// Hops counts links since the origin. It is for display: nobody signs it.
	Hops int
}

// An Answer is a member's signed reply to a request.
type Answer struct {
	Responder *cert.Certificate
	Origin    peer.ID
	ID        uint64
	Hops      int
	// Window is the owners of the target as the responder sees them or, for a
	// [Survey], the responder between its nearest neighbours. It is in ring order.
	Window    []*cert.Certificate
	Payload   []byte
	Signature []byte
}

// SignedBytes returns what the origin signs.
func (r *Request) SignedBytes() []byte {
	b := transcript(make([]byte, 0, 192+len(r.Payload))).text("skipstone/request/1")
	b = b.text(string(r.Origin.Network)).number(r.ID).number(uint64(r.Attempt)).number(uint64(r.Kind))
	b = b.text(string(r.Target)).text(string(r.End)).number(uint64(r.Expires.UnixMilli())).text(r.Service)
	return append(b, r.Payload...)
}

// SignedBytes returns what the responder signs.
func (a *Answer) SignedBytes() []byte {
	b := transcript(make([]byte, 0, 256+len(a.Payload))).text("skipstone/answer/1")
	b = b.text(string(a.Responder.Network)).text(string(a.Origin)).number(a.ID).number(uint64(a.Hops))
	b = b.number(uint64(len(a.Window)))
	for _, m := range a.Window {
		b = b.text(string(m.Key))
	}
	return append(b, a.Payload...)
}

// A transcript is an unambiguous encoding of fields, for signing.
type transcript []byte

func (t transcript) number(n uint64) transcript { return binary.AppendUvarint(t, n) }
func (t transcript) text(s string) transcript   { return append(t.number(uint64(len(s))), s...) }

func (r *Request) keys() Range { return Range{r.Target, r.End} }

// check verifies all that needs neither a table nor a signature.
func (r *Request) check(now time.Time) error {
	switch {
	case r.Kind < Query || r.Kind > Announce || r.Attempt < 0 || r.Attempt >= maxAttempts:
		return fmt.Errorf("%w: unknown kind or attempt", ErrProtocol)
	case r.Attempt > 0 && !r.Kind.answered():
		return fmt.Errorf("%w: a second attempt at a request that nobody answers", ErrProtocol)
	case r.Kind == Announce && (r.Target != r.Origin.Key || r.Origin.Client):
		return fmt.Errorf("%w: an announcement for a key that is not the origin's", ErrProtocol)
	case len(r.Payload) > MaxPayload:
		return fmt.Errorf("%w: the payload has %d bytes, and may have %d", ErrLimit, len(r.Payload), MaxPayload)
	case len(r.Target) > cert.MaxKeySize || len(r.End) > cert.MaxKeySize:
		return fmt.Errorf("%w: a key may have %d bytes", ErrLimit, cert.MaxKeySize)
	case len(r.Service) > MaxService:
		return fmt.Errorf("%w: a service name may have %d bytes", ErrLimit, MaxService)
	case !now.Before(r.Expires):
		return fmt.Errorf("the request has %w, or a clock is wrong", ErrExpired)
	case r.Expires.After(now.Add(routeMemory)):
		return fmt.Errorf("%w: the request would outlive our memory of it, or a clock is wrong", ErrProtocol)
	}
	return nil
}
