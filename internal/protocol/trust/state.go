// Package trust is all that a node knows of what its authority and stewards have signed: the
// charter with its amendments, the policy and the roster.
//
// A [State] is immutable, so it needs no lock. [Merge] makes the next one from news, and
// [State.Check] is the one judge of certificates. Package member holds a node's current state.
package trust

import (
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/ncert"
	"github.com/skipstone-net/skipstone/internal/protocol/roster"
)

// A State is what has been signed, as far as one node knows.
type State struct {
	charter   *cert.Charter
	verifiers verifiers
	fork      *cert.Fork
	policy    *cert.Policy
	roster    roster.Copy
	// revoked is a list that a credential has stored, or nil. The roster has replaced such lists.
	revoked *cert.Revocations
}

// verifiers remember what they have opened, which holds only under one charter.
type verifiers struct {
	strict, lenient *cert.Verifier
	nCerts          *ncert.Verifier
}

func verifiersOf(c *cert.Charter) verifiers {
	nCerts, _ := ncert.NewVerifier(c) // under a key that cannot be read, nothing verifies
	return verifiers{cert.NewVerifier(c), cert.NewLenientVerifier(c), nCerts}
}

// New returns the state of a node that has only a charter.
func New(c *cert.Charter) *State {
	return &State{charter: c, verifiers: verifiersOf(c), policy: statedPolicy(c), roster: roster.NewCopy(c.Authority())}
}

// statedPolicy is the one that stands until the authority's own arrives.
func statedPolicy(c *cert.Charter) *cert.Policy {
	policy, _ := c.OpenPolicy(nil) // there is no error without bytes
	return policy
}

// Charter returns it with the latest amendments.
func (s *State) Charter() *cert.Charter { return s.charter }

// Verifier opens certificates and contacts. Ask for it at each use: an amendment replaces it.
func (s *State) Verifier() *cert.Verifier { return s.verifiers.strict }

// Lenient also opens void certificates, which show only that their holder once was a member.
func (s *State) Lenient() *cert.Verifier { return s.verifiers.lenient }

// NCerts opens what relays show of their neighbourhood.
func (s *State) NCerts() *ncert.Verifier { return s.verifiers.nCerts }

// Policy returns the newest, or nil.
func (s *State) Policy() *cert.Policy { return s.policy }

// Roster returns the newest that is whole, which may be empty.
func (s *State) Roster() *roster.Roster { return s.roster.Roster() }

// Wanted returns the mark after which to ask for pages of the roster.
func (s *State) Wanted() roster.Mark { return s.roster.Wanted() }

// Fork returns the first in the amendments that has been seen and still counts, or nil.
func (s *State) Fork() *cert.Fork {
	if s.counts(s.fork) {
		return s.fork
	}
	return nil
}

// counts goes by the rule of [cert.Charter.Amend].
func (s *State) counts(f *cert.Fork) bool {
	return f != nil && (f.Ours.Number > 1 || len(s.charter.Amendments()) == 1)
}
