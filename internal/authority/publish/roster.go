package publish

import (
	"context"
	"errors"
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
	"github.com/skipstone-net/skipstone/internal/protocol/member"
	"github.com/skipstone-net/skipstone/internal/protocol/roster"
	"github.com/skipstone-net/skipstone/internal/protocol/wire"
	wirepb "github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

const (
	// rosterPause lets changes bunch, since every member fetches each page.
	rosterPause = time.Second
	// absence is how long a member stays listed without checking in.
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

	// Owned by keep.
	opened    map[string]opened // by contact, so that each is verified once
	readdress *limit.Rates[peer.ID]
	// Those last seen before cutoff are not listed. It moves only once members have
	// been reaching us for long enough, or our own outage would unlist them all.
	cutoff, reachedSince time.Time
}

type opened struct {
	entry   *wirepb.Neighbour
	expires time.Time
}

func New(s *serve.Server) *Publisher {
	c := &Publisher{
		server: s, streams: limit.Quota{PerPeer: rosterStreams}, wake: make(chan struct{}, 1),
		readdress: limit.NewRates[peer.ID](1/member.CheckInInterval.Seconds(), readdressBurst),
	}
	c.current.Store(new(roster.Roster))
	c.pages = roster.NewServer(c.current.Load)
	return c
}

// Review has the roster brought up to date with the store.
func (c *Publisher) Review() { clock.Nudge(c.wake) }

// Seen reviews the roster if it does not list a member as it has just checked in.
func (c *Publisher) Seen(rawContact []byte) {
	contact, err := c.server.Latest().Verifier.Contact(rawContact)
	if err == nil && !contact.Client && contact.Addresses != nil && !proto.Equal(registry.EntryOf(contact), c.current.Load().Entry(contact.Peer)) {
		c.Review()
	}
}

// KeepRoster is the leader's work.
func (c *Publisher) KeepRoster(ctx context.Context) {
	for c.reachedSince = (time.Time{}); ; {
		wait := member.CheckInInterval
		if old, next, err := c.publish(); err != nil {
			c.server.Complain("cannot sign the roster", err)
			wait = serve.AdminPoll
		} else if next != old {
			c.server.Tasks.Go(func() { c.tell(next, next.EndsMore(old)) })
		}
		if !clock.Sleep(ctx, rosterPause) || !clock.SleepOr(ctx, wait, c.wake) {
			return
		}
	}
}

// publish returns the roster before and after.
func (c *Publisher) publish() (old, next *roster.Roster, err error) {
	var contents roster.Contents
	err = c.server.View(func(tx *storage.Tx) (err error) {
		contents.Listed, contents.Restored = c.listed(tx), registry.UnderWay(registry.StoredRecovery(tx))
		contents.Endings, err = registry.EndingsOf(tx)
		return err
	})
	if err != nil {
		return nil, nil, err
	}
	err = c.server.Update(func(tx *storage.Tx) (err error) {
		if old, err = c.stored(tx); err != nil {
			return err
		} else if old.Worn() {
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
		c.adopt(next)
	}
	return old, next, err
}

// nextEdition follows the clock, so that editions still rise after a restore.
func nextEdition(tx *storage.Tx) uint64 {
	var state pb.RosterState
	tx.Get(storage.MetaBucket, storage.RosterKey, &state)
	state.Edition = max(state.Edition+1, uint64(time.Now().UnixMilli()))
	tx.Put(storage.MetaBucket, storage.RosterKey, &state)
	return state.Edition
}

// listed returns the members that have lately been running.
func (c *Publisher) listed(tx *storage.Tx) map[peer.ID]*wirepb.Neighbour {
	var states []*pb.ContactState
	var lastSeen int64
	for key := range tx.Around(storage.ContactsBucket, "") {
		state := new(pb.ContactState)
		tx.Get(storage.ContactsBucket, key, state)
		states, lastSeen = append(states, state), max(lastSeen, state.Seen)
	}
	switch now, last := time.Now(), time.UnixMilli(lastSeen); {
	case c.reachedSince.IsZero():
		c.cutoff, c.reachedSince = last.Add(-absence), now
	case now.Sub(last) > member.CheckInInterval && (!tx.Replicated() || now.Sub(last) > member.CheckInInterval+registry.SeenSlack):
		c.reachedSince = now
	case now.Sub(c.reachedSince) > absence:
		c.cutoff = now.Add(-absence)
	}

	listed, known := map[peer.ID]*wirepb.Neighbour{}, c.opened
	c.opened = make(map[string]opened, len(known))
	for _, state := range states {
		if time.UnixMilli(state.Seen).Before(c.cutoff) {
			continue
		}
		o, ok := known[string(state.Contact)]
		if !ok {
			contact, err := tx.Verifier.Contact(state.Contact)
			if err != nil {
				continue
			}
			o = opened{registry.EntryOf(contact), contact.Expires}
		}
		c.opened[string(state.Contact)] = o
		id := peer.ID(o.entry.Peer)
		if old := c.current.Load().Entry(id); old != nil && !proto.Equal(old, o.entry) && !c.readdress.For(id).Allow() {
			o.entry = old
		}
		if o.expires.After(c.cutoff) {
			listed[id] = o.entry
		}
	}
	return listed
}

// tell has some members fetch a roster. They pass it on from there.
func (c *Publisher) tell(r *roster.Roster, urgent bool) {
	for range maxTellings {
		var contacts [][]byte
		_ = c.server.View(func(tx *storage.Tx) error { // members also fetch it when they check in
			contacts = registry.Introducers(tx, nil)
			return nil
		})
		if !urgent {
			contacts = contacts[:min(len(contacts), c.server.Founding.K)]
		}
		if c.server.Notify(contacts, wire.RosterNoticeProtocol) || !clock.Sleep(c.server.Tasks, serve.AdminPoll) || !urgent && c.current.Load() != r {
			return
		}
	}
}

// ServeRoster hands pages to whoever shows a live certificate of its own.
func (c *Publisher) ServeRoster(ctx context.Context, call *serve.Call) error {
	if _, err := call.Wait(ctx, nil); err != nil {
		return err
	}
	c.givePages(call.Stream)
	return nil
}

func (c *Publisher) givePages(s network.Stream) {
	id := s.Conn().RemotePeer()
	if !c.streams.Take(id) {
		_ = s.Reset()
		return
	}
	defer c.streams.Release(id)
	err := frame.Serve(c.server.Tasks, s, roster.Timeout, func(ctx context.Context) error {
		var hello wirepb.Hello
		if err := errors.Join(frame.Read(s, wire.MaxHello, &hello), c.catchUp()); err != nil {
			return err
		}
		contact, err := c.server.Latest().Strict.Contact(hello.Contact)
		if err != nil {
			return err
		}
		if _, ended := c.current.Load().Ended(contact.Certificate); ended || contact.Peer != id || contact.Expired(time.Now()) {
			return errors.New("it shows no live certificate of its own")
		}
		return c.pages.Serve(ctx, s)
	})
	if err != nil {
		log.Debugw("cannot serve the roster", "peer", id, "err", err)
	}
}
