package anon

import (
	"context"
	"crypto/ed25519"
	"errors"
	"fmt"
	"time"

	"github.com/skipstone-net/skipstone/anon/internal/cell"
	"github.com/skipstone-net/skipstone/anon/internal/onion"
	"github.com/skipstone-net/skipstone/authority/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/ibe"
	"github.com/skipstone-net/skipstone/internal/protocol/sealed"
	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

// This file is a client's side of an introduction. Any faulty or absent member on
// its way loses an onion, so the client sends one to each point in turn, by a new
// path each time, until one is answered.

const (
	introductionTimeout = 30 * time.Second
	// The pause between onions grows from the first to the last.
	firstPause   = 250 * time.Millisecond
	lastPause    = time.Second
	replyHeaders = 2 // in each request
	// doubt is the silence after which we ask the authority whether the name exists.
	// Asking at once would tell it of every name that anyone visits.
	doubt = 5 * time.Second
)

func (n *Node) introduce(ctx context.Context, name string) (*pb.Invitation, cell.Hop, error) {
	if n.overlay.Self().Client {
		return nil, cell.Hop{}, errors.New("only a member can reach a hidden service: a client has no place to be answered at")
	}
	offer, err := cell.NewOffer()
	if err := errors.Join(err, n.Wait(ctx)); err != nil {
		return nil, cell.Hop{}, err
	}
	ctx, cancel := context.WithTimeoutCause(ctx, introductionTimeout, fmt.Errorf("%w: it has not answered in %v", ErrOffline, introductionTimeout))
	defer cancel()
	ctx, fail := context.WithCancelCause(ctx)
	defer fail(nil)
	defer time.AfterFunc(doubt, func() {
		exists := func(sealed.Context) *pb.SealedRequest {
			return &pb.SealedRequest{Body: &pb.SealedRequest_Exists{Exists: name}}
		}
		if reply, err := n.askAnonymously(ctx, exists); err == nil && !reply.Taken {
			fail(fmt.Errorf("%w: check its spelling", ErrUnknownName))
		}
	}).Stop()

	replies, points, due := make(chan []byte, maxReplies), n.introductionPoints(name), time.NewTimer(0)
	defer due.Stop()
	for sent, start := 0, random.IntN(len(points)); ; {
		select {
		case <-due.C:
			address, packet, err := n.wrapRequest(ctx, name, points[(start+sent)%len(points)], offer, replies)
			if err != nil {
				return nil, cell.Hop{}, err
			}
			n.spawn(func() { _ = n.onions.send(ctx, address, packet) })
			due.Reset(min(lastPause, firstPause*time.Duration(1+sent/(2*len(points)))))
			sent++
		case reply := <-replies:
			inv := new(pb.Invitation)
			if unpad(reply, inv) != nil || len(inv.Cookie) != cookieSize || inv.Group > 32 || len(inv.OwnerKey) != ed25519.PublicKeySize {
				continue
			}
			hop, transcript, err := offer.Finish(inv.Ciphertext, serviceContext(n.overlay.Charter().Network, name, inv))
			if err == nil && ed25519.Verify(inv.OwnerKey, transcript, inv.Signature) {
				return inv, hop, nil
			}
		case <-ctx.Done():
			return nil, cell.Hop{}, context.Cause(ctx)
		}
	}
}

// wrapRequest builds an onion to one point, from our own table and slot numbers
// alone. Replies to it go to the channel until ctx ends.
func (n *Node) wrapRequest(ctx context.Context, name string, point cert.Key, offer *cell.Offer, replies chan<- []byte) (cert.Key, *onion.Packet, error) {
	master, err := n.masterKey()
	if err != nil {
		return "", nil, err
	}
	now := n.overlay.Now()
	intro := &pb.Introduction{Offer: offer.Public, Expires: now.Add(onion.Lifetime).UnixMilli()}
	for range replyHeaders {
		back, err := n.onionPath(false, "")
		if err != nil {
			return "", nil, err
		}
		header, opener, err := onion.NewReplyHeader(master, back, now, n.overlay.Self().Key)
		if err == nil {
			err = n.onions.await(ctx, opener, replies)
		}
		if err != nil {
			return "", nil, err
		}
		intro.ReplyHeaders = append(intro.ReplyHeaders, header[:])
	}
	request, err1 := sealRequest(master, n.identity(ibe.Service, name), intro)
	path, err2 := n.onionPath(true, point)
	if err := errors.Join(err1, err2); err != nil {
		return "", nil, err
	}
	packet, err := onion.Wrap(master, append(path, n.layer(point)), now, request)
	return path[0].Address, packet, err
}
