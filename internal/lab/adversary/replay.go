package adversary

import (
	"encoding/binary"
	"slices"
	"sync"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"

	"github.com/skipstone-net/skipstone/internal/protocol/catalogue"
	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

// This file keeps the runs and leases that the coalition sees, and plays them back.

const (
	// The coalition keeps so many publishers' parcels, so many runs and leases of each, and so many slices of a run.
	maxHoarded = 1 << 12
	maxKept    = 64
	maxSlices  = 16
	// maxAimed is at how many blocks' owners one strike is aimed, and maxRecent how many strikes are remembered.
	maxAimed  = 256
	maxRecent = 256
	// longNews is how many pages long false news has. Without an end, it would take most of a test's time.
	longNews = 32

	fingerprintSize = len(catalogue.Fingerprint{})
)

// replayDelays are when the old is put again after a new lease: before that has reached all
// owners, soon after, and when its publisher has long stopped visiting them.
var replayDelays = []time.Duration{0, 3 * time.Second, 90 * time.Second}

// A Strike is some puts that a faulty member is to make after a time, in order, to all owners of some positions.
type Strike struct {
	After time.Duration
	At    []uint64
	Puts  []*pb.Put
}

func putsOf(parcels ...*pb.Parcel) (puts []*pb.Put) {
	for _, p := range parcels {
		puts = append(puts, &pb.Put{Parcel: p, Ranges: Everywhere})
	}
	return puts
}

// A hoard is what the coalition has kept. The messages in it never change.
type hoard struct {
	mu     sync.Mutex
	troves *lru.Cache[string, *trove]
	// proofs has, by position, the first run that has shown it.
	proofs *lru.Cache[uint64, *pb.Parcel]
	recent []Strike
	// latest is the last parcel with a run, and other the last before it from another publisher.
	latest, other *pb.Parcel
	turn          uint64
}

// A trove is what one publisher has sent, oldest first.
type trove struct{ runs, leases []*pb.Excerpt }

func newHoard() *hoard {
	troves, _ := lru.New[string, *trove](maxHoarded) // fails only for a size below 1
	proofs, _ := lru.New[uint64, *pb.Parcel](maxUnclaimed)
	return &hoard{troves: troves, proofs: proofs}
}

func lastOf[T any](all []T, most int) []T { return all[max(0, len(all)-most):] }

func positionsOf(runs ...*pb.Excerpt) (positions []uint64) {
	for _, run := range runs {
		for _, s := range run.Slices {
			for rest := s.Fingerprints; len(rest) >= fingerprintSize; rest = rest[fingerprintSize:] {
				positions = append(positions, binary.BigEndian.Uint64(rest))
			}
		}
	}
	slices.Sort(positions)
	return lastOf(slices.Compact(positions), maxAimed)
}

// keepRun returns those of an excerpt's positions that no earlier excerpt of its run has shown.
func (h *hoard) keepRun(t *trove, publisher []byte, run *pb.Excerpt) (fresh []uint64) {
	i := slices.IndexFunc(t.runs, func(e *pb.Excerpt) bool { return e.Statement.GetNumber() == run.Statement.GetNumber() })
	if i < 0 {
		t.runs = append(lastOf(t.runs, maxKept-1), &pb.Excerpt{Statement: run.Statement})
		i = len(t.runs) - 1
	}
	known := positionsOf(t.runs[i])
	fresh = slices.DeleteFunc(positionsOf(run), func(p uint64) bool { return slices.Contains(known, p) })
	if len(fresh) == 0 {
		return nil
	}
	t.runs[i] = &pb.Excerpt{Statement: run.Statement, Slices: lastOf(slices.Concat(t.runs[i].Slices, run.Slices), maxSlices)}
	proof := &pb.Parcel{Publisher: publisher, Runs: []*pb.Excerpt{run}}
	for _, position := range fresh {
		h.proofs.ContainsOrAdd(position, proof)
	}
	if h.latest == nil || !slices.Equal(h.latest.Publisher, publisher) {
		h.other = h.latest
	}
	h.latest = proof
	return fresh
}

// keepLease reports whether a lease is newer than all before.
func (t *trove) keepLease(lease *pb.Excerpt) bool {
	if lease == nil || len(t.leases) > 0 && lease.Statement.GetNumber() <= t.leases[len(t.leases)-1].Statement.GetNumber() {
		return false
	}
	t.leases = append(lastOf(t.leases, maxKept-1), lease)
	return true
}

// replays puts the newest lease to owners that may lack its runs, and then all runs under each older lease and under none.
func (t *trove) replays(publisher []byte) (strikes []Strike) {
	at, newest := positionsOf(t.runs...), len(t.leases)-1
	old := []*pb.Parcel{{Publisher: publisher, Runs: slices.Clone(t.runs)}}
	for _, lease := range t.leases[:newest] {
		old = append(old, &pb.Parcel{Publisher: publisher, Lease: lease, Runs: old[0].Runs})
	}
	strikes = []Strike{{At: at, Puts: putsOf(&pb.Parcel{Publisher: publisher, Lease: t.leases[newest]})}}
	for _, delay := range replayDelays {
		strikes = append(strikes, Strike{delay, at, putsOf(old...)})
	}
	return strikes
}

// plot keeps a parcel, and returns what the member does about whatever is new in it.
func (a *Adversary) plot(now time.Time, parcel *pb.Parcel) (strikes []Strike) {
	h, publisher := a.coalition.hoard, parcel.GetPublisher()
	h.mu.Lock()
	defer h.mu.Unlock()
	h.troves.ContainsOrAdd(string(publisher), new(trove))
	t, _ := h.troves.Get(string(publisher))
	for _, run := range parcel.GetRuns() {
		fresh := h.keepRun(t, publisher, run)
		if len(fresh) > 0 && a.attack == Splice {
			strikes = append(strikes, a.splices(now, publisher, run, fresh)...)
		}
	}
	if t.keepLease(parcel.GetLease()) && a.attack == Replay {
		strikes = append(strikes, t.replays(publisher)...)
	}
	h.recent = lastOf(append(h.recent, strikes...), maxRecent)
	return strikes
}

// oldestLease is empty if the coalition has seen none.
func (h *hoard) oldestLease(publisher []byte) *pb.Excerpt {
	h.mu.Lock()
	defer h.mu.Unlock()
	t, known := h.troves.Peek(string(publisher))
	if !known || len(t.leases) == 0 {
		return new(pb.Excerpt)
	}
	return t.leases[0]
}

// nextTurn returns a new number each time, for what the coalition does by turns.
func (h *hoard) nextTurn() uint64 {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.turn++
	return h.turn
}

// falseNews has a neighbour fetch runs that do not exist, so that it is sent the coalition's parcels.
func falseNews(inquiry *pb.Inquiry, long bool) *pb.News {
	news := &pb.News{Next: inquiry.After + 1, More: long && (inquiry.After+1)%longNews != 0}
	for i := range 2 {
		run := catalogue.Fingerprint{byte(i)}
		news.Items = append(news.Items, &pb.Item{Run: run[:], Ranges: inquiry.Ranges})
	}
	return news
}

// foist answers a fetch with a parcel of a recent strike for each item, within that item's ranges.
func (h *hoard) foist(wanted []*pb.Item) *pb.Parcels {
	h.mu.Lock()
	defer h.mu.Unlock()
	reply := &pb.Parcels{Served: uint32(len(wanted))}
	for _, item := range wanted {
		within := func(position uint64) bool {
			i, _ := slices.BinarySearch(item.GetRanges(), position)
			return i%2 == 1
		}
		h.turn++
		for i := range h.recent {
			s := h.recent[(h.turn+uint64(i))%uint64(len(h.recent))]
			if slices.ContainsFunc(s.At, within) {
				reply.Parcels = append(reply.Parcels, s.Puts[h.turn%uint64(len(s.Puts))].Parcel)
				break
			}
		}
	}
	return reply
}
