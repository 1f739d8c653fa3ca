package byzskip

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/skipstone-net/skipstone/authority/cert"
	"github.com/skipstone-net/skipstone/internal/base/limit"
	"github.com/skipstone-net/skipstone/internal/protocol/core"
	"github.com/skipstone-net/skipstone/internal/protocol/overlay"
	"github.com/skipstone-net/skipstone/internal/protocol/wire"
)

// MaxPayload is the size in bytes of the largest message, query or answer.
const MaxPayload = core.MaxPayload

// Queries to one service beyond these are declined, and their origins try again.
const (
	maxQueries       = 1024
	queriesPerOrigin = 128
	// queriesWhenCrowded keeps a few origins from taking all.
	queriesWhenCrowded = 2
)

// A Range is the keys from Lo clockwise to Hi, both included. It wraps round the
// ring when Lo is greater than Hi.
type Range = core.Range

// Prefix returns the range of all keys that begin with p. The empty prefix gives
// the whole ring.
func Prefix(p cert.Key) Range { return core.Prefix(p) }

// A Message is data from a certified peer, who has signed it.
type Message struct {
	From *cert.Certificate
	Data []byte
}

// A Result is the outcome of a lookup or a query.
type Result struct {
	// Owners are the k members around the key, in ring order. They include those
	// that stayed silent, if the others vouch for them.
	Owners []*cert.Certificate
	// Attested are those of Owners that the authority's roster does not rule out.
	Attested []*cert.Certificate
	// Answers has one message from each owner that answered.
	Answers []Message
	// Hops is the median length of the paths to those owners.
	Hops int
}

// A QueryHandler answers a query for a key that the node owns, with at most
// [MaxPayload] bytes. It may be called again for the same query.
type QueryHandler func(ctx context.Context, key cert.Key, query Message) []byte

// A handler has room of its own for queries under way, and other room for errands. So neither
// a slow service nor the strangers for whom a relay asks can take it from that relay's reads.
type handler struct {
	handle           QueryHandler
	queries, errands *limit.Quota
}

func newQuota() *limit.Quota {
	return &limit.Quota{PerPeer: queriesPerOrigin, Total: maxQueries, Crowded: queriesWhenCrowded}
}

func (h *handler) quota(d core.Delivery) *limit.Quota {
	if d.IsErrand() {
		return h.errands
	}
	return h.queries
}

// HandleQueries sets, or with nil removes, the handler of a service. A service's
// name has 1 to 64 bytes, and should carry a version.
func (n *Node) HandleQueries(service string, handle QueryHandler) {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.handlers[service] = &handler{handle, newQuota(), newQuota()}
	if handle == nil {
		delete(n.handlers, service)
	}
}

// Lookup finds the owners of a key.
func (n *Node) Lookup(ctx context.Context, key cert.Key) (Result, error) {
	return n.Query(ctx, key, "", nil, nil)
}

// Query carries data to the handlers of a service at the owners of a key.
//
// If each is not nil, it is called for every answer as it arrives. An early one
// may come from a member that only poses as an owner, and any may be a lie: use
// what can be verified. The query ends when all owners have answered, or a few
// round trips after most have. No one member can end it, or hold it up for longer.
// Beyond 16 MiB of queries and messages a minute, the error wraps [ErrLimit].
func (n *Node) Query(ctx context.Context, key cert.Key, service string, data []byte, each func(Message)) (Result, error) {
	// For records, the one slow owner may be the only honest one.
	query := core.Request{Kind: core.Query, Target: key, Service: service, Payload: data, Patient: service == wire.RecordsService}
	r, err := n.request(ctx, query, func(a *core.Answer) {
		if each != nil {
			each(Message{a.Responder, a.Payload})
		}
	})
	result := Result{Owners: r.Members, Attested: r.Attested, Hops: r.Hops}
	for _, a := range r.Answers {
		result.Answers = append(result.Answers, Message{a.Responder, a.Payload})
	}
	return result, err
}

// Errand is for package anon. It puts a stranger's query for records in this node's name, and
// calls each with the answers as their owners have signed them.
func (n *Node) Errand(ctx context.Context, key cert.Key, data []byte, each func(*core.Answer)) error {
	query := core.Request{Kind: core.Query, Target: key, Service: wire.RecordsService, Payload: data, Patient: true, Errand: true}
	_, err := n.request(ctx, query, each)
	return err
}

// Range finds the members whose keys lie in a range, clockwise from its start.
// It refuses a range of more than 4,096, and counts against the same rate limit
// as [Node.Multicast].
func (n *Node) Range(ctx context.Context, keys Range) ([]*cert.Certificate, error) {
	r, err := n.request(ctx, core.Request{Kind: core.Survey, Target: keys.Lo, End: keys.Hi}, nil)
	return r.Members, err
}

func (n *Node) request(ctx context.Context, r core.Request, each func(*core.Answer)) (core.Result, error) {
	if err := n.Wait(ctx); err != nil {
		return core.Result{}, err
	}
	r.Payload = slices.Clone(r.Payload) // links send it after we have returned
	result, err := n.driver.Request(ctx, r, each)
	switch {
	case errors.Is(err, overlay.ErrRestarted) && r.Kind == core.Unicast: // it may have been delivered
		return core.Result{}, fmt.Errorf("%w from %s: %w", ErrUnanswered, r.Target, err)
	case errors.Is(err, overlay.ErrRestarted):
		return n.request(ctx, r, each)
	case err != nil:
		return core.Result{}, err
	case result.Ending == core.TooWide:
		return core.Result{}, fmt.Errorf("%w: the range has more than %d members; ask for it in parts", ErrLimit, core.MaxSurveyed)
	case result.Ending == core.Unanswered:
		n.checkInSoon() // which also sets our clock
		cause := cmp.Or(n.clockErr(), errors.New("they may be down or faulty, or this machine's clock or network may be"))
		return core.Result{}, fmt.Errorf("%w from the owners of %s: %w", ErrUnanswered, r.Target, cause)
	}
	return result, nil
}

// deliver hands a request to the application, without waiting for it.
func (n *Node) deliver(d core.Delivery) {
	answer := func(payload []byte) {
		n.driver.Do(func(now time.Time, c *core.Node) { c.Answer(now, d, payload) })
	}
	if d.Kind != core.Query {
		answer(n.publish(d))
		return
	}
	decline := func() {
		n.driver.Do(func(_ time.Time, c *core.Node) { c.Decline(d) })
	}
	n.mu.Lock()
	h := n.handlers[d.Service]
	n.mu.Unlock()
	if h == nil || !h.quota(d).Take(d.Origin.Peer) {
		decline()
		return
	}
	n.work.Go(func() {
		defer h.quota(d).Release(d.Origin.Peer)
		ctx, cancel := context.WithTimeout(n.work, d.Expires.Sub(n.Now()))
		defer cancel()
		payload := h.handle(ctx, d.Target, Message{d.Origin, slices.Clone(d.Payload)})
		if len(payload) > MaxPayload {
			log.Errorw("an answer is too large to send", "service", d.Service, "bytes", len(payload))
			decline()
			return
		}
		answer(payload)
	})
}
