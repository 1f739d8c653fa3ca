// Package adversary makes members Byzantine. An [Adversary] stands between an
// honest core and the network and rewrites what passes, the same way in the
// simulator and on the wire. None of it is linked into the ipfs binary.
//
// Every attack keeps answering probes: a member that did not would merely be
// evicted, and could do no harm.
package adversary

import (
	"cmp"
	"fmt"
	"slices"
	"sync"

	lru "github.com/hashicorp/golang-lru/v2"
	"github.com/libp2p/go-libp2p/core/crypto"

	"github.com/skipstone-net/skipstone/internal/protocol/catalogue"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/core"
	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

// An Attack is a way to misbehave. It is a [github.com/spf13/pflag.Value].
type Attack string

// The attacks.
const (
	// Drop forwards and stores nothing, and hangs up on direct calls.
	Drop Attack = "drop"
	// Stall is as silent, and keeps direct calls open without answering.
	Stall Attack = "stall"
	// Collude names only accomplices, to newcomers too, and at once answers each
	// request in the names of the k accomplices nearest to its key.
	Collude Attack = "collude"
	// Lie answers at once with nothing, forgeries or stale values, forwards
	// altered copies and false levels, replays, and swallows others' answers.
	Lie Attack = "lie"
	// Twin colludes, serves stale names, and refuses a name with a re-encoding of it. It
	// puts that with a short life, and then an old version.
	Twin Attack = "twin"
	// Crowd colludes, and answers at once with ten accomplices as providers.
	Crowd Attack = "crowd"
	// Probe colludes, and greets each client that it hears of, to be taken for an entry.
	Probe Attack = "probe"
	// Flood answers in the names of as many accomplices as a relay carries, and one
	// member sends the largest multicasts and surveys.
	Flood Attack = "flood"
	// Flap drops, and says goodbye after every second probe.
	Flap Attack = "flap"
	// Replay colludes, and keeps the runs and leases that it sees. It puts old leases, ended runs, and
	// new leases without their runs to correct owners, and shows ended runs to readers.
	Replay Attack = "replay"
	// Splice colludes, and gives owners and readers altered, fragmented and grafted runs and leases, and
	// trees of its own that are crowded or out of order. Its receipts and news are false.
	Splice Attack = "splice"
	// Linger leaves the network and keeps colluding. In the simulator nobody leaves.
	Linger Attack = "linger"
	// Withholding routes and keeps records correctly, and attacks only the transfer of
	// blocks: see [Member.Withhold]. The simulator moves none.
	Withholding Attack = "withhold"
	// Mixed gives the faulty members the first seven attacks in turn. Where blocks are
	// moved, each of them withholds as well.
	Mixed Attack = "mixed"
)

// These do what [Twin] does, and attack something that only the simulator sets up.
const (
	// Grind comes and goes, to draw the slots around chosen records.
	Grind Attack = "grind"
	// Thin keeps the correct members from the authority, and so thins the roster.
	Thin Attack = "thin"
	// Relay lies as the last relay of anonymous readers.
	Relay Attack = "relay"
)

// These list attacks for help texts: all, and those that the simulator takes.
const (
	Names          = onRouting + ", withhold or mixed"
	SimulatedNames = onRouting + " or mixed"

	onRouting = "drop, stall, collude, lie, twin, crowd, probe, flood, flap, replay, splice, linger"
)

var (
	mixed = []Attack{Drop, Stall, Collude, Lie, Twin, Crowd, Probe}
	// OnRecords are the attacks that differ in the simulator, where to stall is to drop.
	OnRecords = []Attack{Drop, Collude, Lie, Twin, Crowd, Probe, Flood, Flap, Replay, Splice, Mixed, Grind, Thin, Relay}
)

// Colludes reports whether the attack includes what [Collude] does.
func (a Attack) Colludes() bool {
	return slices.Contains([]Attack{Collude, Twin, Crowd, Probe, Flood, Replay, Splice, Linger}, a)
}

// Withholds reports whether a network under the attack has its faulty members call
// [Member.Withhold], if it moves blocks.
func (a Attack) Withholds() bool { return a == Withholding || a == Mixed }

// OnlySimulated reports whether only the simulator's experiment on records makes the attack.
func (a Attack) OnlySimulated() bool { return a == Grind || a == Thin || a == Relay }

// Of returns the attack of the i-th faulty member.
func (a Attack) Of(i int) Attack {
	if a == Mixed {
		return mixed[i%len(mixed)]
	}
	if a.OnlySimulated() {
		return Twin
	}
	return a
}

// String returns the attack's name.
func (a Attack) String() string { return string(a) }

// Type names the flag's value in help texts.
func (Attack) Type() string { return "attack" }

// Set parses the name of an attack that members can make by themselves.
func (a *Attack) Set(name string) error {
	if Attack(name).OnlySimulated() {
		return fmt.Errorf("only `skipstone sim records` makes the attack %q: choose %s", name, Names)
	}
	if !slices.Contains(slices.Concat(mixed, OnRecords, []Attack{Linger, Withholding}), Attack(name)) {
		return fmt.Errorf("unknown attack %q: choose %s", name, Names)
	}
	*a = Attack(name)
	return nil
}

// A Coalition is the faulty members of one network, who share their keys. It is
// safe for concurrent use.
type Coalition struct {
	// Seal encodes a contact.
	Seal func(cert.Contact) []byte

	params cert.Params
	seen   *lru.Cache[cert.Key, sighting]
	// overheard has the blocks that the coalition has seen announced, by their positions.
	overheard *lru.Cache[uint64, catalogue.Fingerprint]
	// claims has runs that accomplices have signed for single blocks.
	claims *lru.Cache[claim, *pb.Parcel]
	hoard  *hoard

	mu        sync.Mutex
	members   []*cert.Certificate
	sorted    bool
	signers   map[cert.Key]core.Signer
	claimants []chan<- catalogue.Fingerprint
}

// NewCoalition returns a coalition with no members.
func NewCoalition(p cert.Params) *Coalition {
	seen, _ := lru.New[cert.Key, sighting](1 << 14) // fails only for a size below 1
	overheard, _ := lru.New[uint64, catalogue.Fingerprint](maxUnclaimed)
	claims, _ := lru.New[claim, *pb.Parcel](maxUnclaimed)
	return &Coalition{
		Seal: cert.Contact.Bytes, params: p, signers: map[cert.Key]core.Signer{},
		seen: seen, overheard: overheard, claims: claims, hoard: newHoard(),
	}
}

// Recruit makes a member faulty.
func (c *Coalition) Recruit(attack Attack, self *cert.Certificate, signer core.Signer) *Adversary {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.members, c.sorted = append(c.members, self), false
	c.signers[self.Key] = signer
	return &Adversary{attack: attack, self: self, coalition: c, first: len(c.members) == 1}
}

// place sorts the members, and returns that of the first beyond key.
func (c *Coalition) place(key cert.Key) int {
	if !c.sorted {
		slices.SortFunc(c.members, func(a, b *cert.Certificate) int { return cmp.Compare(a.Key, b.Key) })
		c.sorted = true
	}
	i, _ := slices.BinarySearchFunc(c.members, key, func(m *cert.Certificate, key cert.Key) int {
		if m.Key <= key {
			return -1
		}
		return 1
	})
	return i
}

// window returns the k accomplices who would own key if nobody else existed.
func (c *Coalition) window(key cert.Key, k int) []*cert.Certificate {
	c.mu.Lock()
	defer c.mu.Unlock()
	n, at := len(c.members), c.place(key)
	near := make([]*cert.Certificate, 2*k)
	for i := range near {
		near[i] = c.members[((at-k+i)%n+n)%n]
	}
	return core.Window(k, near, key)
}

// tableFor returns the table that victim would have if nobody else existed.
func (c *Coalition) tableFor(victim *cert.Certificate) []*cert.Certificate {
	c.mu.Lock()
	at := c.place(victim.Key)
	clockwise := slices.Concat(c.members[at:], c.members[:at])
	c.mu.Unlock()
	members := core.NewTable(c.params, victim, clockwise).Neighbours()
	return members[:min(len(members), core.MaxTold)]
}

func (c *Coalition) signer(accomplice *cert.Certificate) core.Signer {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.signers[accomplice.Key]
}

// Include adds an accomplice that runs in another process, and has shared its key.
func (c *Coalition) Include(accomplice *cert.Certificate, key crypto.PrivKey) {
	c.Recruit("", accomplice, sharedKey{key: key})
}

// A sharedKey only signs.
type sharedKey struct {
	core.Signer
	key crypto.PrivKey
}

func (k sharedKey) Sign(message []byte) []byte {
	signature, _ := k.key.Sign(message) // a bad one is as good a lie
	return signature
}
