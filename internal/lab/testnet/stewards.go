package testnet

import (
	"fmt"
	"path/filepath"
	"strings"
	"testing"

	"github.com/skipstone-net/skipstone/internal/authority"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/steward"
)

// Stewards are a council whose keys and logs a test holds.
type Stewards struct {
	cert.Council
	// Keys are for a steward who signs anything.
	Keys  []steward.Key
	paths []string
	tb    testing.TB
}

// NewStewards makes the keys of a council.
func NewStewards(tb testing.TB, quorum, of int) *Stewards {
	s, dir := &Stewards{Council: cert.Council{Quorum: quorum}, tb: tb}, tb.TempDir()
	for i := range of {
		path := filepath.Join(dir, fmt.Sprint(i))
		key, err := steward.NewKey(path)
		s.must(err)
		s.Stewards, s.Keys, s.paths = append(s.Stewards, cert.Steward{Key: key.Public()}), append(s.Keys, key), append(s.paths, path)
	}
	return s
}

func (s *Stewards) must(err error) {
	s.tb.Helper()
	if err != nil {
		s.tb.Fatal(err)
	}
}

// Ask has an honest steward say yes to all the requests of a text, and returns what it is shown
// and its signatures.
func (s *Stewards) Ask(i int, text string) (words, signatures string, err error) {
	requests, err := steward.ParseRequests(text)
	if err != nil {
		return "", "", err
	}
	session, err := steward.Open(s.paths[i])
	s.must(err)
	defer session.Close()
	for _, r := range requests {
		more, err := session.Consider(r)
		words += more
		if err != nil {
			return words, "", err
		}
	}
	signed, err := session.Commit()
	return words, strings.Join(signed, "\n"), err
}

// Sign returns the first quorum's signatures on all that is pending.
func (s *Stewards) Sign(a *authority.Authority) (signatures string) {
	s.tb.Helper()
	pending, err := a.Pending()
	s.must(err)
	var texts []string
	for _, r := range pending {
		texts = append(texts, r.Text)
	}
	for i := range s.Quorum {
		_, signed, err := s.Ask(i, strings.Join(texts, "\n"))
		s.must(err)
		signatures += signed + "\n"
	}
	return signatures
}

// Approve signs and applies all that is pending.
func (s *Stewards) Approve(a *authority.Authority) {
	s.tb.Helper()
	_, err := a.Apply(s.Sign(a), false)
	s.must(err)
}

// Enact is [Stewards.Approve] for a new proposal.
func (s *Stewards) Enact(a *authority.Authority, p authority.Proposal) {
	s.tb.Helper()
	s.must(a.Propose(p))
	s.Approve(a)
}

// Forge returns the signatures on a request of the first so many, who check nothing.
func (s *Stewards) Forge(r *steward.Request, corrupt int) cert.Approval {
	signatures := map[cert.StewardKey][]byte{}
	for _, key := range s.Keys[:corrupt] {
		signatures[key.Public()] = key.Sign(r).Bytes
	}
	approval, _ := s.Gather(r.Message(), signatures)
	return approval
}
