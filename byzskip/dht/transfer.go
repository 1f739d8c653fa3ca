package dht

import (
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
	"golang.org/x/sync/errgroup"
	"google.golang.org/protobuf/proto"

	"github.com/skipstone-net/skipstone/authority/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/records"
	"github.com/skipstone-net/skipstone/internal/protocol/wire"
	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

const (
	maxTransfers = 128 // owners being served at once
	pageTimeout  = 10 * time.Second
)

// A transfer hands records to other owners, over one stream for each.
type transfer struct {
	dht     *DHT
	ctx     context.Context
	records []records.Record
	// offer asks each owner first which of its records it lacks.
	offer  bool
	shares map[peer.ID]*share

	mu      sync.Mutex
	tallies []records.Tally // for each record
}

// A share is the records for one owner, at whichever places.
type share struct {
	peer    peer.ID
	indices []int
	// complete says that the owner has acknowledged all of them.
	complete bool
}

func (d *DHT) newTransfer(ctx context.Context, batch []records.Record) *transfer {
	return &transfer{dht: d, ctx: ctx, records: batch, shares: map[peer.ID]*share{}, tallies: make([]records.Tally, len(batch))}
}

// route has a record sent to its owners at one place. Records are routed in order.
func (t *transfer) route(i int, owners []*cert.Certificate) {
	for _, owner := range owners {
		s := t.shares[owner.Peer]
		if s == nil {
			s = &share{peer: owner.Peer}
			t.shares[owner.Peer] = s
		}
		if len(s.indices) == 0 || s.indices[len(s.indices)-1] != i { // a member may own a record at several places
			s.indices = append(s.indices, i)
			t.tallies[i].Owners++
		}
	}
}

// run sends all that has been routed, and returns each record's tally.
func (t *transfer) run() []records.Tally {
	var sending errgroup.Group
	sending.SetLimit(maxTransfers)
	for _, s := range t.shares {
		sending.Go(func() error {
			if err := t.send(s); err != nil {
				log.Debugw("cannot send records", "owner", s.peer, "err", err)
			}
			return nil
		})
	}
	_ = sending.Wait()
	return t.tallies
}

func (t *transfer) send(s *share) error {
	line := &line{node: t.dht.node, to: s.peer, protocol: wire.RecordsProtocol}
	defer line.close()
	refused := false
	for rest := s.indices; len(rest) > 0; {
		page := t.page(rest)
		rest = rest[len(page):]
		var reply pb.RecordsReply
		if t.offer {
			offer := new(pb.Offer)
			for _, i := range page {
				offer.Summaries = append(offer.Summaries, t.records[i].Summary())
			}
			if err := line.call(t.ctx, pageTimeout, &pb.RecordsRequest{Body: &pb.RecordsRequest_Offer{Offer: offer}}, &reply); err != nil {
				return err
			}
			page = t.acknowledge(s, page, reply.Held)
			if len(page) == 0 {
				continue
			}
		}
		batch := make([]records.Record, len(page))
		for j, i := range page {
			batch[j] = t.records[i]
		}
		put := &pb.RecordsRequest_Put{Put: t.dht.codec.Pack(batch)}
		if err := line.call(t.ctx, pageTimeout, &pb.RecordsRequest{Body: put}, &reply); err != nil {
			return err
		}
		// An owner that is full is offered the rest at the next audit.
		lacking := t.acknowledge(s, page, reply.Held)
		refused = refused || len(lacking) > 0 && !reply.Full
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
		size += proto.Size(r.Record)
		if n == records.PageRecords || n > 0 && size+contactSize*len(publishers) > pageBytes {
			return slices.Clip(indices[:n])
		}
	}
	return indices
}

// acknowledge counts an owner's reply to a page, and returns what it does not hold.
func (t *transfer) acknowledge(s *share, page []int, held []bool) (rest []int) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for j, i := range page {
		if j < len(held) && held[j] {
			t.tallies[i].Holders = append(t.tallies[i].Holders, s.peer)
		} else {
			rest = append(rest, i)
		}
	}
	return rest
}
