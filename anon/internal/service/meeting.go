package service

import (
	"context"
	"crypto/ed25519"
	"errors"
	"net"
	"sync/atomic"
	"time"

	"github.com/skipstone-net/skipstone/anon/internal/cell"
	"github.com/skipstone-net/skipstone/anon/internal/circuit"
	"github.com/skipstone-net/skipstone/anon/internal/mux"
	"github.com/skipstone-net/skipstone/anon/internal/onion"
	"github.com/skipstone-net/skipstone/anon/internal/room"
	"github.com/skipstone-net/skipstone/anon/internal/view"
	"github.com/skipstone-net/skipstone/internal/protocol/pathing"
	"github.com/skipstone-net/skipstone/internal/protocol/wire"
	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

// This file is a service's side of meeting one visitor.

const (
	// Visitors of one service, connected or on their way, and their connections.
	maxMeetings = 256
	maxStreams  = 1000
	// meetingPatience is how long a meeting may carry nothing before it yields to a new one.
	meetingPatience = 15 * time.Second
	// replyHeaders is how many of one request's are used, and maxReplies of one visitor's.
	replyHeaders = 2
	maxReplies   = 64
)

// A meeting is with one visitor, whose request may come by several points.
type meeting struct {
	ctx  context.Context
	seat *room.Seat

	ready      chan struct{} // closed once invitation is set, or will not be
	invitation []byte
	replies    atomic.Int32
}

// welcome answers a request, and reports false if there is no room for it.
func (l *Listener) welcome(intro *pb.Introduction, pass view.PassID) (answered bool) {
	for _, raw := range intro.ReplyHeaders[:min(len(intro.ReplyHeaders), replyHeaders)] {
		if len(raw) != onion.ReplyHeaderSize {
			continue
		}
		// Each reply by a venue of its own, so that no one last relay can swallow them all.
		by := l.inUse.pick(pass == "")
		if by == nil {
			break
		}
		if m := l.meeting(intro, pass); m != nil && m.replies.Add(1) <= maxReplies {
			answered = l.work.Go(func() { l.reply(m, by, (*onion.ReplyHeader)(raw)) })
		}
	}
	return answered
}

// meeting returns the one that a request belongs to, or nil if there is no room.
func (l *Listener) meeting(intro *pb.Introduction, pass view.PassID) *meeting {
	l.mu.Lock()
	defer l.mu.Unlock()
	if m := l.meetings[string(intro.Offer)]; m != nil {
		m.seat.Touch()
		return m
	}
	ctx, end := context.WithCancel(l.life)
	m := &meeting{ctx: ctx, seat: l.seats.Enter(pass, end), ready: make(chan struct{})}
	started := m.seat != nil && l.work.Go(func() {
		log.Debugw("a meeting has ended", "err", l.meet(m, intro))
		end()
		m.seat.Leave()
		l.mu.Lock()
		defer l.mu.Unlock()
		delete(l.meetings, string(intro.Offer))
	})
	if !started {
		end()
		return nil
	}
	l.meetings[string(intro.Offer)] = m
	return m
}

// reply goes in at the end of a circuit, as the visitor chose its first address.
func (l *Listener) reply(m *meeting, by *venue, header *onion.ReplyHeader) {
	<-m.ready
	if m.invitation == nil {
		return
	}
	address, packet, err := header.Wrap(m.invitation)
	if err == nil {
		err = by.Post(m.ctx, wire.OnionService, &pb.Onion{Packet: packet[:], Address: []byte(address)})
	}
	if err != nil {
		log.Debugw("cannot answer a request", "err", err)
	}
}

// invite answers the visitor's offer, and leaves the signed invitation with the meeting.
func (l *Listener) invite(m *meeting, inv *pb.Invitation, offer []byte) (cell.Hop, error) {
	hop, ciphertext, transcript, err := cell.Accept(offer, serviceContext(l.view.Charter().Network, l.name, inv))
	if err != nil {
		return cell.Hop{}, err
	}
	inv.Ciphertext, inv.Signature = ciphertext, ed25519.Sign(l.owner, transcript)
	m.invitation, err = pad(inv, onion.MessageSize)
	return hop, err
}

// meet waits for the visitor, and serves it until it goes.
func (l *Listener) meet(m *meeting, intro *pb.Introduction) error {
	ctx, cancel := context.WithCancel(m.ctx)
	defer cancel()
	lonely := time.AfterFunc(wire.MeetingTimeout, cancel)
	defer lonely.Stop()

	inv := &pb.Invitation{OwnerKey: l.ownerKey(), Ports: l.Confirm}
	at, arrive, err := l.wait(ctx, inv)
	var hop cell.Hop
	if err == nil {
		hop, err = l.invite(m, inv, intro.Offer)
	}
	close(m.ready)
	if err != nil {
		return err
	}
	conn, err := arrive()
	if err != nil {
		return err
	}
	return l.streams.Serve(ctx, cell.End(conn, hop), &mux.Session{Touch: m.seat.Touch}, func(s *mux.Stream) {
		if lonely.Stop() && at != nil {
			at.came.Add(1)
		}
		l.work.Go(func() { l.offer(s, inv.Ports) })
	})
}

// wait takes a place to meet, which it writes into inv and keeps until ctx ends. The
// function that it returns gives the connection to the visitor.
func (l *Listener) wait(ctx context.Context, inv *pb.Invitation) (at *venue, arrive func() (net.Conn, error), err error) {
	if l.Reveal {
		inv.Cookie, inv.Revealed = pathing.RandomBytes(wire.CookieSize), []byte(l.view.Self().Key)
		return nil, l.home.Host(ctx, [wire.CookieSize]byte(inv.Cookie)), nil
	}
	at = l.inUse.pick(false)
	if at == nil {
		return nil, nil, errors.New("there is no venue")
	}
	at.invited.Add(1)
	inv.Cookie, inv.Group = cookieFor(at.Last().Key)
	asking, cancel := context.WithTimeout(ctx, circuit.StepTimeout)
	defer cancel()
	conn, err := at.Begin(asking, wire.RendezvousService, &pb.Meeting{Cookie: inv.Cookie, Host: true}, &pb.Blob{})
	if err != nil {
		return nil, nil, err
	}
	context.AfterFunc(ctx, func() { _ = conn.Close() })
	return at, func() (net.Conn, error) { return conn, nil }, nil
}
