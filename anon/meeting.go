package anon

import (
	"context"
	"crypto/ed25519"
	"errors"
	"net"
	"sync/atomic"
	"time"

	"github.com/libp2p/go-yamux/v5"

	"github.com/skipstone-net/skipstone/anon/internal/cell"
	"github.com/skipstone-net/skipstone/anon/internal/onion"
	"github.com/skipstone-net/skipstone/internal/base/frame"
	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

// This file is a service's side of meeting one client.

const (
	maxMeetings = 256 // clients of one service, connected or on their way
	// maxReplies is how many of one client's reply headers are used.
	maxReplies = 32
	// meetingPlaces is how many rendezvous relays are tried.
	meetingPlaces = 16
)

// A meeting is with one client, whose request may come by several points.
type meeting struct {
	ready      chan struct{} // closed once invitation is set, or will not be
	invitation []byte
	replies    atomic.Int32
}

// welcome answers a request, and reports false if there is no room for it.
func (l *listener) welcome(intro *pb.Introduction) bool {
	l.mu.Lock()
	m := l.meetings[string(intro.Offer)]
	if m == nil && len(l.meetings) < maxMeetings {
		m = &meeting{ready: make(chan struct{})}
		l.meetings[string(intro.Offer)] = m
		l.spawn(func() {
			if err := l.meet(m, intro.Offer); err != nil {
				log.Debugw("a meeting has ended", "err", err)
			}
			l.mu.Lock()
			defer l.mu.Unlock()
			delete(l.meetings, string(intro.Offer))
		})
	}
	l.mu.Unlock()
	for _, raw := range intro.ReplyHeaders {
		if m != nil && len(raw) == onion.ReplyHeaderSize && m.replies.Add(1) <= maxReplies {
			l.spawn(func() {
				if <-m.ready; m.invitation != nil {
					l.reply((*onion.ReplyHeader)(raw), m.invitation)
				}
			})
		}
	}
	return m != nil
}

// reply goes in at the end of a circuit, as the client chose its first address.
func (l *listener) reply(header *onion.ReplyHeader, invitation []byte) {
	ctx, cancel := context.WithTimeout(l.life, buildTimeout)
	defer cancel()
	address, packet, err := header.Wrap(invitation)
	if err == nil && l.reveal {
		err = l.onions.send(ctx, address, packet)
	} else if err == nil {
		var conn net.Conn
		if conn, err = l.openAny(ctx, onionService); err == nil {
			err = errors.Join(frame.Write(conn, &pb.Onion{Packet: packet[:], Address: []byte(address)}), conn.Close())
		}
	}
	if err != nil {
		log.Debugw("cannot answer a request", "err", err)
	}
}

// openAny is Open on either of two circuits, so that no one last relay can swallow
// every reply.
func (n *Node) openAny(ctx context.Context, service string) (net.Conn, error) {
	c, err := n.Circuit(ctx)
	if err == nil && random.IntN(2) == 0 {
		c, err = n.Circuit(ctx, c)
	}
	if err != nil {
		return nil, err
	}
	return c.Open(ctx, service)
}

// meet waits for the client at a rendezvous, and serves it until it goes.
func (l *listener) meet(m *meeting, offer []byte) error {
	ctx, cancel := context.WithCancel(l.life)
	defer cancel()
	lonely := time.AfterFunc(meetingTimeout, cancel)
	defer lonely.Stop()
	inv := &pb.Invitation{OwnerKey: l.ownerKey()}
	arrive, err := l.wait(ctx, inv)
	var hop cell.Hop
	if err == nil {
		var transcript []byte
		if hop, inv.Ciphertext, transcript, err = cell.Accept(offer, serviceContext(l.overlay.Charter().Network, l.name, inv)); err == nil {
			inv.Signature = ed25519.Sign(l.owner, transcript)
			m.invitation, err = pad(inv, onion.MessageSize)
		}
	}
	if close(m.ready); err != nil {
		return err
	}

	conn, err := arrive()
	if err != nil {
		return err
	}
	context.AfterFunc(ctx, func() { _ = conn.Close() })
	session, err := yamux.Server(cell.End(conn, hop), muxConfig(), l.memory.forSession())
	if err != nil {
		return err
	}
	defer session.Close()
	for {
		stream, err := session.AcceptStream()
		if err != nil {
			return err
		}
		lonely.Stop()
		select {
		case l.conns <- stream:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

// wait finds a place to meet, which it writes into inv and keeps until ctx ends.
// The function that it returns gives the connection to the client.
func (l *listener) wait(ctx context.Context, inv *pb.Invitation) (arrive func() (net.Conn, error), err error) {
	if l.reveal {
		inv.Cookie, inv.Revealed = randomBytes(cookieSize), []byte(l.overlay.Self().Key)
		cookie := [cookieSize]byte(inv.Cookie)
		arrival, ok := l.rendezvous.expect(cookie)
		if !ok {
			return nil, errors.New("too many clients are on their way")
		}
		context.AfterFunc(ctx, func() { l.rendezvous.take(cookie) })
		return func() (net.Conn, error) {
			client, came := l.rendezvous.await(ctx, cookie, arrival)
			if !came {
				return nil, errors.New("the client has not come")
			}
			context.AfterFunc(ctx, func() { close(client.done) })
			return client.Conn, nil
		}, nil
	}
	place, err := firstOf(ctx, meetingPlaces, func(ctx context.Context, _ int) (*venue, error) {
		v := &venue{Invitation: &pb.Invitation{Cookie: randomBytes(cookieSize), Group: uint32(l.newestGroup())}}
		var err error
		if v.Circuit, err = l.build(ctx, max(l.hops, defaultHops), meetingPlace(v.Invitation), 1); err != nil {
			return nil, err
		}
		if v.conn, err = v.begin(ctx, rendezvousService, &pb.Meeting{Cookie: v.Cookie, Host: true}, &pb.Blob{}); err != nil {
			return nil, errors.Join(err, v.Close())
		}
		return v, nil
	})
	if err != nil {
		return nil, err
	}
	context.AfterFunc(ctx, func() { _ = place.Close() })
	inv.Cookie, inv.Group = place.Cookie, place.Group
	return func() (net.Conn, error) { return place.conn, nil }, nil
}

// A venue is a rendezvous relay at which we wait.
type venue struct {
	*pb.Invitation
	*Circuit
	conn net.Conn
}
