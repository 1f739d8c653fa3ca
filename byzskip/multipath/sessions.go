package multipath

import (
	"bytes"
	"crypto/hmac"
	"maps"
	"sync"
	"time"

	"github.com/cloudflare/circl/group"
	"google.golang.org/protobuf/proto"

	"github.com/skipstone-net/skipstone/authority/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/core"
	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

// This file is what happens to shares that have reached us.

const (
	sessionSize = 16
	maxSessions = 1024 // that others have started
)

type sessions struct {
	mu   sync.Mutex
	byID map[[sessionSize]byte]*session
}

// A session is one attempt, as one of its ends sees it.
type session struct {
	terms   *pb.Share // the offer
	shares  map[uint32]group.Element
	expires time.Time

	answers chan<- gathered // set at the initiator

	// Set at the responder, once it has answered.
	agreement    Agreement
	confirmation []byte
}

// gathered is the other side's value, and the share that completed it.
type gathered struct {
	*pb.Share
	value group.Element
}

// session needs s.mu held, and returns nil if there is no room for a new one.
func (s *sessions) session(offer *pb.Share, answers chan<- gathered) *session {
	maps.DeleteFunc(s.byID, func(_ [sessionSize]byte, one *session) bool { return time.Now().After(one.expires) })
	if s.byID == nil {
		s.byID = map[[sessionSize]byte]*session{}
	} else if answers == nil && len(s.byID) >= maxSessions {
		return nil
	}
	one := &session{terms: offer, shares: map[uint32]group.Element{}, expires: time.Now().Add(3 * attemptTimeout), answers: answers}
	s.byID[[sessionSize]byte(offer.Session)] = one
	return one
}

// expect returns where the answer to our offer will come, until stop is called.
func (s *sessions) expect(offer *pb.Share) (answers <-chan gathered, stop func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	ch := make(chan gathered, 1)
	s.session(proto.CloneOf(offer), ch)
	return ch, func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		delete(s.byID, [sessionSize]byte(offer.Session))
	}
}

func (s *Service) receive(share *pb.Share) {
	possible := 2 <= share.Threshold && share.Threshold <= share.Shares && share.Shares <= maxShares && share.Index < share.Shares
	if !possible || len(share.Session) != sessionSize {
		return
	}
	self := s.node.Self().Certificate
	initiator, err1 := s.open(share.Initiator)
	responder, err2 := s.open(share.Responder)
	if err1 != nil || err2 != nil || initiator.Key == responder.Key {
		return
	}
	for _, named := range []*cert.Certificate{initiator, responder} {
		if named.Key == self.Key && named.Peer != self.Peer { // someone is posing as us
			s.node.Book().Report(core.Conflict{Incumbent: self, Rival: named})
		}
	}

	s.mu.Lock()
	defer s.mu.Unlock()
	one := s.byID[[sessionSize]byte(share.Session)]
	if one == nil && share.Stage == pb.Share_OFFER && responder.Key == self.Key {
		one = s.session(share, nil)
	}
	if one == nil || !sameTerms(share, one.terms) {
		return
	}
	switch {
	case share.Stage == pb.Share_ANSWER && one.answers != nil:
		if value := one.add(share); value != nil {
			one.answers <- gathered{share, value}
		}
	case share.Stage == pb.Share_OFFER && one.answers == nil:
		if value := one.add(share); value != nil {
			s.work.Go(func() { s.answer(one, initiator, gathered{share, value}) })
		}
	case share.Stage == pb.Share_CONFIRMATION && one.confirmation != nil && hmac.Equal(share.Mac, one.confirmation):
		one.confirmation = nil
		agreement := one.agreement
		s.work.Go(func() { s.accept(agreement) })
	}
}

func sameTerms(a, b *pb.Share) bool {
	return a.Shares == b.Shares && a.Threshold == b.Threshold && bytes.Equal(a.Initiator, b.Initiator)
}

// answer sends our value, if the peer named as the initiator has signed the offer.
func (s *Service) answer(one *session, initiator *cert.Certificate, offer gathered) {
	if !signedBy(initiator, offer.Share, offer.value) {
		return
	}
	secret, answer := newSecret(), proto.CloneOf(offer.Share)
	answer.Stage, answer.Responder = pb.Share_ANSWER, s.node.Self().Certificate.Bytes()
	keys := secret.derive(offer.value, answer, false)
	answer.Mac = keys.answer
	if s.sign(answer, secret.value()) != nil {
		return
	}

	s.mu.Lock()
	one.confirmation, one.agreement = keys.confirmation, Agreement{initiator, keys.secret}
	s.mu.Unlock()
	s.scatter(initiator, answer, secret.split(int(offer.Shares), int(offer.Threshold)))
}

func (s *Service) accept(a Agreement) {
	if !s.holdsItsPlace(a.With) {
		return
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if len(s.accepted) == backlog {
		select {
		case <-s.accepted:
		default:
		}
	}
	s.accepted <- a // there is room: only we send, under s.mu
}

// add returns the other side's value, once, when the share completes it.
func (one *session) add(share *pb.Share) group.Element {
	element := curve.NewElement()
	if len(one.shares) == int(share.Threshold) || one.shares[share.Index] != nil || element.UnmarshalBinary(share.Element) != nil {
		return nil
	}
	one.shares[share.Index] = element
	if len(one.shares) < int(share.Threshold) {
		return nil
	}
	// The identity would give a key that anyone can work out.
	if value := combine(one.shares, int(share.Shares)); !value.IsIdentity() {
		return value
	}
	return nil
}
