package records

import (
	"slices"

	"google.golang.org/protobuf/proto"

	"github.com/skipstone-net/skipstone/internal/base/metrics"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/trust"
	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

// This file shares out a store's room. A publisher vouches for a record that arrives before
// it expires. That counts against its quota while its certificate is live, and a name while it
// is valid. All else is spare. It takes only room that others do not need, and has a quota
// apart, so that replaying a publisher's old records takes nothing from its new ones.

// maxDeparted is for how many publishers without a live certificate a store holds records.
const maxDeparted = 1 << 16

// Room is how many bytes of records a store holds for each publisher, and in total.
// Half of the total goes to whoever comes first, and the rest only in equal shares.
type Room struct{ Each, Total int64 }

func (r Room) share() int64 {
	const publishers, least = 4096, 16 << 10
	return max(r.Total/2/publishers, min(least, r.Total/32))
}

// Left returns how many more bytes a publisher may have, given what it and all have.
func (r Room) Left(own, total int64) int64 {
	return max(0, min(r.Each-own, r.Total-total, max(r.Total/2-total, r.share()-own)))
}

// pittance is the room for the names that only an outcast has put: without them, anyone
// could put their older versions.
func (r Room) pittance() int64 { return min(16<<10, r.share()/4) }

// spare is what a sweep leaves of the spare records. Shares may take as much again until the next.
func (r Room) spare(total usage) int64 { return min(r.Total/4, (r.Total-total.vouched)/2) }

// fits reports whether there is room for more of what a publisher vouches for.
func (r Room) fits(own, total, more usage) bool {
	own, total = own.plus(more), total.plus(more)
	plenty := total.vouched <= r.Total/2 || own.vouched <= r.share()
	return own.vouched <= r.Each && (more.vouched <= 0 || plenty && total.bytes() <= r.Total)
}

// fitsSpare reports whether there is room for more of a publisher's spare records.
func (r Room) fitsSpare(own, total, more usage) bool {
	own, total = own.plus(more), total.plus(more)
	limit := r.spare(total)
	return more.bytes() <= 0 || own.spare <= r.Each && (total.spare <= limit || own.spare <= r.share() && total.spare <= 2*limit)
}

// level returns how much each publisher may keep so that all fit in the spare room.
// Those that have most lose first.
func (r Room) level(spares []int64, total usage) int64 {
	rest := max(0, r.spare(total))
	for i, size := range slices.Sorted(slices.Values(spares)) {
		if equal := rest / int64(len(spares)-i); size > equal {
			return min(equal, r.Each)
		}
		rest -= size
	}
	return r.Each
}

// A usage is a number of records, and their bytes.
type usage struct {
	records        int
	vouched, spare int64
}

// usageOf is zero for nil.
func usageOf(r *pb.Record) usage {
	switch {
	case r == nil:
		return usage{}
	case r.Spare:
		return usage{records: 1, spare: int64(proto.Size(r))}
	}
	return usage{records: 1, vouched: int64(proto.Size(r))}
}

func (u usage) plus(v usage) usage {
	return usage{u.records + v.records, u.vouched + v.vouched, u.spare + v.spare}
}

func (u usage) minus(v usage) usage { return u.plus(usage{-v.records, -v.vouched, -v.spare}) }

func (u usage) bytes() int64 { return u.vouched + u.spare }

func measure(more usage) {
	metrics.Records.Add(float64(more.records))
	metrics.RecordBytes.Add(float64(more.bytes()))
}

// An account is what one publisher has here. It exists while it has a record.
type account struct {
	contact cert.Contact
	usage
	// charged is how much of an outcast's pittance has been used since a sweep began.
	charged int64
}

// status takes a certificate that the store has lost for void.
func (s *Store) status(c *cert.Certificate) trust.Status {
	if c == nil {
		return trust.Void
	}
	return s.codec.member.Check(c, s.codec.member.Now()).Status
}

// opensAccount reports whether a publisher may begin with a spare record, while so many
// accounts are being changed. A thief of the authority's key can make any number of outcasts.
func (s *Store) opensAccount(publisher trust.Status, changing int) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	accounts := len(s.accounts) + changing
	return publisher == trust.Live || accounts < maxDeparted/4 || accounts < maxDeparted && !outcast(publisher)
}

// spared returns a copy that is booked as spare.
func spared(r *pb.Record) *pb.Record {
	r = proto.CloneOf(r)
	r.Spare = true
	return r
}
