package authority

import (
	"context"
	"errors"
	"fmt"
	"sync"

	lru "github.com/hashicorp/golang-lru/v2"

	"github.com/skipstone-net/skipstone/authority/cert"
	"github.com/skipstone-net/skipstone/internal/base/metrics"
	"github.com/skipstone-net/skipstone/internal/protocol/amendments"
	callpb "github.com/skipstone-net/skipstone/internal/protocol/member/pb"
	"github.com/skipstone-net/skipstone/internal/protocol/wire"
)

// This file answers the authority's own protocol.

// A responder answers joins, check-ins and leavings. It is safe for concurrent use.
type responder struct {
	server     *server
	relays     *ring
	publisher  *clerk
	votes      *ballots
	lookout    *lookout
	oldCallers *lru.Cache[string, struct{}]
}

// newResponder returns one that tells the other parts what concerns them.
func newResponder(s *server, r *ring, p *clerk, votes *ballots) *responder {
	for _, kind := range []string{"join", "check-in"} { // so that alerts see their first rise
		metrics.AuthorityRequests.WithLabelValues(kind, callpb.Refusal_NONE.String())
		metrics.AuthorityRequests.WithLabelValues(kind, callpb.Refusal_FAILED.String())
	}
	return &responder{server: s, relays: r, publisher: p, votes: votes, lookout: newLookout(), oldCallers: newOldCallers()}
}

// respond returns only once all that the response says is durable.
func (r *responder) respond(ctx context.Context, c caller, request *callpb.Request) *callpb.Response {
	c.version = tidyVersion(request.Version)
	c.head = request.Head[:min(len(request.Head), len(cert.Digest{}))]
	response := new(callpb.Response)
	kind, err := r.dispatch(ctx, c, request, response)
	if refused, ok := errors.AsType[refusal](err); ok {
		response = &callpb.Response{Refusal: callpb.Refusal(refused), Head: amendments.Head(r.server.latest().charter)}
		if response.Refusal != callpb.Refusal_CANNOT_FOLLOW { // which is logged only once
			log.Infow("refused", "peer", c.id, "reason", refused)
		}
	} else if err != nil {
		r.server.complain("cannot serve a request", fmt.Errorf("of %s: %w", c.id, err))
		response = &callpb.Response{Refusal: callpb.Refusal_FAILED}
	}
	metrics.AuthorityRequests.WithLabelValues(kind, response.Refusal.String()).Inc()
	response.Time = r.server.wall.Now().UnixMilli()
	return response
}

// dispatch fills the response, and returns the request's kind as the metrics name it.
func (r *responder) dispatch(ctx context.Context, c caller, request *callpb.Request, response *callpb.Response) (kind string, err error) {
	switch body := request.Body.(type) {
	case *callpb.Request_Join:
		err := r.join(c, body.Join.GetSecret(), response)
		if err != nil || response.Grant != nil || response.Awaited != nil {
			return "join", err
		}
		// It has shown the public invitation, so the members decide.
		if body.Join.GetStood() {
			response.Grant, err = r.votes.conclude(ctx, c, body.Join.GetSecret())
		} else {
			response.Grant, err = r.votes.apply(c)
		}
		return "apply", err
	case *callpb.Request_CheckIn:
		return "check-in", r.checkIn(c, body.CheckIn, response)
	case *callpb.Request_Leave:
		return "leave", r.leave(c)
	}
	return "unknown", refusal(callpb.Refusal_UNSUPPORTED)
}

// join leaves the response empty for a newcomer on whom the members are to vote.
func (r *responder) join(c caller, secret []byte, response *callpb.Response) error {
	if tooOld(c) {
		return r.refuseOld(c, secret)
	}
	return r.server.updateInBatch(func(tx *txn) error {
		response.Reset()
		former, _ := recordOf(tx, c.id) // joining reports the error
		m, err := join(tx, c.claimant, secret)
		if err != nil {
			return err
		}
		if m == nil {
			if tx.charter.Locked() {
				response.Refusal, response.Awaited = callpb.Refusal_AWAITING_APPROVAL, awaited(tx, c.id)
			}
			return nil
		}
		if !former.active() || former.Client && !m.Client {
			noteAdmission(tx, c.id, "")
		}
		response.Grant, err = grantFor(tx, m.Certificate)
		return err
	})
}

func (r *responder) checkIn(c caller, request *callpb.CheckIn, response *callpb.Response) error {
	if tooOld(c) {
		return r.refuseOld(c, nil)
	}
	// A transaction that runs again must not count as another check-in.
	twin := sync.OnceValue(func() *run { return r.lookForTwin(c, request.GetContact()) })
	err := r.server.updateInBatch(func(tx *txn) error {
		response.Reset()
		contact, err := checkIn(tx, c.id, request.GetContact())
		if err != nil {
			return err
		}
		policy, err := recallPolicy(tx, request.GetPolicy())
		if err != nil {
			return err
		}
		presence := c.presence()
		presence.Fenced = request.GetFenced()
		if policy != nil {
			presence.Policy = policy.Number
		}
		notePresence(tx, contact, presence)
		response.Twin = noteTwin(tx, c, twin())
		response.Grant, err = grantFor(tx, contact.Certificate)
		return err
	})
	if err == nil {
		r.publisher.seen(request.GetContact())
	}
	return err
}

func (r *responder) leave(c caller) error {
	return r.server.updateInBatch(func(tx *txn) error {
		m, err := recordOf(tx, c.id)
		if err != nil || !m.active() {
			return err
		}
		dismiss(tx, m, Left)
		tx.after(r.publisher.review)
		if m.Key != "" {
			r.relays.touch(tx, m.Key)
		}
		return nil
	})
}

// grantFor returns all that a member needs. Without a certificate, it is for a newcomer.
func grantFor(tx *txn, crt *cert.Certificate) (*callpb.Grant, error) {
	addrs, err := dialAddrs(tx)
	g := &callpb.Grant{
		Charter: tx.charter.Bytes(), AuthorityAddrs: wire.EncodeAddrs(addrs), Introducers: introducers(tx, crt),
		Policy: signedPolicy(tx), Head: amendments.Head(tx.charter),
	}
	if crt != nil {
		g.Certificate = crt.Bytes()
	}
	return g, err
}
