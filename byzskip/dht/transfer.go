package dht

import (
	"context"
	"errors"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"
	"github.com/multiformats/go-multistream"
	"google.golang.org/protobuf/proto"

	"github.com/skipstone-net/skipstone/authority/cert"
	"github.com/skipstone-net/skipstone/internal/base/clock"
	"github.com/skipstone-net/skipstone/internal/base/frame"
	"github.com/skipstone-net/skipstone/internal/protocol/records"
	"github.com/skipstone-net/skipstone/internal/protocol/wire"
	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

const (
	maxTransfers = 128 // owners being served at once
	pageTimeout  = 10 * time.Second
	// lull is how long a transfer whose every record is stored somewhere waits for
	// more receipts, before it leaves slow owners to the background.
	lull = time.Second
)

// A transfer sends records straight to their owners, over one stream for each share.
type transfer struct {
	dht     *DHT
	ctx     context.Context
	records []records.Record
	alone   bool
	// offer asks each owner first which of its records it lacks.
	offer bool

	mu       sync.Mutex
	shares   map[route]*share
	tallies  []tally // for each record
	progress chan struct{}
}

// A route is an owner, and the protocol of the places for which it is one. Members of
// the first release lack that of the further places, and are sent nothing in vain.
type route struct {
	peer     peer.ID
	protocol protocol.ID
}

// A share is the records for one route.
type share struct {
	route
	// counts has their indices, and for each whether this owner's word counts.
	counts map[int]bool
	// complete says that the owner has acknowledged all of them, or never will.
	complete bool
}

// A tally counts the true owners to whom a record is sent, and what they say.
type tally struct{ owners, receipts, full int }

func (d *DHT) newTransfer(ctx context.Context, batch []records.Record) *transfer {
	return &transfer{
		dht: d, ctx: ctx, records: batch, alone: d.alone(),
		shares: map[route]*share{}, tallies: make([]tally, len(batch)), progress: make(chan struct{}, 1),
	}
}

// route has the records from start up to end sent to their owners at a place. Only
// the attested can show that a record is in the network, and we only if we are alone.
func (t *transfer) route(p records.Place, start, end int, owners, attested []*cert.Certificate) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, owner := range owners {
		to := route{owner.Peer, wire.RecordsProtocol}
		if p > 0 {
			to.protocol = wire.PlacesProtocol
		}
		if t.shares[to] == nil {
			t.shares[to] = &share{route: to, counts: map[int]bool{}}
		}
		counts := has(attested, owner.Peer) && (owner.Peer != t.dht.node.Host().ID() || t.alone)
		for i := start; i < end; i++ {
			t.shares[to].counts[i] = counts
		}
	}
}

// settle sends no record twice to a member that owns it at several places.
func (t *transfer) settle() {
	for to, s := range t.shares {
		if first := t.shares[route{to.peer, wire.RecordsProtocol}]; first != nil && first != s {
			maps.DeleteFunc(s.counts, func(i int, _ bool) bool {
				_, twice := first.counts[i]
				return twice
			})
		}
		for i, counts := range s.counts {
			if counts {
				t.tallies[i].owners++
			}
		}
	}
}

// wait sends all that has been routed, and returns each record's tally. If
// hasty, stalling owners cost a lull and not a time-out.
func (t *transfer) wait(hasty bool) []tally {
	t.settle()
	d, done := t.dht, make(chan struct{})
	if !d.enter() {
		return t.tallies
	}
	// The caller's context holds only while the caller waits.
	ctx, cancel := context.WithCancel(d.ctx)
	defer context.AfterFunc(t.ctx, cancel)()
	go func() {
		defer d.work.Done()
		defer close(done)
		defer cancel()
		var sending sync.WaitGroup
		slots := make(chan struct{}, maxTransfers)
		for _, s := range t.shares {
			slots <- struct{}{}
			sending.Go(func() {
				defer func() { <-slots }()
				if err := t.send(ctx, s); err != nil {
					log.Debugw("cannot send records", "owner", s.peer, "err", err)
				}
			})
		}
		sending.Wait()
	}()

	for finished := false; ; {
		select {
		case <-t.progress:
			continue
		case <-done:
			finished = true
		case <-time.After(lull):
		}
		t.mu.Lock()
		tallies := slices.Clone(t.tallies)
		t.mu.Unlock()
		if finished || hasty && !slices.ContainsFunc(tallies, func(t tally) bool { return t.receipts == 0 }) {
			return tallies
		}
	}
}

func (t *transfer) send(ctx context.Context, s *share) error {
	d := t.dht
	var stream network.Stream
	defer func() {
		if stream != nil {
			_ = stream.Close()
		}
	}()
	call := func(request *pb.RecordsRequest) (reply *pb.RecordsReply, err error) {
		ctx, cancel := context.WithTimeout(ctx, pageTimeout)
		defer cancel()
		if s.peer == d.node.Host().ID() {
			return d.accept(ctx, proto.CloneOf(request.GetPut())), nil
		}
		if stream == nil {
			if stream, err = d.node.NewStream(ctx, s.peer, s.protocol); err != nil {
				s.complete = s.protocol == wire.PlacesProtocol && errors.Is(err, multistream.ErrNotSupported[protocol.ID]{})
				return nil, err
			}
		}
		reply = new(pb.RecordsReply)
		return reply, frame.Exchange(ctx, stream, request, reply, maxPage)
	}

	refused := false
	for rest := slices.Sorted(maps.Keys(s.counts)); len(rest) > 0; {
		page := t.page(rest)
		rest = rest[len(page):]
		if t.offer {
			offer := new(pb.Offer)
			for _, i := range page {
				offer.Summaries = append(offer.Summaries, t.records[i].Summary())
			}
			reply, err := call(&pb.RecordsRequest{Body: &pb.RecordsRequest_Offer{Offer: offer}})
			if err != nil {
				return err
			}
			if page = t.acknowledge(s, page, &pb.RecordsReply{Held: reply.Held}); len(page) == 0 {
				continue
			}
		}
		batch := make([]records.Record, len(page))
		for j, i := range page {
			batch[j] = t.records[i]
		}
		reply, err := call(&pb.RecordsRequest{Body: &pb.RecordsRequest_Put{Put: d.codec.Pack(batch)}})
		if err != nil {
			return err
		}
		// An owner that is full is offered the rest at the next audit.
		refused = len(t.acknowledge(s, page, reply)) > 0 && !reply.Full || refused
	}
	if refused {
		return errors.New("it refused some")
	}
	s.complete = true
	return nil
}

// page returns as many of the indices as fit in one request.
func (t *transfer) page(indices []int) []int {
	const contactSize = 6 << 10 // at most
	size, publishers := 0, map[peer.ID]bool{}
	for n, i := range indices {
		r := t.records[i]
		publishers[r.By.Peer] = true
		if size += proto.Size(r.Record); n == records.PageRecords || n > 0 && size+contactSize*len(publishers) > pageBytes {
			return indices[:n]
		}
	}
	return indices
}

// acknowledge counts an owner's reply to a page, and returns what it does not hold.
func (t *transfer) acknowledge(s *share, page []int, reply *pb.RecordsReply) (rest []int) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for j, i := range page {
		held := j < len(reply.Held) && reply.Held[j]
		if !held {
			rest = append(rest, i)
		}
		if s.counts[i] && held {
			t.tallies[i].receipts++
		} else if s.counts[i] && reply.Full {
			t.tallies[i].full++
		}
	}
	clock.Nudge(t.progress)
	return rest
}
