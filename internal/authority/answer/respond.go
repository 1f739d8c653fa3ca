package answer

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"sync"

	lru "github.com/hashicorp/golang-lru/v2"

	"github.com/skipstone-net/skipstone/internal/authority/govern"
	"github.com/skipstone-net/skipstone/internal/authority/publish"
	"github.com/skipstone-net/skipstone/internal/authority/registry"
	"github.com/skipstone-net/skipstone/internal/authority/relays"
	"github.com/skipstone-net/skipstone/internal/authority/serve"
	"github.com/skipstone-net/skipstone/internal/authority/storage"
	"github.com/skipstone-net/skipstone/internal/authority/voting"
	"github.com/skipstone-net/skipstone/internal/base/metrics"
	"github.com/skipstone-net/skipstone/internal/protocol/amendments"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	callpb "github.com/skipstone-net/skipstone/internal/protocol/member/pb"
)

// A Responder answers joins, check-ins and leavings. It is safe for concurrent use.
type Responder struct {
	server     *serve.Server
	relays     *relays.Service
	publisher  *publish.Publisher
	votes      *voting.Votes
	twins      *twinFinder
	oldCallers *lru.Cache[string, struct{}]
}

// New returns one that tells the other parts what concerns them.
func New(s *serve.Server, r *relays.Service, p *publish.Publisher, votes *voting.Votes) *Responder {
	for _, kind := range []string{"join", "check-in"} { // so that alerts see their first rise
		metrics.AuthorityRequests.WithLabelValues(kind, callpb.Refusal_NONE.String())
		metrics.AuthorityRequests.WithLabelValues(kind, callpb.Refusal_FAILED.String())
	}
	return &Responder{server: s, relays: r, publisher: p, votes: votes, twins: newTwinFinder(), oldCallers: newOldCallers()}
}

// Respond returns only once all that the response says is durable.
func (r *Responder) Respond(ctx context.Context, c serve.Caller, request *callpb.Request) *callpb.Response {
	c.Version = tidyVersion(request.Version)
	c.Head = request.Head[:min(len(request.Head), len(cert.Digest{}))]
	response := new(callpb.Response)
	kind, err := r.dispatch(ctx, c, request, response)
	if request.GetJoin() != nil && len(response.Grant.GetCertificate()) > 0 {
		response.Grant.Revoking = r.publisher.Revoking()
	}
	if refused, ok := errors.AsType[registry.Refusal](err); ok {
		response = &callpb.Response{Refusal: callpb.Refusal(refused), Head: amendments.Head(r.server.Latest().Charter)}
		if response.Refusal != callpb.Refusal_CANNOT_FOLLOW { // which is logged only once
			log.Infow("refused", "peer", c.ID, "reason", refused)
		}
	} else if err != nil {
		r.server.Complain("cannot serve a request", fmt.Errorf("of %s: %w", c.ID, err))
		response = &callpb.Response{Refusal: callpb.Refusal_FAILED}
	}
	metrics.AuthorityRequests.WithLabelValues(kind, response.Refusal.String()).Inc()
	response.Time = r.server.Wall.Now().UnixMilli()
	return response
}

// dispatch fills the response, and returns the request's kind as the metrics name it.
func (r *Responder) dispatch(ctx context.Context, c serve.Caller, request *callpb.Request, response *callpb.Response) (string, error) {
	switch body := request.Body.(type) {
	case *callpb.Request_Join:
		err := r.join(c, body.Join.GetSecret(), response)
		if err != nil || response.Grant != nil || response.Awaited != nil {
			return "join", err
		}
		// It has shown the public invitation, so the members decide.
		if body.Join.GetStood() {
			response.Grant, err = r.votes.Conclude(ctx, c, body.Join.GetSecret())
		} else {
			response.Grant, err = r.votes.Apply(c)
		}
		return "apply", err
	case *callpb.Request_CheckIn:
		return "check-in", r.checkIn(c, body.CheckIn, response)
	case *callpb.Request_Leave:
		return "leave", r.leave(c)
	}
	return "unknown", registry.Refusal(callpb.Refusal_UNSUPPORTED)
}

// join leaves the response empty for a newcomer on whom the members are to vote.
func (r *Responder) join(c serve.Caller, secret []byte, response *callpb.Response) error {
	if tooOld(c) {
		return r.refuseOld(c, secret)
	}
	return r.server.UpdateInBatch(func(tx *storage.Tx) error {
		response.Reset()
		former, _ := registry.RecordOf(tx, c.ID) // joining reports the error
		m, err := registry.Join(tx, c.Peer, secret)
		if err != nil {
			return err
		}
		if m == nil {
			if tx.Charter.Locked() {
				response.Refusal = callpb.Refusal_AWAITING_APPROVAL
				response.Awaited = govern.Awaited(tx, c.ID)
			}
			return nil
		}
		if !former.Active() || former.Client && !m.Client {
			registry.NoteAdmission(tx, c.ID, "")
			tx.After(r.publisher.Review)
		}
		response.Grant, err = publish.Grant(tx, m.Certificate)
		return err
	})
}

func (r *Responder) checkIn(c serve.Caller, request *callpb.CheckIn, response *callpb.Response) error {
	if tooOld(c) {
		return r.refuseOld(c, nil)
	}
	// A transaction that runs again must not count as another check-in.
	twin := sync.OnceValue(func() *nodeRun { return r.lookForTwin(c, request.GetContact()) })
	err := r.server.UpdateInBatch(func(tx *storage.Tx) error {
		response.Reset()
		contact, err := registry.CheckIn(tx, c.ID, request.GetContact())
		if err != nil {
			return err
		}
		policy, err := publish.RecallPolicy(tx, request.GetPolicy())
		if err != nil {
			return err
		}
		presence := c.Presence()
		presence.Fenced = request.GetFenced()
		presence.Catalogues = request.GetCatalogues()
		if policy != nil {
			presence.Policy = policy.Number
		}
		registry.NotePresence(tx, contact, presence)
		response.Twin = noteTwin(tx, c, twin())
		response.Grant, err = publish.Grant(tx, contact.Certificate)
		return err
	})
	if err == nil {
		r.publisher.Seen(request.GetContact())
	}
	return err
}

func (r *Responder) leave(c serve.Caller) error {
	return r.server.UpdateInBatch(func(tx *storage.Tx) error {
		m, err := registry.RecordOf(tx, c.ID)
		if err != nil || !m.Active() {
			return err
		}
		registry.Dismiss(tx, m, registry.Left)
		tx.After(r.publisher.Review)
		if m.Key != "" {
			r.relays.Touch(tx, m.Key)
		}
		return nil
	})
}

const maxVersion = 64

// tidyVersion keeps of a caller's word only what a version can have.
func tidyVersion(text string) string {
	return strings.Map(func(r rune) rune {
		if 'a' <= r && r <= 'z' || 'A' <= r && r <= 'Z' || '0' <= r && r <= '9' || strings.ContainsRune(".+-", r) {
			return r
		}
		return '_'
	}, text[:min(len(text), maxVersion)])
}
