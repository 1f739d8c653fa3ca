package authority

import (
	"context"
	"errors"
	"fmt"
	"sync"

	"github.com/skipstone-net/skipstone/authority/cert"
	"github.com/skipstone-net/skipstone/internal/base/metrics"
	"github.com/skipstone-net/skipstone/internal/protocol/amendments"
	callpb "github.com/skipstone-net/skipstone/internal/protocol/member/pb"
	"github.com/skipstone-net/skipstone/internal/protocol/wire"
)

// This file answers the authority's own protocol.

// respond returns only once all that the response says is durable.
func (s *server) respond(ctx context.Context, c caller, request *callpb.Request) *callpb.Response {
	response, kind := new(callpb.Response), "unknown"
	c.version, c.head = tidyVersion(request.Version), request.Head[:min(len(request.Head), len(cert.Digest{}))]
	grant := func(change func(*txn) (*member, error)) error {
		return s.updateInBatch(func(tx *txn) error {
			response.Reset()
			m, err := change(tx)
			if err == nil && m != nil {
				response.Grant, err = s.grant(tx, m.Certificate)
			}
			return err
		})
	}
	var err error
	switch body := request.Body.(type) {
	case *callpb.Request_Join:
		if c.tooOld() {
			kind, err = "join", s.refuseOld(c, body.Join.GetSecret())
			break
		}
		kind, err = "join", grant(func(tx *txn) (*member, error) {
			former, _ := s.member(tx, c.id) // join reports the error
			m, err := s.join(tx, c, body.Join.GetSecret())
			if m != nil && (!former.active() || former.Client && !m.Client) {
				s.noteAdmission(tx, c.id, "")
			} else if m == nil && tx.charter.Locked() {
				response.Refusal, response.Awaited = callpb.Refusal_AWAITING_APPROVAL, awaited(tx, c.id)
			}
			return m, err
		})
		if err != nil || response.Grant != nil || response.Awaited != nil {
			break
		}
		if kind = "apply"; body.Join.GetStood() {
			response.Grant, err = s.conclude(ctx, c, body.Join.GetSecret())
		} else {
			response.Grant, err = s.apply(c)
		}
	case *callpb.Request_CheckIn:
		if c.tooOld() {
			kind, err = "check-in", s.refuseOld(c, nil)
			break
		}
		twin := sync.OnceValue(func() *run { return s.lookForTwin(c, body.CheckIn.GetContact()) })
		kind, err = "check-in", grant(func(tx *txn) (*member, error) {
			m, err := s.checkIn(tx, c, body.CheckIn)
			if err == nil {
				response.Twin = noteTwin(tx, c, twin())
			}
			return m, err
		})
		if err == nil {
			s.clerk.seen(body.CheckIn.GetContact())
		}
	case *callpb.Request_Leave:
		kind, err = "leave", s.ring.change(func(tx *txn) (cert.Key, error) {
			m, err := s.member(tx, c.id)
			if err != nil || !m.active() {
				return "", err
			}
			s.dismiss(tx, m, Left)
			tx.after(s.clerk.review)
			return m.Key, nil
		})
	default:
		err = refusal(callpb.Refusal_UNSUPPORTED)
	}
	if r, ok := errors.AsType[refusal](err); ok {
		if callpb.Refusal(r) != callpb.Refusal_CANNOT_FOLLOW { // which is logged only once
			log.Infow("refused", "peer", c.id, "reason", r)
		}
		response = &callpb.Response{Refusal: callpb.Refusal(r), Head: amendments.Head(s.latest.Load().charter)}
	} else if err != nil {
		s.complain("cannot serve a request", fmt.Errorf("of %s: %w", c.id, err))
		response = &callpb.Response{Refusal: callpb.Refusal_FAILED}
	}
	metrics.AuthorityRequests.WithLabelValues(kind, response.Refusal.String()).Inc()
	response.Time = s.wall.Now().UnixMilli()
	return response
}

// grant returns all that a member needs. Without a certificate, it is for a newcomer.
func (a *Authority) grant(tx *txn, crt *cert.Certificate) (*callpb.Grant, error) {
	addrs, err := dialAddrs(tx)
	g := &callpb.Grant{
		Charter: tx.charter.Bytes(), AuthorityAddrs: wire.EncodeAddrs(addrs), Introducers: a.introducers(tx, crt),
		Policy: signedPolicy(tx), Head: amendments.Head(tx.charter),
	}
	if crt != nil {
		g.Certificate = crt.Bytes()
	}
	return g, err
}
