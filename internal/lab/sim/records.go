package sim

import (
	"bytes"
	"crypto/ed25519"
	"errors"
	"runtime"
	"slices"
	"time"

	"github.com/ipfs/boxo/ipns"
	"github.com/ipfs/boxo/path"
	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"
	"golang.org/x/sync/errgroup"

	"github.com/skipstone-net/skipstone/internal/lab/adversary"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/core"
	"github.com/skipstone-net/skipstone/internal/protocol/records"
	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

const (
	recordSpacing = 25 * time.Millisecond
	// readDelay gives the attackers time for what they do after a put.
	readDelay = 5 * time.Second
	// batchSize is how many records the members hold before they start afresh.
	batchSize = 1000
	// clientShare is how many members there are for each client.
	clientShare = 5
)

// Records is an experiment in which one correct peer puts a record and another reads
// it. Every second one is a provider, and the rest are IPNS names, each put twice.
type Records struct {
	Scenario
	Count int
	// Clients has clients put and read, and not members.
	Clients bool

	// chosen has the seeds of the records, if the attackers have chosen them.
	chosen []cert.Key
	// redraw is a control, in which every newcomer draws its place.
	redraw bool
}

// RecordStats are shares of the records put.
type RecordStats struct {
	// Found is the share whose reader gets the newest name, or the true provider.
	Found float64
	// Lost is the share that are acknowledged and that no correct member holds.
	Lost float64
	// Acknowledged is the share whose put reports success.
	Acknowledged float64
	// These are shares of the Withdrawn blocks, two minutes later. The publisher is named by a correct
	// owner, by a search that checks as findprovs does, and by the quick one of a download.
	StillServed, StillNamed, StillTried float64
	Withdrawn                           int
	// Attack is that of Found.
	Attack adversary.Attack
	// Count is how many were put against that attack. Against [adversary.Grind] it is only the chosen ones.
	Count int `json:",omitempty"`
}

// shares turns counts into shares.
func (s RecordStats) shares() RecordStats {
	s.Found /= float64(s.Count)
	s.Lost /= float64(s.Count)
	s.Acknowledged /= float64(s.Count)
	s.StillServed /= float64(max(1, s.Withdrawn))
	s.StillNamed /= float64(max(1, s.Withdrawn))
	s.StillTried /= float64(max(1, s.Withdrawn))
	return s
}

// Validate reports what is wrong with the experiment, in its flags' words.
func (r Records) Validate() error {
	if r.Count < 1 {
		return errors.New("--records must be at least 1")
	}
	return r.Scenario.Validate()
}

// Worst returns the least that is found, and the most that is lost or outlives its withdrawal, under any attack.
// It measures as many attacks at once as there are cores.
func Worst(measure func(adversary.Attack) RecordStats) RecordStats {
	var group errgroup.Group
	group.SetLimit(runtime.GOMAXPROCS(0))
	all := make([]RecordStats, len(adversary.OnRecords))
	for i, attack := range adversary.OnRecords {
		group.Go(func() error { all[i] = measure(attack); return nil })
	}
	_ = group.Wait()
	worst := RecordStats{Found: 2, Acknowledged: 1}
	for _, one := range all {
		if one.Found < worst.Found {
			worst.Found, worst.Attack, worst.Count = one.Found, one.Attack, one.Count
		}
		worst.Lost, worst.Acknowledged = max(worst.Lost, one.Lost), min(worst.Acknowledged, one.Acknowledged)
		worst.StillServed, worst.StillNamed = max(worst.StillServed, one.StillServed), max(worst.StillNamed, one.StillNamed)
		worst.StillTried, worst.Withdrawn = max(worst.StillTried, one.StillTried), max(worst.Withdrawn, one.Withdrawn)
	}
	return worst
}

// A batch is some of an experiment's records.
type batch struct {
	*errands
	owners    conduct
	sum       *RecordStats
	peers     []*Member
	validator *validator
	keepers   map[*Member]*keeper
	// reached has the correct members to which a query for a key has come.
	reached map[cert.Key][]*Member
	// traffic counts the bytes of all requests and replies about catalogues.
	traffic int
	ended   bool
}

// newBatch has all correct members start afresh, with nothing stored.
func newBatch(n *Network, owners conduct) *batch {
	b := &batch{
		errands: newErrands(n), owners: owners, validator: &validator{verdicts: map[[2]string]error{}},
		keepers: map[*Member]*keeper{}, reached: map[cert.Key][]*Member{},
	}
	n.Reply = func(at *Member, d core.Delivery) []byte {
		if !at.Faulty() {
			b.reached[d.Target] = append(b.reached[d.Target], at)
		}
		return owners.answer(b.keeper(at), d)
	}
	if n.fixed == nil {
		b.keepMeeting()
	}
	return b
}

// Run measures over ByzSkip.
func (r Records) Run() RecordStats { return r.runWith(properConduct()) }

func (r Records) runWith(owners conduct) RecordStats {
	r.Roster = true
	sum := RecordStats{Attack: r.Attack}
	if r.Attack == adversary.Grind {
		r.measureChosen(owners, &sum)
	} else {
		r.measure(r.Build(), owners, &sum)
	}
	return sum.shares()
}

// measure adds counts to sum.
func (r Records) measure(n *Network, owners conduct, sum *RecordStats) {
	if r.Attack == adversary.Thin {
		n.besiege()
	}
	var clients []*Member
	if r.Clients {
		clients = n.AddClients(max(2, r.Nodes/clientShare))
	}
	for started := 0; started < r.Count; {
		size := batchSize
		if r.Settled && r.chosen == nil {
			n.CorruptShare(r.Faulty)
			size = min(size, max(100, r.Count/draws))
		}
		b := newBatch(n, owners)
		b.sum, b.peers = sum, clients
		if !r.Clients {
			b.peers = n.Correct()
		}
		for end := min(r.Count, started+size); started < end || b.active > 0; {
			if started < end {
				b.publish(r.chosen, started)
				started++
				r.Progress.Report("putting and reading against "+r.Attack.String(), started, r.Count)
			}
			r.run(n, recordSpacing, func(m *Member) bool { return b.keepers[m] != nil && b.keepers[m].busy > 0 })
			b.advance()
		}
		b.ended = true
	}
}

// publish begins the trial of the i-th record, which is random unless there are chosen ones.
func (b *batch) publish(chosen []cert.Key, i int) {
	from, to := pickPair(b.n, b.peers)
	for from.gone || to.gone {
		from, to = pickPair(b.n, b.peers)
	}
	writer, reader := b.keeper(from), b.keeper(to)
	writer.busy, reader.busy, b.active = writer.busy+1, reader.busy+1, b.active+1
	done := func(found bool) {
		writer.busy--
		reader.busy--
		b.active--
		b.sum.Count++
		if found {
			b.sum.Found++
		}
	}
	seed, p := randomKey(b.n.Rand), planOf(i/2, b.n.Attack)
	if chosen != nil {
		seed, p = chosen[i], plan{1, 1}
	}
	if !isName(i) {
		b.tryProvider(writer, reader, seed, p, done)
		return
	}
	b.put(writer, versions(seed), func(r records.Record, err error) {
		b.later(readDelay, func() {
			b.acknowledge(err == nil, func() bool { return b.held(r) })
			b.read(reader, r, done)
		})
	})
}

// acknowledge counts a put that has reported success, and whether it is lost.
func (b *batch) acknowledge(succeeded bool, held func() bool) {
	if succeeded {
		b.sum.Acknowledged++
		if !held() {
			b.sum.Lost++
		}
	}
}

// put puts the drafts one after another, and reports on the last.
func (b *batch) put(by *keeper, drafts []*pb.Record, done func(records.Record, error)) {
	signed, _ := by.codec.Sign(drafts[0], records.MaxLifetime) // a checksum does not fail
	write := by.codec.NewWrite(signed, false)
	b.start(by.m, write, func() {
		if len(drafts) > 1 {
			b.put(by, drafts[1:], done)
		} else {
			done(signed, write.Err())
		}
	})
}

func (b *batch) held(r records.Record) bool {
	for p := range records.Places {
		if slices.ContainsFunc(b.reached[r.At(p)], func(m *Member) bool { return b.keeper(m).holds(r) }) {
			return true
		}
	}
	return false
}

func (b *batch) read(by *keeper, want records.Record, done func(found bool)) {
	read := by.codec.NewRead(want.Kind, want.At(0))
	b.startRead(by.m, read, func() {
		best, found, _ := read.Best()
		done(found && bytes.HasPrefix(best.Value, want.Value)) // a re-encoding says the same
	})
}

func isName(i int) bool { return i%2 == 1 }

// keyOf returns the key of the i-th record, which has a given seed.
func keyOf(i int, seed cert.Key) cert.Key {
	if isName(i) {
		return cert.Key(versions(seed)[0].Key)
	}
	return seed
}

// versions returns the drafts of two IPNS records for the name of a seed, oldest first.
func versions(seed cert.Key) (drafts []*pb.Record) {
	key, _ := crypto.UnmarshalEd25519PrivateKey(ed25519.NewKeyFromSeed([]byte(seed)))
	id, _ := peer.IDFromPrivateKey(key)
	name := ipns.NameFromPeer(id).RoutingKey()
	target, _ := path.NewPath("/ipfs/bafkqaaa")
	for sequence := range uint64(2) {
		// The validator goes by the machine's clock, and not by the simulated one.
		record, _ := ipns.NewRecord(key, target, sequence, epoch.AddDate(100, 0, 0), time.Minute, ipns.WithV1Compatibility(false))
		value, _ := ipns.MarshalRecord(record)
		drafts = append(drafts, &pb.Record{Kind: pb.RecordKind_VALUE, Key: []byte(records.KeyOf(name)), Name: name, Value: value})
	}
	return drafts
}
