package catalogue

import (
	"encoding/binary"
	"errors"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
	"google.golang.org/protobuf/proto"

	"github.com/skipstone-net/skipstone/internal/base/ordered"
	"github.com/skipstone-net/skipstone/internal/protocol/catalogue/internal/stored"
	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

// This file closes an owner's gaps without the publisher. Each index logs what it has stored, and
// each owner reads on in its neighbours' logs and fetches what it lacks. It keeps its place in those
// beside its runs, so that costs what has changed, and after a crash or a restore what was lost.

const (
	// maxItems is how many items news or a fetch has.
	maxItems = 1024
	// maxLooked is how many changes are read for one inquiry.
	maxLooked = 8 * maxItems
	// rewindRest keeps a hostile publisher from having all logs read again and again.
	rewindRest = 10 * time.Minute
)

var errNoProgress = errors.New("a neighbour's reply does not get on")

// Serve answers a request that has come by a stream, but for a nudge. Only neighbours may ask what we hold.
func (x *Index) Serve(duty Ranges, request *pb.CatalogueRequest, neighbour bool) (reply *pb.CatalogueReply, err error) {
	reply = new(pb.CatalogueReply)
	switch {
	case request.GetPut() != nil:
		reply.Receipt, err = x.Accept(duty, request.GetPut())
	case !neighbour:
		err = errors.New("it is no neighbour, and asks what we hold")
	case request.GetInquiry() != nil:
		reply.News, err = x.news(request.GetInquiry())
	case request.GetFetch() != nil:
		reply.Parcels, err = x.fetch(request.GetFetch().Items)
	}
	return reply, err
}

func (x *Index) news(inquiry *pb.Inquiry) (*pb.News, error) {
	ranges, err := parseRanges(inquiry.Ranges)
	if err != nil {
		return nil, err
	}
	news, looked := &pb.News{Next: inquiry.After}, 0
	if news.Next > x.LastChange() { // our clock has been set back, and our database too
		news.Next = 0
	}
	err = x.db.Scan(changes.key(bigEndian(news.Next+1)), ordered.End(changes.key()), func(key, value []byte) bool {
		news.More = len(news.Items) == maxItems || looked == maxLooked
		if news.More {
			return false
		}
		looked++
		news.Next = binary.BigEndian.Uint64(key[1:])
		if item := x.item(parseShelfmark(value), ranges); item != nil {
			news.Items = append(news.Items, item)
		}
		return true
	})
	return news, err
}

// item returns nil for a run that has ended, or has no block in the ranges.
func (x *Index) item(m shelfmark, ranges Ranges) *pb.Item {
	a := x.accountAt(m.account)
	if a == nil {
		return nil
	}
	item := &pb.Item{Publisher: []byte(a.contact.Peer), Lease: a.lease.number()}
	if m.run == 0 {
		return item
	}
	h, _ := x.holding(m) // one that cannot be read cannot be served
	ranges = ranges.intersect(h.covered())
	if h == nil || !x.serves(a, h.Statement, h.id) || !x.db.touches(m, ranges) {
		return nil
	}
	item.Run, item.RunNumber, item.Ranges = h.id[:], h.Statement.Number, ranges[:min(len(ranges), maxRanges)].Flat()
	return item
}

// fetch deals with as many of the wanted items as fit in a reply. It passes over what it does not have.
func (x *Index) fetch(wanted []*pb.Item) (*pb.Parcels, error) {
	reply, size := new(pb.Parcels), 0
	var last *account
	for _, item := range wanted[:min(len(wanted), parcelRuns)] {
		ranges, err := parseRanges(item.GetRanges())
		if err != nil {
			return nil, err
		}
		if size >= parcelBytes {
			break
		}
		reply.Served++
		a := x.account(peer.ID(item.GetPublisher()))
		if a == nil {
			continue
		}
		if a != last {
			p := &pb.Parcel{Publisher: a.Contact}
			if a.lease.number() > item.Lease {
				p.Lease = a.lease.whole()
			}
			reply.Parcels, last = append(reply.Parcels, p), a
			size += proto.Size(p)
		}
		if run := x.runFor(a, item.Run, ranges); run != nil {
			p := reply.Parcels[len(reply.Parcels)-1]
			p.Runs = append(p.Runs, run)
			size += proto.Size(run)
		}
	}
	return reply, nil
}

// runFor returns nil if it cannot. A hostile publisher can sign a tree that is out of order,
// and that must cost nobody else's runs.
func (x *Index) runFor(a *account, id []byte, ranges Ranges) *pb.Excerpt {
	if len(id) != fingerprintSize {
		return nil
	}
	h, _ := x.holdingOf(a, Fingerprint(id))
	if h == nil || !x.serves(a, h.Statement, h.id) {
		return nil
	}
	ranges = ranges.intersect(h.covered())
	run, _ := x.db.proof(h.mark, h.Statement, ranges[:min(len(ranges), maxRanges)], allLeaves)
	return run
}

// A Call sends a request to one member, and returns its reply.
type Call func(*pb.CatalogueRequest) (*pb.CatalogueReply, error)

func parseCursor(raw []byte) *stored.Cursor {
	cursor := new(stored.Cursor)
	_ = proto.Unmarshal(raw, cursor) // a damaged one costs only a longer read
	return cursor
}

// CatchUp stores what a neighbour has within the member's duty, and the member lacks. A hostile
// one can go on for ever, so the call must fail in time. What has been read by then is not read again.
func (x *Index) CatchUp(neighbour peer.ID, duty Ranges, call Call) error {
	rewinds := x.Rewinds()
	if err := x.readNews(neighbour, duty, rewinds, call); err != nil || x.Rewinds() == rewinds {
		return err
	}
	return x.readNews(neighbour, duty, x.Rewinds(), call)
}

// Rewinds grows whenever all neighbours' logs are to be read again from their start. That is after a lease
// has renewed runs that had expired here, since we had read past those, and at most once in rewindRest.
func (x *Index) Rewinds() uint64 {
	x.rewinding.Lock()
	defer x.rewinding.Unlock()
	now := x.notary.member.Now()
	if now.Sub(x.rewoundAt).Abs() >= rewindRest && x.revived.Swap(false) {
		if err := x.forgetCursors(nil); err != nil {
			x.revived.Store(true)
			return x.rewinds
		}
		x.rewinds, x.rewoundAt = x.rewinds+1, now
	}
	return x.rewinds
}

// saveCursor does nothing if the logs have been rewound since the reading began.
func (x *Index) saveCursor(key []byte, cursor *stored.Cursor, rewinds uint64) error {
	x.rewinding.Lock()
	defer x.rewinding.Unlock()
	if x.rewinds != rewinds {
		return nil
	}
	var b ordered.Batch
	save(&b, key, cursor)
	return x.db.Write(&b)
}

func (x *Index) readNews(neighbour peer.ID, duty Ranges, rewinds uint64, call Call) error {
	key := cursors.key([]byte(neighbour))
	raw, err := x.db.Get(key)
	if err != nil {
		return err
	}
	cursor := parseCursor(raw)
	if !unflat(cursor.Ranges).includes(duty) {
		cursor.After = 0
	}
	// A new owner takes all leases, or a liar could hand it the runs that those have ended.
	fresh := cursor.After == 0
	for {
		inquiry := &pb.Inquiry{After: cursor.After, Ranges: duty.Flat()}
		reply, err := call(&pb.CatalogueRequest{Body: &pb.CatalogueRequest_Inquiry{Inquiry: inquiry}})
		if err != nil {
			return err
		}
		news := reply.GetNews()
		if news == nil || len(news.Items) > maxItems || news.More && news.Next == cursor.After {
			return errNoProgress
		}
		if err := x.fetchAll(slices.Clone(news.Items), duty, fresh, call); err != nil {
			return err
		}
		if err := x.correct(news.Items, call); err != nil {
			return err
		}
		next := &stored.Cursor{After: news.Next, Ranges: duty.Flat()}
		if next.After > 0 && !proto.Equal(next, cursor) {
			err = x.saveCursor(key, next, rewinds)
		}
		if err != nil || !news.More {
			return err
		}
		cursor = next
	}
}

// correct gives a neighbour the leases that end runs which it holds. A liar may have given it those
// when it knew nothing of their publishers.
func (x *Index) correct(items []*pb.Item, call Call) error {
	told := map[*account]bool{}
	for _, item := range items {
		a := x.account(peer.ID(item.GetPublisher()))
		if a == nil || told[a] || len(item.Run) != fingerprintSize || !x.rulesOut(a, item) {
			continue
		}
		told[a] = true
		put := &pb.Put{Parcel: &pb.Parcel{Publisher: a.Contact, Lease: a.lease.whole()}}
		if _, err := call(&pb.CatalogueRequest{Body: &pb.CatalogueRequest_Put{Put: put}}); err != nil {
			return err
		}
	}
	return nil
}

// rulesOut reports whether an account's lease ends the run of an item, and would be taken.
func (x *Index) rulesOut(a *account, item *pb.Item) bool {
	return a.lease.ends(item.RunNumber, Fingerprint(item.Run)) && !x.notary.member.Check(a.contact.Certificate, x.notary.member.Now()).Ended()
}

// fetchAll looks anew at what is lacking before each request, since other neighbours may be bringing it.
func (x *Index) fetchAll(items []*pb.Item, duty Ranges, fresh bool, call Call) error {
	for {
		items = slices.DeleteFunc(items, func(item *pb.Item) bool { return x.want(item, duty, fresh) == nil })
		if len(items) == 0 {
			return nil
		}
		fetch := new(pb.Items)
		for _, item := range items[:min(len(items), parcelRuns)] {
			fetch.Items = append(fetch.Items, x.want(item, duty, fresh))
		}
		reply, err := call(&pb.CatalogueRequest{Body: &pb.CatalogueRequest_Fetch{Fetch: fetch}})
		if err != nil {
			return err
		}
		served := int(reply.GetParcels().GetServed())
		if served == 0 || served > len(fetch.Items) || len(reply.Parcels.Parcels) > served {
			return errNoProgress
		}
		for _, raw := range reply.Parcels.Parcels {
			p, err := x.notary.openParcel(raw)
			if err != nil { // its publisher may have ended since
				log.Debugw("a neighbour has sent a parcel that is not valid", "err", err)
				continue
			}
			if _, err := x.take(p, duty, duty); err != nil {
				return err
			}
		}
		items = items[served:]
	}
}

// want returns what to ask for of an item that a neighbour has, or nil. Unless we are fresh, we want
// no lease of a publisher that we have nothing of, or each would spread to all members.
func (x *Index) want(item *pb.Item, duty Ranges, fresh bool) *pb.Item {
	a := x.account(peer.ID(item.GetPublisher()))
	var l *lease
	if a != nil {
		l = a.lease
	}
	wanted := &pb.Item{Publisher: item.GetPublisher(), Lease: l.number()}
	ranges, err := parseRanges(item.GetRanges())
	if err == nil && len(item.GetRun()) == fingerprintSize && !l.ends(item.RunNumber, Fingerprint(item.Run)) {
		h, _ := x.holdingOf(a, Fingerprint(item.Run)) // storing it would fail too
		if lacks := ranges.intersect(duty).Minus(h.covered()); len(lacks) > 0 {
			wanted.Run, wanted.Ranges = item.Run, lacks.coarse().Flat()
			return wanted
		}
	}
	if (a != nil || fresh) && item.Lease > l.number() {
		return wanted
	}
	return nil
}
