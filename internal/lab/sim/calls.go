package sim

import (
	"errors"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/skipstone-net/skipstone/internal/lab/adversary"
	"github.com/skipstone-net/skipstone/internal/protocol/catalogue"
	"github.com/skipstone-net/skipstone/internal/protocol/records"
	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

// This file carries the requests that go by a stream of /skipstone/catalogues.

var errTimedOut = errors.New("no reply in time")

// later has do called after some time, unless the batch has ended by then.
func (b *batch) later(wait time.Duration, do func()) {
	b.n.events.push(event{at: b.n.elapsed + wait, do: func() {
		if !b.ended {
			do()
		}
	}})
}

// call sends a request, and calls done once: with the reply, or when the time is up.
func (b *batch) call(from, to *Member, request *pb.CatalogueRequest, timeout time.Duration, done func(*pb.CatalogueReply, error)) {
	var crossing, dial time.Duration
	if from != to {
		crossing = b.n.delay(from, to)
	}
	if !b.n.linked(from, to.Peer) {
		dial = 2 * crossing
	}
	b.later(min(dial+crossing, timeout), func() {
		reply, err := b.exchange(from, to, request)
		wait := crossing
		if errors.Is(err, errTimedOut) || dial+2*crossing > timeout {
			reply, err, wait = nil, errTimedOut, max(0, timeout-dial-crossing)
		}
		b.later(wait, func() { done(reply, err) })
	})
}

// exchange has a member serve a request now. Silence, and a loss on either way, is errTimedOut.
func (b *batch) exchange(from, to *Member, request *pb.CatalogueRequest) (reply *pb.CatalogueReply, err error) {
	lost := func() bool { return from != to && b.n.loses(from, to) }
	if !b.n.live(to) || lost() {
		return nil, errTimedOut
	}
	if to.Faulty() {
		reply, err = b.misserve(to, request)
	} else {
		reply, err = b.owners.serve(b.keeper(to), from, request)
	}
	b.traffic += proto.Size(request) + proto.Size(reply)
	if lost() {
		return nil, errTimedOut
	}
	return reply, err
}

func (b *batch) misserve(at *Member, request *pb.CatalogueRequest) (*pb.CatalogueReply, error) {
	reply, strikes := at.adversary.Serve(b.n.Now(), request)
	for _, s := range strikes {
		b.later(s.After, func() { b.strike(at, s) })
	}
	if reply == nil {
		return nil, errTimedOut
	}
	return reply, nil
}

// strike takes no time, so that it comes before the publisher's own visit wherever that is still on its way.
func (b *batch) strike(by *Member, s adversary.Strike) {
	struck := map[*Member]bool{}
	for _, position := range s.At {
		for p := range records.Places {
			// Some on the roster may have crashed, and others own in their place.
			for _, c := range b.n.around(catalogue.KeyAt(position+p.Offset()), b.n.Params.K+2) {
				owner := b.n.byCert[c]
				if owner.Faulty() || struck[owner] {
					continue
				}
				struck[owner] = true
				for _, put := range s.Puts {
					_, _ = b.exchange(by, owner, &pb.CatalogueRequest{Body: &pb.CatalogueRequest_Put{Put: put}}) // most are refused
				}
			}
		}
	}
}
