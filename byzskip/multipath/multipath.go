// Package multipath agrees on a key with another member without relying on the
// authority's signature, after Takano, Isozaki and Shinoda.
//
// Each side splits its Diffie-Hellman value into shares, and sends half of them
// clockwise and half anticlockwise round the ring, by different links and random
// paths, addressed to the other's key and not to its peer ID. Only someone on all
// the paths can pose as the other side. A peer whom the authority has certified
// for a key that already has a holder gets no shares, and is exposed. Each side also
// signs its value, so that no relay can speak in its name however few shares are needed.
package multipath

import (
	"cmp"
	"context"
	"crypto/hmac"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipstone-net/skipstone/authority/cert"
	"github.com/skipstone-net/skipstone/byzskip"
	"github.com/skipstone-net/skipstone/internal/base/limit"
	"github.com/skipstone-net/skipstone/internal/base/task"
	"github.com/skipstone-net/skipstone/internal/protocol/core"
	"github.com/skipstone-net/skipstone/internal/protocol/wire"
	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

const (
	maxShares      = 64
	attemptTimeout = 3 * time.Second
	backlog        = 64
)

// Errors of [Service.Agree] wrap these, or those of package byzskip.
var (
	// ErrLost means that too few shares arrived in the last attempt. The other side does not
	// answer an offer that has been changed on its way.
	ErrLost = errors.New("too few shares arrived")
	// ErrConfirmation means that the two sides did not get the same key in the last
	// attempt: a share of the answer was changed, or someone tried to pose as the other side.
	ErrConfirmation = errors.New("the key was not confirmed")
	// ErrImpostor means that the paths lead to another peer than the one asked for,
	// with a live certificate for the same key. The node's status has both.
	ErrImpostor = errors.New("two peers are certified for this key")
)

// An Agreement is a key that two members share.
type Agreement struct {
	// With is the other member.
	With *cert.Certificate
	// Secret is the key. It is a pointer so that printing an Agreement does not show it.
	Secret *[32]byte
}

// Fingerprint is the same on both sides, and tells nothing of the key.
func (a Agreement) Fingerprint() string {
	sum := sha256.Sum256(append([]byte("skipstone/multipath/1 fingerprint"), a.Secret[:]...))
	return hex.EncodeToString(sum[:16])
}

// Terms say how to agree. The zero value is the paper's scheme.
type Terms struct {
	// Shares is how many paths each side uses, from 2 to 64. Zero means 10.
	Shares int
	// Threshold is how many shares give the value, at least 2. Zero means all. A lower
	// one survives relays that drop shares, and fewer relays can then intercept.
	Threshold int
	// Attempts is how often to try, each time on fresh paths. Zero means 5.
	Attempts int
}

// A Service relays shares for others, and answers those who would agree on a key.
// It is safe for concurrent use.
type Service struct {
	node     *byzskip.Node
	accepted chan Agreement
	work     *task.Group
	sessions

	pace      *limit.Rates[peer.ID] // of shares, by the previous hop
	carrying  limit.Quota
	inquiries *limit.Rates[peer.ID] // by initiator
}

// New starts the service on a member.
func New(node *byzskip.Node) *Service {
	s := &Service{
		node:      node,
		accepted:  make(chan Agreement, backlog),
		work:      task.NewGroup(),
		pace:      limit.NewRates[peer.ID](sharesPerSecond, shareBurst),
		carrying:  limit.Quota{PerPeer: 2 * maxShares, Total: maxCarried},
		inquiries: limit.NewRates[peer.ID](inquiriesPerSecond, inquiryBurst),
	}
	node.SetStreamHandler(wire.MultipathProtocol, maxShares, s.serve)
	return s
}

// Close stops the service. It does not close the node.
func (s *Service) Close() error {
	s.work.Close()
	return nil
}

// Accept returns the next agreement that another member has started and confirmed.
// The latest 64 wait for it.
func (s *Service) Accept(ctx context.Context) (Agreement, error) {
	select {
	case a := <-s.accepted:
		return a, nil
	case <-s.work.Done():
		return Agreement{}, byzskip.ErrClosed
	case <-ctx.Done():
		return Agreement{}, ctx.Err()
	}
}

// Agree agrees on a key with another member, as [byzskip.Node.Lookup] names it.
func (s *Service) Agree(ctx context.Context, with *cert.Certificate, t Terms) (a Agreement, err error) {
	t.Shares, t.Attempts = cmp.Or(t.Shares, 10), cmp.Or(t.Attempts, 5)
	t.Threshold = cmp.Or(t.Threshold, t.Shares)
	self := s.node.Self()
	switch {
	case t.Threshold < 2 || t.Threshold > t.Shares || t.Shares > maxShares || t.Attempts < 1:
		return a, fmt.Errorf("there must be 2 to %d shares, a threshold between 2 and their number, and an attempt", maxShares)
	case self.Client || with.Client || with.Key == self.Key:
		return a, errors.New("it takes two members, with different keys, to agree")
	}
	if err := s.node.Wait(ctx); err != nil {
		return a, err
	}
	for range t.Attempts {
		a, err = s.attempt(ctx, with, t)
		if !errors.Is(err, ErrLost) && !errors.Is(err, ErrConfirmation) {
			return a, err
		}
	}
	return a, fmt.Errorf("after %d attempts: %w; a threshold below the number of shares gets past relays that drop them",
		t.Attempts, err)
}

func (s *Service) attempt(ctx context.Context, with *cert.Certificate, t Terms) (Agreement, error) {
	self, secret := s.node.Self().Certificate, newSecret()
	offer := &pb.Share{
		Stage: pb.Share_OFFER, Session: randomSession(), Initiator: self.Bytes(), Responder: with.Bytes(),
		Shares: uint32(t.Shares), Threshold: uint32(t.Threshold),
	}
	answers, stop := s.expect(offer)
	defer stop()
	if err := s.sign(offer, secret.value()); err != nil {
		return Agreement{}, err
	}
	s.scatter(with, offer, secret.split(t.Shares, t.Threshold))

	var answer gathered
	select {
	case answer = <-answers:
	case <-time.After(attemptTimeout):
		return Agreement{}, ErrLost
	case <-ctx.Done():
		return Agreement{}, ctx.Err()
	}
	keys := secret.derive(answer.value, answer.Share, true)
	responder, err := s.open(answer.Responder)
	if err != nil || responder.Key != with.Key || !hmac.Equal(keys.answer, answer.Mac) || !signedBy(responder, answer.Share, answer.value) {
		return Agreement{}, ErrConfirmation
	}
	if responder.Peer != with.Peer {
		s.node.Book().Report(core.Conflict{Incumbent: responder, Rival: with})
		return Agreement{}, fmt.Errorf("%w: its neighbours know %s, and not %s; tell the network's operator",
			ErrImpostor, responder.Peer, with.Peer)
	}
	offer.Stage, offer.Mac, offer.Signature = pb.Share_CONFIRMATION, keys.confirmation, nil
	s.scatter(with, offer, make([][]byte, t.Shares))
	return Agreement{responder, keys.secret}, nil
}

// open verifies the certificate of one end.
func (s *Service) open(raw []byte) (*cert.Certificate, error) {
	c, err := s.node.Book().Trust().Verifier().Certificate(raw)
	if err == nil && (c.Client || !s.node.Book().Live(c)) {
		err = errors.New("not the certificate of a member")
	}
	return c, err
}
