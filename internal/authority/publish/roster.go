package publish

import (
	"context"
	"errors"
	"math"
	"sync/atomic"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"google.golang.org/protobuf/proto"

	"github.com/skipstone-net/skipstone/internal/authority/internal/pb"
	"github.com/skipstone-net/skipstone/internal/authority/registry"
	"github.com/skipstone-net/skipstone/internal/authority/serve"
	"github.com/skipstone-net/skipstone/internal/authority/storage"
	"github.com/skipstone-net/skipstone/internal/base/clock"
	"github.com/skipstone-net/skipstone/internal/base/frame"
	"github.com/skipstone-net/skipstone/internal/base/limit"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/member"
	"github.com/skipstone-net/skipstone/internal/protocol/roster"
	"github.com/skipstone-net/skipstone/internal/protocol/wire"
	wirepb "github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

const (
	// rosterPause lets changes bunch, since every member fetches each page.
	rosterPause = time.Second
	// absence is how long a member may go without checking in before it is marked quiet.
	absence = 3 * member.CheckInInterval
	// A member's addresses change in the roster once in a check-in interval, after
	// this many at once.
	readdressBurst = 3
	// maxTellings is how many draws of members are told of a change, if none listens.
	maxTellings   = 5
	rosterStreams = 4 // from one peer
)

// A Publisher keeps the roster. That follows from the store, so a lone server does not store it, and
// begins an edition in each run. Servers on etcd must give out the same pages, so theirs is stored.
type Publisher struct {
	server  *serve.Server
	current atomic.Pointer[roster.Roster]
	pages   *roster.Server
	streams limit.Quota
	wake    chan struct{}

	// Owned by KeepRoster.
	opened    map[string]cert.Contact // by their bytes, so that each is verified once
	readdress *limit.Rates[peer.ID]
	// Those last seen before cutoff are quiet. It moves only once members have
	// been reaching us for long enough, or our own outage would mark them all.
	cutoff, reachedSince time.Time
}

// New returns a publisher whose roster is empty until [Publisher.KeepRoster] signs one.
func New(s *serve.Server) *Publisher {
	p := &Publisher{
		server: s, streams: limit.Quota{PerPeer: rosterStreams}, wake: make(chan struct{}, 1),
		readdress: limit.NewRates[peer.ID](1/member.CheckInInterval.Seconds(), readdressBurst),
	}
	p.current.Store(new(roster.Roster))
	p.pages = roster.NewServer(p.current.Load)
	return p
}

// Review has the roster brought up to date with the store.
func (p *Publisher) Review() { clock.Nudge(p.wake) }

// Seen reviews the roster if it does not list a member as it has just checked in.
func (p *Publisher) Seen(rawContact []byte) {
	contact, err := p.server.Latest().Verifier.Contact(rawContact)
	if err != nil || contact.Client || contact.Addresses == nil {
		return
	}
	if r := p.current.Load(); r.Quiet(contact.Peer) || !proto.Equal(registry.EntryOf(contact), r.Entry(contact.Peer)) {
		p.Review()
	}
}

// KeepRoster is the leader's work.
func (p *Publisher) KeepRoster(ctx context.Context) {
	p.reachedSince = time.Time{}
	for {
		wait := member.CheckInInterval
		old, next, err := p.publish()
		if err != nil {
			p.server.Complain("cannot sign the roster", err)
			wait = serve.AdminPoll
		} else if next != old {
			p.server.Tasks.Go(func() { p.tell(next, next.EndsMore(old)) })
		}
		if !clock.Sleep(ctx, rosterPause) || !clock.SleepOr(ctx, wait, p.wake) {
			return
		}
	}
}

// publish returns the roster before and after.
func (p *Publisher) publish() (old, next *roster.Roster, err error) {
	var contents roster.Contents
	err = p.server.View(func(tx *storage.Tx) (err error) {
		contents.Listed, contents.Quiet = p.listed(tx)
		contents.Restored = registry.UnderWay(registry.StoredRecovery(tx))
		contents.Endings, err = registry.EndingsOf(tx)
		return err
	})
	if err != nil {
		return nil, nil, err
	}
	err = p.server.Update(func(tx *storage.Tx) (err error) {
		old, err = p.stored(tx)
		if err != nil {
			return err
		}
		if old.Worn() || old.Mark().Edition < lastEdition(tx) {
			next, err = roster.Sign(tx.Key, nextEdition(tx), contents)
		} else {
			next, err = old.Amend(tx.Key, contents)
		}
		if err == nil && tx.Replicated() {
			keepPages(tx, old, next)
		}
		return err
	})
	if err == nil {
		p.adopt(next)
	}
	return old, next, err
}

// lastEdition is the latest that our key is known to have signed.
func lastEdition(tx *storage.Tx) uint64 {
	var state pb.RosterState
	tx.Get(storage.MetaBucket, storage.RosterKey, &state)
	return state.Edition
}

// nextEdition follows the clock, so that editions mostly still rise after a restore.
func nextEdition(tx *storage.Tx) uint64 {
	edition := max(lastEdition(tx)+1, uint64(time.Now().UnixMilli()))
	tx.Put(storage.MetaBucket, storage.RosterKey, &pb.RosterState{Edition: edition})
	return edition
}

// Overtake begins another edition if a page shows that we have signed a later one than we know
// of. Members would take none of our news otherwise.
func (p *Publisher) Overtake(signed *wirepb.Signed) error {
	page, _ := roster.OpenPage(p.server.Latest().Charter.Authority(), signed)
	shown := page.GetEdition()
	if shown <= p.current.Load().Mark().Edition || shown > math.MaxInt64 { // which no clock has written
		return nil
	}
	defer p.Review()
	return p.server.UpdateInBatch(func(tx *storage.Tx) error {
		if shown > lastEdition(tx) {
			tx.Put(storage.MetaBucket, storage.RosterKey, &pb.RosterState{Edition: shown})
		}
		return nil
	})
}

// tell has some members fetch a roster. They pass it on from there.
func (p *Publisher) tell(r *roster.Roster, urgent bool) {
	for range maxTellings {
		var contacts [][]byte
		_ = p.server.View(func(tx *storage.Tx) error { // members also fetch it when they check in
			contacts = registry.Introducers(tx, nil)
			return nil
		})
		if !urgent {
			contacts = contacts[:min(len(contacts), p.server.Founding.K)]
		}
		if p.server.Notify(contacts, wire.RosterNoticeProtocol) {
			return
		}
		if !clock.Sleep(p.server.Tasks, serve.AdminPoll) || !urgent && p.current.Load() != r {
			return
		}
	}
}

// ServeRoster hands pages to whoever shows a live certificate of its own.
func (p *Publisher) ServeRoster(ctx context.Context, call *serve.Call) error {
	if _, err := call.Wait(ctx, nil); err != nil {
		return err
	}
	p.givePages(call.Stream)
	return nil
}

func (p *Publisher) givePages(s network.Stream) {
	id := s.Conn().RemotePeer()
	if !p.streams.Take(id) {
		_ = s.Reset()
		return
	}
	defer p.streams.Release(id)
	err := frame.Serve(p.server.Tasks, s, roster.Timeout, func(ctx context.Context) error {
		var hello wirepb.Hello
		if err := errors.Join(frame.Read(s, wire.MaxHello, &hello), p.catchUp()); err != nil {
			return err
		}
		contact, err := p.server.Latest().Strict.Contact(hello.Contact)
		if err != nil {
			return err
		}
		if _, ended := p.current.Load().Ended(contact.Certificate); ended || contact.Peer != id || contact.Expired(time.Now()) {
			return errors.New("it shows no live certificate of its own")
		}
		return p.pages.Serve(ctx, s)
	})
	if err != nil {
		log.Debugw("cannot serve the roster", "peer", id, "err", err)
	}
}
