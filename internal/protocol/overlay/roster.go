package overlay

import (
	"context"
	"errors"
	"math/rand/v2"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"google.golang.org/protobuf/types/known/emptypb"

	"github.com/skipstone-net/skipstone/internal/base/clock"
	"github.com/skipstone-net/skipstone/internal/base/frame"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/roster"
	"github.com/skipstone-net/skipstone/internal/protocol/trust"
	"github.com/skipstone-net/skipstone/internal/protocol/wire"
)

// This file passes the roster on. Frames say how much of it their sender has, and a
// receiver that has less fetches the rest from there.

const (
	rosterStreams = 4 // from one peer
	// turnWait is about how long a peer that stalls keeps us from fetching from another.
	turnWait = 2 * time.Second
	// A peer's word that it has more is acted on this often, with a pause after each.
	fetchTries = 3
	fetchPause = 2 * time.Second
)

func (b *Book) roster() *roster.Roster { return b.Trust().Roster() }

func (d *Driver) serveRoster() {
	server := roster.NewServer(d.roster)
	d.SetStreamHandler(wire.RosterProtocol, rosterStreams, func(_ *cert.Certificate, s network.Stream) { _ = server.Serve(d.work, s) })
	d.Host.SetStreamHandler(wire.RosterNoticeProtocol, func(s network.Stream) {
		_ = frame.Serve(d.work, s, roster.Timeout, func(ctx context.Context) error {
			if s.Conn().RemotePeer() != d.Charter().Authority() || ctx.Err() != nil {
				return ErrClosed
			}
			readErr := frame.Read(s, 1, &emptypb.Empty{})
			fetchErr := d.FetchRoster(ctx, s.Conn().RemotePeer())
			return errors.Join(readErr, fetchErr, frame.Write(s, &emptypb.Empty{}))
		})
	})
}

// FetchRoster gets what a member or the authority has of the roster beyond ours.
func (d *Driver) FetchRoster(ctx context.Context, from peer.ID) (err error) {
	for more := true; more; {
		more, err = d.fetchPages(ctx, from)
	}
	return err
}

func (d *Driver) fetchPages(ctx context.Context, from peer.ID) (more bool, err error) {
	ctx, cancel := context.WithTimeout(ctx, roster.Timeout)
	defer cancel()
	s, err := d.NewStream(ctx, d.Self(), from, wire.RosterProtocol)
	if err != nil {
		return false, err
	}
	asked := d.Trust().Wanted()
	reply, err := roster.Fetch(ctx, s, asked)
	if err != nil {
		return false, err
	}
	if from == d.Charter().Authority() && reply.Edition != 0 && reply.Edition < asked.Edition {
		return false, d.member.ShowEdition(ctx)
	}
	err = d.member.Hear(trust.News{Pages: reply.Pages})
	return err == nil && reply.Full && d.Trust().Wanted() != asked, err
}

// follow fetches from a peer whenever it claims to have more than we do. Peers take
// turns, so that a page comes once and not from every neighbour.
func (d *Driver) follow(ctx context.Context, from peer.ID, claim roster.Mark) {
	for tries := 0; tries < fetchTries && claim.After(d.roster().Mark()); {
		before, mine := d.Trust().Wanted(), false
		select {
		case d.turn <- struct{}{}:
			mine = true
		case <-time.After(turnWait/2 + rand.N(turnWait)):
		case <-ctx.Done():
			return
		}
		more := true
		if (mine || d.Trust().Wanted() == before) && claim.After(d.roster().Mark()) {
			more, _ = d.fetchPages(ctx, from)
		}
		if mine {
			<-d.turn
		}
		if !more {
			tries++
			clock.Sleep(ctx, fetchPause)
		}
	}
}

// Behind reports whether we still lack some of the roster that a peer has claimed to have.
func (d *Driver) Behind() bool {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.claimed.After(d.roster().Mark())
}

// A follower runs [Driver.follow] for one stream, on the latest of its claims.
type follower struct {
	claims chan roster.Mark
}

func (f *follower) claim(ctx context.Context, d *Driver, from peer.ID, claim roster.Mark) {
	if !claim.After(d.roster().Mark()) {
		return
	}
	d.mu.Lock()
	if claim.After(d.claimed) {
		d.claimed = claim
	}
	d.mu.Unlock()
	if f.claims == nil {
		f.claims = make(chan roster.Mark, 1)
		go func() {
			for {
				select {
				case claim := <-f.claims:
					d.follow(ctx, from, claim)
				case <-ctx.Done():
					return
				}
			}
		}()
	}
	select {
	case <-f.claims:
	default:
	}
	f.claims <- claim
}
