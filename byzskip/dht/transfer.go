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
	"golang.org/x/sync/errgroup"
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
	// earlier, if not nil, returns what a record's owners have said before. Its holders are not sent it again.
	earlier func(i int) records.Tally

	mu       sync.Mutex
	shares   map[peer.ID]*share
	tallies  []records.Tally // for each record
	progress chan struct{}
}

// A share is the records for one owner, at whichever places.
type share struct {
	peer peer.ID
	// counts has their indices, and for each whether this owner's word counts.
	counts map[int]bool
	// complete says that the owner has acknowledged all of them.
	complete bool
}

func (d *DHT) newTransfer(ctx context.Context, batch []records.Record) *transfer {
	return &transfer{
		dht: d, ctx: ctx, records: batch, alone: d.alone(),
		shares: map[peer.ID]*share{}, tallies: make([]records.Tally, len(batch)), progress: make(chan struct{}, 1),
	}
}

// route has the records from start up to end sent to their owners at one place. Only
// the attested can show that a record is in the network, and we only if we are alone.
func (t *transfer) route(start, end int, owners, attested []*cert.Certificate) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, owner := range owners {
		s := t.shares[owner.Peer]
		if s == nil {
			s = &share{peer: owner.Peer, counts: map[int]bool{}}
			t.shares[owner.Peer] = s
		}
		counts := has(attested, owner.Peer) && (owner.Peer != t.dht.node.Host().ID() || t.alone)
		for i := start; i < end; i++ {
			if counts && !s.counts[i] { // a member may own a record at several places
				t.tallies[i].Owners++
			}
			s.counts[i] = s.counts[i] || counts
		}
	}
}

// miss counts the owners of a place who could not be found.
func (t *transfer) miss(start, end int) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for i := start; i < end; i++ {
		t.tallies[i].Owners += t.dht.node.Charter().K
	}
}

// wait sends all that has been routed, and returns each record's tally. If
// hasty, stalling owners cost a lull and not a time-out.
func (t *transfer) wait(hasty bool) []records.Tally {
	// The caller's context holds only while the caller waits.
	ctx, cancel := context.WithCancel(t.dht.work)
	defer context.AfterFunc(t.ctx, cancel)()
	done := make(chan struct{})
	started := t.dht.work.Go(func() {
		defer close(done)
		defer cancel()
		t.sendAll(ctx)
	})
	if !started {
		return t.tallies
	}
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
		if finished || hasty && !slices.ContainsFunc(tallies, func(t records.Tally) bool { return len(t.Holders) == 0 }) {
			return tallies
		}
	}
}

func (t *transfer) sendAll(ctx context.Context) {
	var sending errgroup.Group
	sending.SetLimit(maxTransfers)
	for _, s := range t.shares {
		sending.Go(func() error {
			if err := t.send(ctx, s); err != nil {
				log.Debugw("cannot send records", "owner", s.peer, "err", err)
			}
			return nil
		})
	}
	_ = sending.Wait()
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
			stream, err = d.node.NewStream(ctx, s.peer, wire.RecordsProtocol)
			if err != nil {
				return nil, err
			}
		}
		reply = new(pb.RecordsReply)
		return reply, frame.Exchange(ctx, stream, request, reply, maxPage)
	}

	refused := false
	for rest := t.unsent(s); len(rest) > 0; {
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
			page = t.acknowledge(s, page, &pb.RecordsReply{Held: reply.Held})
			if len(page) == 0 {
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
		lacking := t.acknowledge(s, page, reply)
		refused = refused || len(lacking) > 0 && !reply.Full
		if t.earlier != nil && len(lacking) == len(page) { // so that an owner who takes nothing costs each try one page
			t.acknowledge(s, rest, &pb.RecordsReply{Full: reply.Full})
			return errors.New("it takes none")
		}
	}
	if refused {
		return errors.New("it refused some")
	}
	s.complete = true
	return nil
}

// unsent counts the receipts that an owner has given before, and returns the rest of its share.
func (t *transfer) unsent(s *share) []int {
	all := slices.Sorted(maps.Keys(s.counts))
	if t.earlier == nil {
		return all
	}
	reply := &pb.RecordsReply{Held: make([]bool, len(all))}
	for j, i := range all {
		reply.Held[j] = slices.Contains(t.earlier(i).Holders, s.peer)
	}
	return t.acknowledge(s, all, reply)
}

// page returns as many of the indices as fit in one request.
func (t *transfer) page(indices []int) []int {
	const contactSize = 6 << 10 // at most
	size, publishers := 0, map[peer.ID]bool{}
	for n, i := range indices {
		r := t.records[i]
		publishers[r.By.Peer] = true
		size += proto.Size(r.Record)
		if n == records.PageRecords || n > 0 && size+contactSize*len(publishers) > pageBytes {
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
			t.tallies[i].Holders = append(t.tallies[i].Holders, s.peer)
		} else if s.counts[i] && reply.Full {
			t.tallies[i].Full++
		}
	}
	clock.Nudge(t.progress)
	return rest
}
