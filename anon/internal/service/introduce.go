package service

import (
	"context"
	"crypto/ed25519"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/skipstone-net/skipstone/anon/internal/cell"
	"github.com/skipstone-net/skipstone/anon/internal/onion"
	"github.com/skipstone-net/skipstone/internal/base/clock"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/pathing"
	"github.com/skipstone-net/skipstone/internal/protocol/sealed"
	"github.com/skipstone-net/skipstone/internal/protocol/wire"
	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

// This file is a visitor's side of an introduction. Any faulty or absent member on its way
// loses an onion, so the visitor sends one to each point in turn, by a new path each time,
// until one is answered. If that takes long there may be a flood, and it knocks as well.

const (
	introductionTimeout = 30 * time.Second
	// The pause between onions grows from the first to the last.
	firstPause = 250 * time.Millisecond
	lastPause  = time.Second
	// doubt is the silence after which we ask the authority whether the name exists.
	// Asking at once would tell it of every name that anyone visits.
	doubt = 5 * time.Second
)

// When, in seconds, another way is opened, and when we knock.
var (
	wayTimes   = []time.Duration{0, 1, 3, 6, 12, 20}
	knockTimes = []time.Duration{2, 3, 4, 5, 6, 7, 10, 13, 16, 20, 24}
)

// An introduction is one offer to meet, however often it is sent.
type introduction struct {
	*Services
	visit
	ctx     context.Context
	offer   *cell.Offer
	points  []cert.Key // in the order in which to try them
	replies chan []byte
	opened  chan struct{} // signals a new way

	mu     sync.Mutex
	ways   []*way
	wayErr error
}

func (s *Services) introduce(ctx context.Context, v visit) (*pb.Invitation, cell.Hop, error) {
	offer, err := cell.NewOffer()
	if err := errors.Join(err, s.home.Wait(ctx)); err != nil {
		return nil, cell.Hop{}, err
	}
	unanswered := fmt.Errorf("%w: it has not answered in %v", ErrOffline, introductionTimeout)
	ctx, cancel := context.WithTimeoutCause(ctx, introductionTimeout, unanswered)
	defer cancel()
	ctx, fail := context.WithCancelCause(ctx)
	defer fail(nil)
	in := &introduction{
		Services: s, visit: v, ctx: ctx, offer: offer, points: Points(s.view, v.name),
		replies: make(chan []byte, maxReplies), opened: make(chan struct{}, 1),
	}
	pathing.Random.Shuffle(len(in.points), func(i, j int) { in.points[i], in.points[j] = in.points[j], in.points[i] })

	in.schedule(wayTimes, func(int) {
		if err := in.openWay(); errors.Is(err, pathing.ErrTooFew) && in.way(0) == nil {
			fail(err)
		}
	})
	in.schedule(knockTimes, in.knock)
	in.schedule([]time.Duration{doubt / time.Second}, func(int) {
		reply, err := s.circuits.Ask(ctx, func(sealed.Context) *pb.SealedRequest {
			return &pb.SealedRequest{Body: &pb.SealedRequest_Exists{Exists: v.name}}
		})
		if err == nil && !reply.Taken {
			fail(fmt.Errorf("%w: check its spelling", ErrUnknownName))
		}
	})
	s.work.Go(in.sendOnions)
	return in.await()
}

// schedule runs fn at each of so many seconds from now, while the introduction lasts.
func (in *introduction) schedule(seconds []time.Duration, fn func(turn int)) {
	for turn, after := range seconds {
		in.work.Go(func() {
			if clock.Sleep(in.ctx, after*time.Second) {
				fn(turn)
			}
		})
	}
}

// await returns the first invitation that the name's owner has signed.
func (in *introduction) await() (*pb.Invitation, cell.Hop, error) {
	for {
		select {
		case reply := <-in.replies:
			inv := new(pb.Invitation)
			if unpad(reply, inv) != nil || !wellFormed(inv) {
				continue
			}
			hop, transcript, err := in.offer.Finish(inv.Ciphertext, serviceContext(in.view.Charter().Network, in.name, inv))
			if err == nil && ed25519.Verify(inv.OwnerKey, transcript, inv.Signature) {
				return inv, hop, nil
			}
		case <-in.ctx.Done():
			return nil, cell.Hop{}, in.failure()
		}
	}
}

func wellFormed(inv *pb.Invitation) bool {
	return len(inv.Cookie) == wire.CookieSize && len(inv.OwnerKey) == ed25519.PublicKeySize &&
		inv.Group <= 32 && len(inv.Revealed) <= cert.MaxKeySize
}

// failure does not blame the service if we could not even ask it.
func (in *introduction) failure() error {
	in.mu.Lock()
	defer in.mu.Unlock()
	if err := context.Cause(in.ctx); len(in.ways) > 0 || !errors.Is(err, ErrOffline) {
		return err
	}
	return errors.Join(errNoWay, in.wayErr)
}

// request seals the offer anew, with the ways back that are open now.
func (in *introduction) request() ([]byte, error) {
	intro := &pb.Introduction{Offer: in.offer.Public, Expires: in.view.Now().Add(onion.Lifetime).UnixMilli(), Ports: true}
	for age := range replyHeaders {
		w := in.way(age)
		if w == nil {
			break
		}
		intro.ReplyHeaders = append(intro.ReplyHeaders, w.header[:])
	}
	if len(intro.ReplyHeaders) == 0 {
		return nil, errNoWay
	}
	return SealRequest(in.view, in.name, intro)
}

func (in *introduction) sendOnions() {
	select {
	case <-in.opened:
	case <-in.ctx.Done():
	}
	for sent := 0; in.ctx.Err() == nil; sent++ {
		if w := in.way(sent % replyHeaders); w != nil {
			in.work.Go(func() {
				if err := in.sendOnion(w, in.points[sent%len(in.points)]); err != nil {
					log.Debugw("cannot send a request", "err", err)
				}
			})
		}
		clock.Sleep(in.ctx, min(lastPause, firstPause*time.Duration(1+sent/(2*len(in.points)))))
	}
}

func (in *introduction) sendOnion(by *way, point cert.Key) error {
	request, err := in.request()
	if err != nil {
		return err
	}
	address, packet, err := WrapRequest(in.view, point, request)
	if err != nil {
		return err
	}
	return by.Post(in.ctx, wire.OnionService, &pb.Onion{Packet: packet[:], Address: []byte(address)})
}

// knock takes a request to a point by a circuit, with a pass if we have one.
func (in *introduction) knock(turn int) {
	c, err := in.circuits.To(in.ctx, in.points[turn%len(in.points)])
	if err != nil {
		return
	}
	defer c.Close()
	request := new(pb.Request)
	request.Sealed, err = in.request()
	if err != nil {
		return
	}
	if pass, ok := in.passes.forVisit(in.view, in.visit); ok {
		request.Pass = pass.Show(request.Sealed)
	}
	_ = c.Call(in.ctx, wire.KnockService, request, &pb.Blob{})
}
