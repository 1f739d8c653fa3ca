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
	"github.com/skipstone-net/skipstone/internal/protocol/catalogue"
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
	// Attack is that of Found.
	Attack adversary.Attack
	// Count is how many were put against that attack. Against [adversary.Grind] it is only the chosen ones.
	Count int `json:",omitempty"`
}

func (s *RecordStats) divide(by int) {
	s.Found /= float64(by)
	s.Lost /= float64(by)
	s.Acknowledged /= float64(by)
}

// Validate reports what is wrong with the experiment, in its flags' words.
func (r Records) Validate() error {
	if r.Count < 1 {
		return errors.New("--records must be at least 1")
	}
	return r.Scenario.Validate()
}

// Worst returns the least that is found, and the most that is lost, under any attack.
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
	}
	return worst
}

// A batch is some of an experiment's records.
type batch struct {
	*errands
	sum       *RecordStats
	peers     []*Member
	validator *validator
	keepers   map[*Member]*keeper
	// reached has the correct members to which a query for a key has come.
	reached map[cert.Key][]*Member
	waiting []pendingRead // oldest first
}

type pendingRead struct {
	due  time.Duration
	read func()
}

// Run measures over ByzSkip.
func (r Records) Run() RecordStats { return r.runWith((*keeper).answer) }

// runWith has correct owners answer as they are told to.
func (r Records) runWith(answer func(*keeper, core.Delivery) []byte) RecordStats {
	r.Roster = true
	if r.Attack == adversary.Grind {
		return r.runOnChosen(answer)
	}
	return r.measure(r.Build(), answer)
}

func (r Records) measure(n *Network, answer func(*keeper, core.Delivery) []byte) RecordStats {
	sum := RecordStats{Attack: r.Attack, Count: r.Count}
	if r.Attack == adversary.Thin {
		n.besiege()
	}
	var clients []*Member
	if r.Clients {
		clients = n.AddClients(max(2, r.Nodes/clientShare))
	}
	for started := 0; started < r.Count; {
		b := &batch{
			errands: newErrands(n), sum: &sum, peers: clients, validator: &validator{verdicts: map[[2]string]error{}},
			keepers: map[*Member]*keeper{}, reached: map[cert.Key][]*Member{},
		}
		size := batchSize
		if r.Settled && r.chosen == nil {
			n.CorruptShare(r.Faulty)
			size = min(size, max(100, r.Count/draws))
		}
		if !r.Clients {
			b.peers = n.Correct()
		}
		n.Reply = func(at *Member, d core.Delivery) []byte {
			if !at.Faulty() {
				b.reached[d.Target] = append(b.reached[d.Target], at)
			}
			return answer(b.keeper(at), d)
		}
		for end := min(r.Count, started+size); started < end || b.active > 0 || len(b.waiting) > 0; {
			if started < end {
				b.publish(r.chosen, started)
				started++
				r.Progress.Report("putting and reading against "+r.Attack.String(), started, r.Count)
			}
			r.run(n, recordSpacing, func(m *Member) bool { return b.keepers[m] != nil && b.keepers[m].busy > 0 })
			for ; len(b.waiting) > 0 && b.waiting[0].due <= n.elapsed; b.waiting = b.waiting[1:] {
				b.waiting[0].read()
			}
			b.advance()
		}
	}
	sum.divide(r.Count)
	return sum
}

func (b *batch) keeper(m *Member) *keeper {
	if b.keepers[m] == nil {
		b.keepers[m] = b.n.newKeeper(m, b.validator)
	}
	return b.keepers[m]
}

// publish begins the trial of the i-th record, which is random unless there are chosen ones.
func (b *batch) publish(chosen []cert.Key, i int) {
	from, to := pickPair(b.n, b.peers)
	for from.gone || to.gone {
		from, to = pickPair(b.n, b.peers)
	}
	writer, reader := b.keeper(from), b.keeper(to)
	writer.busy, reader.busy = writer.busy+1, reader.busy+1
	seed := randomKey(b.n.Rand)
	if chosen != nil {
		seed = chosen[i]
	}
	b.put(writer, draftsOf(seed, isName(i)), func(r records.Record, err error) {
		b.waiting = append(b.waiting, pendingRead{b.n.elapsed + readDelay, func() {
			if err == nil {
				b.sum.Acknowledged++
				if !b.held(r) {
					b.sum.Lost++
				}
			}
			b.read(reader, r, func(found bool) {
				writer.busy--
				reader.busy--
				if found {
					b.sum.Found++
				}
			})
		}})
	})
}

// put puts the drafts one after another, and reports on the last.
func (b *batch) put(by *keeper, drafts []*pb.Record, done func(records.Record, error)) {
	signed, _ := by.codec.Sign(drafts[:1], records.MaxLifetime) // a checksum does not fail
	write := by.codec.NewWrite(signed[0], false)
	b.start(by.m, write, func() {
		if len(drafts) > 1 {
			b.put(by, drafts[1:], done)
		} else {
			done(signed[0], write.Err())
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
	if want.Kind == pb.RecordKind(1) {
		search := catalogue.NewNotary(by).NewSearch(catalogue.Fingerprint(want.Key), 0, nil)
		b.startRead(by.m, search, func() {
			done(slices.ContainsFunc(search.Drain(), func(c cert.Contact) bool { return c.Peer == want.By.Peer }))
		})
		return
	}
	read := by.codec.NewRead(want.Kind, want.At(0))
	b.startRead(by.m, read, func() {
		best, found, _ := read.Best()
		done(found && bytes.HasPrefix(best.Value, want.Value)) // a re-encoding says the same
	})
}

func isName(i int) bool { return i%2 == 1 }

// draftsOf returns what is put for a seed: a name's versions, or a provider.
func draftsOf(seed cert.Key, name bool) []*pb.Record {
	if name {
		return versions(seed)
	}
	return []*pb.Record{{Kind: pb.RecordKind(1), Key: []byte(seed)}}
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
