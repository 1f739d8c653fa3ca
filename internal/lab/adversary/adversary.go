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

	"github.com/libp2p/go-libp2p/core/crypto"

	"github.com/skipstone-net/skipstone/authority/cert"
	"github.com/skipstone-net/skipstone/byzskip/core"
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
	// Mixed gives the faulty members the other attacks in turn.
	Mixed Attack = "mixed"
)

var attacks = []Attack{Drop, Stall, Collude, Lie}

// Of returns the attack of the i-th faulty member.
func (a Attack) Of(i int) Attack {
	if a == Mixed {
		return attacks[i%len(attacks)]
	}
	return a
}

// String returns the attack's name.
func (a Attack) String() string { return string(a) }

// Type names the flag's value in help texts.
func (Attack) Type() string { return "attack" }

// Set parses an attack's name.
func (a *Attack) Set(name string) error {
	if Attack(name) != Mixed && !slices.Contains(attacks, Attack(name)) {
		return fmt.Errorf("unknown attack %q: choose drop, stall, collude, lie or mixed", name)
	}
	*a = Attack(name)
	return nil
}

// A Coalition is the faulty members of one network, who share their keys. It is
// safe for concurrent use.
type Coalition struct {
	params cert.Params

	mu      sync.Mutex
	members []*cert.Certificate
	sorted  bool
	signers map[cert.Key]core.Signer
}

// NewCoalition returns a coalition with no members.
func NewCoalition(p cert.Params) *Coalition {
	return &Coalition{params: p, signers: map[cert.Key]core.Signer{}}
}

// Recruit makes a member faulty.
func (c *Coalition) Recruit(attack Attack, self *cert.Certificate, signer core.Signer) *Adversary {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.members, c.sorted = append(c.members, self), false
	c.signers[self.Key] = signer
	return &Adversary{attack: attack, self: self, coalition: c}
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

// window returns the accomplices who would own key if nobody else existed.
func (c *Coalition) window(key cert.Key) []*cert.Certificate {
	c.mu.Lock()
	defer c.mu.Unlock()
	n, k, at := len(c.members), c.params.K, c.place(key)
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

func (c *Coalition) sign(a *core.Answer) *core.Answer {
	c.mu.Lock()
	signer := c.signers[a.Responder.Key]
	c.mu.Unlock()
	a.Signature = signer.Sign(a.SignedBytes())
	return a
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
