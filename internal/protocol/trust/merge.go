package trust

import (
	"bytes"
	"errors"

	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/roster"
	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

// News is what anyone may bring, since all of it proves itself. Each field may be zero.
type News struct {
	// Charter may have further amendments.
	Charter *cert.Charter
	// Fork is one that an exchange of amendments has shown.
	Fork *cert.Fork
	// Policy is a signed one.
	Policy []byte
	// Pages are the roster's next.
	Pages []*pb.Signed
	// Earlier are pages from the node's own files, and count only for their endings.
	Earlier []*pb.Signed
	// Revocations is a list that a credential has stored.
	Revocations *cert.Revocations
}

// ForkIn returns the fork that an error wraps, or nil.
func ForkIn(err error) *cert.Fork {
	fork, _ := errors.AsType[*cert.Fork](err)
	return fork
}

// Merge returns the state with all of the news that is good, or s itself if none of that is new.
// The error says what was no good. Amendments go first, and judge the rest.
func Merge(s *State, news News) (*State, error) {
	next := *s
	charterErr := next.takeCharter(news.Charter)
	next.takeFork(ForkIn(charterErr))
	next.takeFork(news.Fork)
	policyErr := next.takePolicy(news.Policy)
	pagesErr := next.takePages(news.Pages)
	next.roster = next.roster.Keep(news.Earlier, next.charter.Trusted())
	next.takeRevocations(news.Revocations)

	err := errors.Join(charterErr, policyErr, pagesErr)
	if next == *s {
		return s, err
	}
	return &next, err
}

// The methods below change a copy that only Merge has seen.

// takeCharter takes one that has more amendments, and drops what they void.
func (s *State) takeCharter(other *cert.Charter) error {
	if other == nil {
		return nil
	}
	later, err := s.charter.Follow(other)
	if later == s.charter {
		return err
	}
	switch former := s.charter.Authority(); {
	case !later.Trusts(former): // its key was stolen
		s.policy = statedPolicy(later)
		s.roster = roster.NewCopy(later.Authority())
		s.revoked = nil
	case later.Authority() != former:
		s.roster = s.roster.Follow(later.Authority())
	}
	s.charter = later
	s.verifiers = verifiersOf(later)
	return nil
}

func (s *State) takeFork(f *cert.Fork) {
	if s.counts(f) && !s.counts(s.fork) {
		s.fork = f
	}
}

func (s *State) takePolicy(raw []byte) error {
	if len(raw) == 0 || bytes.Equal(raw, s.policy.Bytes()) {
		return nil
	}
	policy, err := s.charter.OpenPolicy(raw)
	if err == nil && policy.Newer(s.policy) {
		s.policy = policy
	}
	return err
}

// takePages also tries the keys from before planned rotations.
func (s *State) takePages(pages []*pb.Signed) (err error) {
	s.roster, err = s.roster.Add(pages)
	for _, former := range s.charter.Trusted()[1:] {
		if errors.Is(err, cert.ErrForged) {
			s.roster, err = s.roster.Inherit(pages, former)
		}
	}
	return err
}

// takeRevocations passes over a list that a stolen key has signed.
func (s *State) takeRevocations(list *cert.Revocations) {
	if list != nil && s.charter.Trusts(list.Issuer()) {
		s.revoked = list
	}
}
