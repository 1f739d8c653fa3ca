package dht

import (
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"google.golang.org/protobuf/proto"

	"github.com/skipstone-net/skipstone/authority/cert"
	"github.com/skipstone-net/skipstone/internal/base/clock"
	"github.com/skipstone-net/skipstone/internal/base/frame"
	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

const (
	maxTransfers = 128 // owners being served at once
	pageTimeout  = 10 * time.Second
	// lull is how long a transfer whose every record is stored somewhere waits for
	// more receipts, before it leaves slow owners to the background.
	lull = time.Second
)

// A transfer sends records straight to their owners, over one stream for each.
type transfer struct {
	dht     *DHT
	ctx     context.Context
	records []record
	// offer asks each owner first which of its records it lacks.
	offer bool

	mu       sync.Mutex
	shares   map[peer.ID]*share
	receipts []int // for each record, from the owners that count
	progress chan struct{}
}

// A share is the records for one owner.
type share struct {
	owner  *cert.Certificate
	places []int
	counts bool
	// complete says that the owner has acknowledged all of them.
	complete bool
}

func (d *DHT) newTransfer(ctx context.Context, records []record) *transfer {
	return &transfer{dht: d, ctx: ctx, records: records, shares: map[peer.ID]*share{}, receipts: make([]int, len(records)), progress: make(chan struct{}, 1)}
}

// route has the records from start up to end sent to the given owners.
func (t *transfer) route(start, end int, owners []*cert.Certificate) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, owner := range owners {
		s := t.shares[owner.Peer]
		if s == nil {
			s = &share{owner: owner, counts: t.dht.counts(owner, owners)}
			t.shares[owner.Peer] = s
		}
		for i := start; i < end; i++ {
			s.places = append(s.places, i)
		}
	}
}

// wait sends all that has been routed, and returns each record's receipts. If
// hasty, stalling owners cost a lull and not a time-out.
func (t *transfer) wait(hasty bool) []int {
	d, done := t.dht, make(chan struct{})
	if !d.enter() {
		return t.receipts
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
					log.Debugw("cannot send records", "owner", s.owner.Peer, "err", err)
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
		receipts := slices.Clone(t.receipts)
		t.mu.Unlock()
		if finished || hasty && !slices.Contains(receipts, 0) {
			return receipts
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
	call := func(request *pb.RecordsRequest) (held []bool, err error) {
		ctx, cancel := context.WithTimeout(ctx, pageTimeout)
		defer cancel()
		if s.owner.Peer == d.node.Host().ID() {
			held, _ = d.accept(ctx, proto.CloneOf(request.GetPut()))
			return held, nil
		}
		if stream == nil {
			if stream, err = d.node.NewStream(ctx, s.owner.Peer, protocolID); err != nil {
				return nil, err
			}
		}
		var reply pb.RecordsReply
		err = frame.Exchange(ctx, stream, request, &reply, maxPage)
		return reply.Held, err
	}

	slices.Sort(s.places)
	refused := false
	for rest := s.places; len(rest) > 0; {
		page := t.page(rest)
		rest = rest[len(page):]
		if t.offer {
			offer := new(pb.Offer)
			for _, i := range page {
				offer.Summaries = append(offer.Summaries, summarize(t.records[i].Record))
			}
			held, err := call(&pb.RecordsRequest{Body: &pb.RecordsRequest_Offer{Offer: offer}})
			if err != nil {
				return err
			}
			if page = t.acknowledge(s, page, held); len(page) == 0 {
				continue
			}
		}
		records := make([]record, len(page))
		for j, i := range page {
			records[j] = t.records[i]
		}
		held, err := call(&pb.RecordsRequest{Body: &pb.RecordsRequest_Put{Put: d.codec.pack(records)}})
		if err != nil {
			return err
		}
		refused = len(t.acknowledge(s, page, held)) > 0 || refused
	}
	if refused {
		return errors.New("it refused some")
	}
	s.complete = true
	return nil
}

// page returns as many of the places as fit in one request.
func (t *transfer) page(places []int) []int {
	const contactSize = 6 << 10 // at most
	size, publishers := 0, map[peer.ID]bool{}
	for n, i := range places {
		r := t.records[i]
		publishers[r.publisher.Peer] = true
		if size += proto.Size(r.Record); n == pageRecords || size+contactSize*len(publishers) > pageBytes {
			return places[:n]
		}
	}
	return places
}

// acknowledge counts an owner's receipts for a page, and returns the rest of it.
func (t *transfer) acknowledge(s *share, page []int, held []bool) (rest []int) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for j, i := range page {
		if j >= len(held) || !held[j] {
			rest = append(rest, i)
		} else if s.counts {
			t.receipts[i]++
		}
	}
	clock.Nudge(t.progress)
	return rest
}
