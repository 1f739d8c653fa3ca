package authority

import (
	"context"
	"errors"
	"sync/atomic"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"google.golang.org/protobuf/proto"

	"github.com/skipstone-net/skipstone/internal/authority/internal/pb"
	"github.com/skipstone-net/skipstone/internal/base/clock"
	"github.com/skipstone-net/skipstone/internal/base/frame"
	"github.com/skipstone-net/skipstone/internal/base/limit"
	client "github.com/skipstone-net/skipstone/internal/protocol/member"
	"github.com/skipstone-net/skipstone/internal/protocol/roster"
	"github.com/skipstone-net/skipstone/internal/protocol/store"
	"github.com/skipstone-net/skipstone/internal/protocol/wire"
	wirepb "github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

const (
	// rosterPause lets changes bunch, since every member fetches each page.
	rosterPause = time.Second
	// absence is how long a member stays listed without checking in.
	absence = 3 * client.CheckInInterval
	// A member's addresses change in the roster once in a check-in interval, after
	// this many at once.
	readdressBurst = 3
	// maxTellings is how many draws of members are told of a change, if none listens.
	maxTellings   = 5
	rosterStreams = 4 // from one peer
)

// A clerk keeps the roster. That follows from the store, so a lone server does not store it, and
// begins an edition in each run. Servers on etcd must give out the same pages, so theirs is stored.
type clerk struct {
	server  *server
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

func newClerk(s *server) *clerk {
	c := &clerk{
		server: s, streams: limit.Quota{PerPeer: rosterStreams}, wake: make(chan struct{}, 1),
		readdress: limit.NewRates[peer.ID](1/client.CheckInInterval.Seconds(), readdressBurst),
	}
	c.current.Store(new(roster.Roster))
	c.pages = roster.NewServer(c.current.Load)
	return c
}

// review has the roster brought up to date with the store.
func (c *clerk) review() { clock.Nudge(c.wake) }

// seen reviews the roster if it does not list a member as it has just checked in.
func (c *clerk) seen(rawContact []byte) {
	contact, err := c.server.latest().verifier.Contact(rawContact)
	if err == nil && !contact.Client && contact.Addresses != nil && !proto.Equal(entryOf(contact), c.current.Load().Entry(contact.Peer)) {
		c.review()
	}
}

// keep is the leader's work.
func (c *clerk) keep(ctx context.Context) {
	for c.reachedSince = (time.Time{}); ; {
		wait := client.CheckInInterval
		if old, next, err := c.publish(); err != nil {
			c.server.complain("cannot sign the roster", err)
			wait = adminPoll
		} else if next != old {
			c.server.tasks.Go(func() { c.tell(next, next.EndsMore(old)) })
		}
		if !clock.Sleep(ctx, rosterPause) || !clock.SleepOr(ctx, wait, c.wake) {
			return
		}
	}
}

// publish returns the roster before and after.
func (c *clerk) publish() (old, next *roster.Roster, err error) {
	var contents roster.Contents
	err = c.server.view(func(tx *txn) (err error) {
		contents.Listed, contents.Restored = c.listed(tx), underWay(storedRecovery(tx))
		contents.Endings, err = endingsOf(tx)
		return err
	})
	if err != nil {
		return nil, nil, err
	}
	err = c.server.update(func(tx *txn) (err error) {
		if old, err = c.stored(tx); err != nil {
			return err
		} else if old.Worn() {
			next, err = roster.Sign(tx.key, nextEdition(tx), contents)
		} else {
			next, err = old.Amend(tx.key, contents)
		}
		if err == nil && tx.replicated() {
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
func nextEdition(tx *txn) uint64 {
	var state pb.RosterState
	tx.Get(metaBucket, rosterKey, &state)
	state.Edition = max(state.Edition+1, uint64(time.Now().UnixMilli()))
	tx.Put(metaBucket, rosterKey, &state)
	return state.Edition
}

// listed returns the members that have lately been running.
func (c *clerk) listed(tx *txn) map[peer.ID]*wirepb.Neighbour {
	var states []*pb.ContactState
	var lastSeen int64
	for key := range tx.Around(contactsBucket, "") {
		state := new(pb.ContactState)
		tx.Get(contactsBucket, key, state)
		states, lastSeen = append(states, state), max(lastSeen, state.Seen)
	}
	switch now, last := time.Now(), time.UnixMilli(lastSeen); {
	case c.reachedSince.IsZero():
		c.cutoff, c.reachedSince = last.Add(-absence), now
	case now.Sub(last) > client.CheckInInterval && (!tx.replicated() || now.Sub(last) > client.CheckInInterval+seenSlack):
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
			contact, err := tx.verifier.Contact(state.Contact)
			if err != nil {
				continue
			}
			o = opened{entryOf(contact), contact.Expires}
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

// endingsOf returns those that a certificate or a record could still outlive, and those that a
// restored authority may need back, since it would renew even an expired certificate.
func endingsOf(tx *txn) (map[peer.ID]*wirepb.Ending, error) {
	endings := map[peer.ID]*wirepb.Ending{}
	horizon := time.Now().Add(-endingTail).UnixMilli()
	if recovery := storedRecovery(tx); underWay(recovery) && recovery.Began != 0 { // which may yet be prolonged
		horizon = min(horizon, recovery.Began)
	}
	recent := time.Now().Add(-lifetime(tx)).UnixMilli()
	for _, bucket := range []store.Bucket{forgottenBucket, membersBucket} {
		for id := range tx.Around(bucket, "") {
			var state pb.MemberState
			tx.Get(bucket, id, &state)
			if !state.Revoked && state.KeysExpire < horizon && state.Ended < recent {
				continue
			}
			if state.Left && state.Ended == 0 {
				m, err := recordOf(tx, peer.ID(id))
				if err != nil {
					return nil, err
				}
				state.Ended = m.ended()
			}
			if state.Ended != 0 {
				endings[peer.ID(id)] = &wirepb.Ending{Peer: []byte(id), At: state.Ended, Revoked: state.Revoked}
			}
		}
	}
	return endings, nil
}

// tell has some members fetch a roster. They pass it on from there.
func (c *clerk) tell(r *roster.Roster, urgent bool) {
	for range maxTellings {
		var contacts [][]byte
		_ = c.server.view(func(tx *txn) error { // members also fetch it when they check in
			contacts = introducers(tx, nil)
			return nil
		})
		if !urgent {
			contacts = contacts[:min(len(contacts), c.server.founding.K)]
		}
		if c.server.notify(contacts, wire.RosterNoticeProtocol) || !clock.Sleep(c.server.tasks, adminPoll) || !urgent && c.current.Load() != r {
			return
		}
	}
}

// serve hands pages to whoever shows a live certificate of its own.
func (c *clerk) serve(ctx context.Context, call *incoming) error {
	if _, err := call.wait(ctx, nil); err != nil {
		return err
	}
	c.givePages(call.stream)
	return nil
}

func (c *clerk) givePages(s network.Stream) {
	id := s.Conn().RemotePeer()
	if !c.streams.Take(id) {
		_ = s.Reset()
		return
	}
	defer c.streams.Release(id)
	err := frame.Serve(c.server.tasks, s, roster.Timeout, func(ctx context.Context) error {
		var hello wirepb.Hello
		if err := errors.Join(frame.Read(s, wire.MaxHello, &hello), c.catchUp()); err != nil {
			return err
		}
		contact, err := c.server.latest().strict.Contact(hello.Contact)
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
