package member

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"sync"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipstone-net/skipstone/internal/base/atomicfile"
	"github.com/skipstone-net/skipstone/internal/protocol/amendments"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/roster"
	"github.com/skipstone-net/skipstone/internal/protocol/trust"
)

// This file saves a membership. The amendments and the policy have files of their own, which
// outlast the credential: leaving removes that, and a join replaces it.

const (
	amendmentsFile    = "amendments.json"
	amendmentsVersion = 1
	policyFile        = "policy.json"
	policyVersion     = 1
)

type savedAmendments struct {
	Version    int
	Network    peer.ID
	Amendments [][]byte
	// Fork is the other side of the first that has been seen.
	Fork []byte `json:",omitempty"`
	acquaintances
}

type savedPolicy struct {
	Version int
	Policy  []byte
}

// files knows what is on disk, so that only changes are written.
type files struct {
	// credential is its path, and the others lie beside it. If it is empty, nothing is saved.
	credential string
	// roster belongs to [Membership.KeepRosterSaved].
	roster *roster.Roster

	mu         sync.Mutex // is held while writing, and guards the rest
	amendments savedAmendments
	policy     *cert.Policy
}

func (f *files) path(name string) string { return filepath.Join(filepath.Dir(f.credential), name) }

// load returns a state with all that has been saved.
func (f *files) load(state *trust.State) (*trust.State, error) {
	if f.credential == "" {
		return state, nil
	}
	state, err := f.loadAmendments(state)
	if err != nil {
		return nil, err
	}
	state, err = f.loadPolicy(state)
	if err != nil {
		return nil, err
	}
	state = f.loadRoster(state)
	f.roster = state.Roster()
	return state, nil
}

func (f *files) loadAmendments(state *trust.State) (*trust.State, error) {
	saved, err := atomicfile.LoadJSON[savedAmendments](f.path(amendmentsFile), amendmentsVersion)
	switch {
	case errors.Is(err, atomicfile.ErrDamaged):
		return nil, fmt.Errorf("%w, and without it this node could follow an authority that the stewards have replaced: "+
			"restore it from a backup, or move it away and join again with a new invitation", err)
	case err != nil:
		return nil, f.misfit(err)
	case saved.Network != state.Charter().Network:
		return state, nil
	}
	later, err := state.Charter().Amend(saved.Amendments...)
	if err != nil {
		return nil, f.misfit(err)
	}
	f.amendments = saved
	_, err = later.Amend(saved.Fork)
	return trust.Merge(state, trust.News{Charter: later, Fork: trust.ForkIn(err)})
}

func (f *files) misfit(err error) error {
	return fmt.Errorf("the credential does not fit the amendments in %s: %w; join again with a new invitation and, only if the stewards "+
		"say that this node is on the wrong side, remove that file first", f.path(amendmentsFile), err)
}

func (f *files) loadPolicy(state *trust.State) (*trust.State, error) {
	saved, err := atomicfile.LoadJSON[savedPolicy](f.path(policyFile), policyVersion)
	if err == nil {
		f.policy, err = state.Charter().OpenPolicy(saved.Policy)
	}
	if err != nil && !errors.Is(err, cert.ErrForeign) { // which is of a network that the node has left
		return nil, fmt.Errorf("cannot tell whether the network is private: %w; restore %s from a backup, "+
			"or move it away and join again with the same invitation", err, f.path(policyFile))
	}
	return trust.Merge(state, trust.News{Policy: f.policy.Bytes()})
}

// Save writes the credential, and the amendments and the policy if they have changed.
func (m *Membership) Save() error {
	f := m.files
	if f.credential == "" {
		return nil
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	s := m.current.Load()
	err := errors.Join(f.saveAmendments(s), f.savePolicy(s.trust.Policy()))
	if s.standing.Left {
		return err
	}
	return errors.Join(err, m.Credential().Save(f.credential))
}

// SaveOrLog is [Membership.Save] for work in the background.
func (m *Membership) SaveOrLog() {
	if err := m.Save(); err != nil {
		log.Errorw("cannot save the credential", "err", err)
	}
}

func (f *files) saveAmendments(s *snapshot) error {
	charter := s.trust.Charter()
	saved := savedAmendments{Version: amendmentsVersion, Network: charter.Network, acquaintances: s.acquaintances}
	if fork := s.trust.Fork(); fork != nil {
		saved.Fork = fork.Theirs.Bytes()
	}
	old := f.amendments
	sameFork := saved.Fork == nil || bytes.Equal(saved.Fork, old.Fork)
	if len(charter.Amendments()) == len(old.Amendments) && sameFork && saved.Changes == old.Changes {
		return nil
	}
	saved.Amendments = amendments.Encode(charter)
	err := atomicfile.SaveJSON(f.path(amendmentsFile), saved)
	if err == nil {
		f.amendments = saved
	}
	return err
}

func (f *files) savePolicy(policy *cert.Policy) error {
	if !policy.Newer(f.policy) {
		return nil
	}
	err := atomicfile.SaveJSON(f.path(policyFile), savedPolicy{policyVersion, policy.Bytes()})
	if err == nil {
		f.policy = policy
	}
	return err
}

func (f *files) removeCredential() error {
	f.mu.Lock()
	defer f.mu.Unlock()
	err := os.Remove(f.credential)
	if f.credential == "" || errors.Is(err, os.ErrNotExist) {
		return nil
	}
	return err
}
