package core

import (
	"fmt"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipstone-net/skipstone/internal/protocol/cert"
)

// This file prices the work that one peer can cause.
//
// A request is paid for once, by what its origin signed, and that covers all its
// attempts, copies and levels. So no relay can make it dearer than it was at
// [Node.Start], and the origin's own count protects it at every other member.

// MaxRanged is how many multicasts and surveys an origin may start in a
// minute, if they are small. They are limited because each costs k messages for
// every member of the range.
const MaxRanged = 120

// What a peer may use in a minute.
const (
	rangedBytes   perMinute = 96 << 10
	directedBytes perMinute = 16 << 20 // of queries and unicasts
	announcements perMinute = 30
	answerBytes   perMinute = 16 << 20    // of our own answers
	laneBytes     perMinute = 2 << 20     // of others' answers, in each lane
	surveyed      perMinute = MaxSurveyed // members whose answers take the way back
	toldMembers   perMinute = 2048
	forgeries     perMinute = 60
)

// How far ahead of its rate a peer may get.
const (
	ownBurst = time.Minute
	// relayBurst allows for a relay that hoards requests for their lifetime and
	// lets them go at once, and for clock error.
	relayBurst = ownBurst + lifetime + 10*time.Second
	// entryBurst is for what comes straight from its origin.
	entryBurst = ownBurst + 10*time.Second
	// errandBurst takes the place of relayBurst for the answers to errands.
	errandBurst = 40 * time.Second
	// smallerBurst is how much further the smallest answer may go than the largest.
	smallerBurst = 20 * time.Second
)

// Sizes in bytes.
const (
	requestOverhead = 96
	leastDirected   = 256
	// smallAnswer is the payload that a request's own price covers.
	smallAnswer = 128
	// surveyAnswer prices the signature check and the certificates of an answer
	// that a whole range may send at once.
	surveyAnswer = 8 << 10
	// maxSignature fits the largest RSA key. Some schemes ignore padding.
	maxSignature = 1 << 10
)

// lanes divide what we relay for one origin among its responders, so that one
// who sends false answers blocks few besides itself.
const lanes = 16

type perMinute int64

// price returns how long it takes to earn n units.
func (r perMinute) price(n int) time.Duration {
	return time.Duration(n) * time.Minute / time.Duration(r)
}

// A meter is a token bucket, kept as the Unix time in nanoseconds at which it
// is full again. The zero value is full.
type meter int64

func (m meter) debt(now time.Time) time.Duration {
	return time.Duration(max(0, int64(m)-now.UnixNano()))
}

func (m meter) affords(now time.Time, price, burst time.Duration) bool {
	return m.debt(now)+price <= burst
}

func (m *meter) spend(now time.Time, price time.Duration) {
	*m = meter(now.UnixNano() + int64(m.debt(now)+price))
}

// A budget names one of a peer's meters.
type budget uint8

const (
	forRanged budget = iota
	// forEntering is for ranged requests that we are to route from the top,
	// which takes several times the usual k copies.
	forEntering
	forDirected
	forAnnouncing
	forAnswers
	forSurveyed
	forTells
	forForgeries
	budgets
)

// terms are all that decides a request's price and reach. Every copy and attempt
// under one ID must have the same.
type terms struct {
	kind    Kind
	size    int32
	keys    Range
	expires int64 // in Unix milliseconds, as signed
}

func (r *Request) terms() terms {
	size := requestOverhead + len(r.Target) + len(r.End) + len(r.Service) + len(r.Payload)
	return terms{r.Kind, int32(size), r.keys(), r.Expires.UnixMilli()}
}

func (t terms) price() (budget, time.Duration) {
	size := int(t.size)
	switch t.kind {
	case Survey:
		return forRanged, max(rangedBytes.price(maxAttempts*size), time.Minute/MaxRanged)
	case Multicast:
		return forRanged, max(rangedBytes.price(size), time.Minute/MaxRanged)
	case Announce:
		return forAnnouncing, announcements.price(1)
	default:
		return forDirected, directedBytes.price(max(size, leastDirected))
	}
}

// answerBurst returns how far an answer of some size may take its origin ahead. All of the
// origin's answers run up one debt, and the more there is, the fewer kinds are sent. So errands
// leave room for its own queries, and large records, which anyone may put, for smaller ones.
func (t terms) answerBurst(size int) time.Duration {
	spare := smallerBurst * time.Duration(MaxPayload-size) / MaxPayload
	switch {
	case t.kind == Survey:
		return relayBurst
	case t.errand():
		return errandBurst + spare
	}
	return relayBurst + spare
}

var (
	errRanged = fmt.Errorf("%w: a member may start %d multicasts and range lookups a minute, of %d KiB in all",
		ErrLimit, MaxRanged, rangedBytes>>10)
	errDirected = fmt.Errorf("%w: a member may send %d MiB of queries and messages a minute, and each counts for at least %d bytes",
		ErrLimit, directedBytes>>20, leastDirected)
	errAnnouncing = fmt.Errorf("%w: a member may announce itself %d times a minute", ErrLimit, announcements)
	errForger     = fmt.Errorf("%w: the sender has sent too many wrong signatures", ErrLimit)
)

// checkPrice verifies that an origin, whose account may be nil, can pay for r.
func (a *account) checkPrice(now time.Time, r *Request, burst time.Duration) error {
	if len(r.Payload) > 0 && (r.Kind == Survey || r.Kind == Announce) {
		return fmt.Errorf("%w: a survey or an announcement has no payload", ErrLimit)
	}
	switch b, price := r.terms().price(); {
	case a.affords(now, b, price, burst):
		return nil
	case b == forRanged:
		return errRanged
	case b == forAnnouncing:
		return errAnnouncing
	default:
		return errDirected
	}
}

// lane returns the lane for relaying what a responder answers to an origin.
// Members and origins differ on who shares a lane.
func (n *Node) lane(a *Answer) uint64 {
	salt := hashKey(n.cfg.Self.Key, hashKey(cert.Key(a.Origin), 0))
	return hashPeer(a.Responder.Peer, salt) % lanes
}

func hashPeer(id peer.ID, salt uint64) uint64 { return hashKey(cert.Key(id), salt) }

// verify checks a signature that from has passed on. A correct member has checked
// it too, so a wrong one is from's fault, and after enough we check no more of its.
func (n *Node) verify(now time.Time, from, signer *cert.Certificate, msg interface{ SignedBytes() []byte }, signature []byte) error {
	price := forgeries.price(1)
	if !n.routes.accounts.byPeer[from.Peer].affords(now, forForgeries, price, relayBurst) {
		return errForger
	}
	if len(signature) > maxSignature || !n.cfg.Signer.Verify(signer, msg.SignedBytes(), signature) {
		n.routes.open(now, from.Peer).meters[forForgeries].spend(now, price)
		return ErrSignature
	}
	return nil
}
