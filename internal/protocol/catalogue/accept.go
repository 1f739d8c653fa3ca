package catalogue

import (
	"errors"
	"fmt"
	"slices"

	"github.com/skipstone-net/skipstone/internal/base/metrics"
	"github.com/skipstone-net/skipstone/internal/protocol/catalogue/internal/stored"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/records"
	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

// This file is the one way by which runs and leases enter an index, whoever brings them.

const (
	maxAccounts = 1 << 17
	// Once the leases in memory have maxLeaseBytes, only those of smallLease bytes may grow.
	maxLeaseBytes = 256 << 20
	smallLease    = 1 << 10
	// tidyAtOnce is how many runs a new lease frees the room of before its receipt.
	tidyAtOnce = 16
	// spareLeaves is enough for the ends of a run's slices.
	spareLeaves = 16
)

// A parcel has been verified.
type parcel struct {
	by    cert.Contact
	lease *lease
	runs  []excerpt
}

// openParcel fails for all of a parcel if any of it is wrong, which no honest member passes on.
func (n *Notary) openParcel(raw *pb.Parcel) (p parcel, err error) {
	if len(raw.GetRuns()) > parcelRuns {
		return p, fmt.Errorf("it has more than %d runs", parcelRuns)
	}
	p.by, err = n.member.OpenContact(raw.GetPublisher())
	if err != nil {
		return p, err
	}
	if verdict := n.member.Check(p.by.Certificate, n.member.Now()); verdict.Ended() {
		return p, verdict.Err()
	}
	if raw.Lease != nil {
		_, err = n.open(leaseKind, p.by.Certificate, raw.Lease, records.OwnerSlack)
		if err == nil {
			p.lease, err = leaseOf(raw.Lease)
		}
	}
	seen := map[Fingerprint]bool{}
	for i := 0; i < len(raw.Runs) && err == nil; i++ {
		var run excerpt
		run, err = n.open(runKind, p.by.Certificate, raw.Runs[i], records.OwnerSlack)
		if err != nil {
			break
		}
		id := n.idOf(run.Statement)
		if seen[id] {
			err = errors.New("it has a run twice")
		}
		p.runs, seen[id] = append(p.runs, run), true
	}
	return p, err
}

// Accept stores what a put has within the member's duty, and returns once that is on disk.
func (x *Index) Accept(duty Ranges, put *pb.Put) (*pb.Receipt, error) {
	meant, err := parseRanges(put.GetRanges())
	offered := list(put.GetOffered())
	if err != nil || len(offered)%fingerprintSize != 0 || offered.len() > maxOffered {
		return nil, errors.Join(errors.New("a put is malformed"), err)
	}
	p, err := x.notary.openParcel(put.GetParcel())
	if err != nil {
		metrics.RecordsRefused.WithLabelValues("invalid").Inc()
		return nil, fmt.Errorf("a parcel is not valid: %w", err)
	}
	meant = meant.intersect(duty)
	receipt, err := x.take(p, duty, meant)
	if err != nil {
		x.complain("store", err)
		return nil, err
	}
	receipt.Duty = duty.Flat()
	a := x.account(p.by.Peer)
	for id := range slices.Chunk(offered, fingerprintSize) {
		h, err := x.holdingOf(a, Fingerprint(id))
		if err != nil {
			return nil, err
		}
		receipt.Standings = append(receipt.Standings, &pb.Standing{Lacks: meant.Minus(h.covered()).coarse().Flat()})
	}
	return receipt, nil
}

// take stores a parcel's lease, and then its runs within the duty.
func (x *Index) take(p parcel, duty, meant Ranges) (*pb.Receipt, error) {
	x.writing.Lock()
	defer x.writing.Unlock()
	e := x.editFor(p.by)
	if e.old == nil && len(x.numbered) >= maxAccounts {
		return nil, fmt.Errorf("this owner has catalogues of %d publishers already", maxAccounts)
	}
	before := e.old
	if err := e.takeLease(p.lease); err != nil {
		return nil, err
	}
	receipt := new(pb.Receipt)
	for _, run := range p.runs {
		standing, err := e.takeRun(run, duty, meant)
		if err != nil {
			return nil, err
		}
		receipt.Standings = append(receipt.Standings, standing)
	}
	if e.logged > 0 || e.old != nil && e.contact != e.old.contact {
		if err := e.commit(); err != nil {
			return nil, err
		}
	}
	receipt.Lease, receipt.Room = e.lease.number(), e.room()
	if e.old != nil {
		receipt.Epoch = e.Epoch + x.session
	}
	if e.old == before {
		return receipt, nil
	}
	return receipt, x.db.Sync()
}

// takeLease passes over an older one. That is remembered until all before it have expired.
func (e *edit) takeLease(l *lease) error {
	x := e.index
	if l.number() <= e.lease.number() || endOfMemory(l.Statement) <= x.notary.now() {
		return nil
	}
	if l.size() > max(smallLease, e.lease.size()) && x.total.leases > maxLeaseBytes {
		return nil
	}
	e.setLease(l)
	if err := e.commit(); err != nil {
		return err
	}
	return e.tidy(tidyAtOnce)
}

// takeRun stores all that a run has within the duty, since others could cut that into any number of
// ranges, and says what is lacking of those that are meant. It leaves the commit to its caller, so that
// many small runs cost the disk one write.
func (e *edit) takeRun(run excerpt, duty, meant Ranges) (*pb.Standing, error) {
	x, id := e.index, e.index.notary.idOf(run.Statement)
	h, err := x.holdingOf(e.old, id)
	refusal := &pb.Standing{Lacks: meant.Minus(h.covered()).coarse().Flat()}
	if err != nil || !x.serves(e.account, run.Statement, id) || h == nil && run.Number < e.Floor {
		return &pb.Standing{Lacks: meant.Flat()}, err
	}
	before := holding{Holding: new(stored.Holding)}
	if h != nil {
		before = *h
	}
	covered, blocks, leaves := h.covered(), before.Blocks, before.Leaves
	var gains []gain
	for _, b := range run.branches {
		g := gain{branch: b, ranges: duty.intersect(b.cover()).Minus(covered)}
		if len(g.ranges) > 0 {
			g.leaves = x.db.newLeaves(before.mark, b, g.ranges, h.covered())
			gains, covered = append(gains, g), covered.Union(g.ranges)
			blocks, leaves = blocks+int64(b.list.count(g.ranges)), leaves+g.leaves
		}
	}
	standing := &pb.Standing{Lacks: meant.Minus(covered).coarse().Flat()}
	if len(gains) == 0 || blocks == 0 {
		return standing, nil
	}
	if leaves > spareLeaves+2*blocks/leafSize { // only a crooked tree has so many without a block that is charged
		return refusal, nil
	}
	fits, err := e.makeRoom(costOf(run.Statement, blocks)-costOf(run.Statement, before.Blocks), run.First)
	if err != nil {
		return nil, err
	}
	if !fits || h == nil && e.Runs >= 2*maxRuns { // some may await the lease that ends them
		metrics.RecordsRefused.WithLabelValues("quota").Add(float64(blocks - before.Blocks))
		refusal.Full = true
		return refusal, nil
	}
	e.extend(h, run.Statement, id, gains)
	return standing, nil
}
