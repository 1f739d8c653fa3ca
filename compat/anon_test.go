package compat

import (
	"encoding/json"
	"maps"
	"slices"
	"testing"
	"time"

	"github.com/skipstone-net/skipstone/authority/cert"
	"github.com/skipstone-net/skipstone/internal/lab/rig"
)

// anonState is the part of anon.json that no command lists.
type anonState struct {
	Guards, Vanguards []struct{ Slot cert.Key }
	Enlisted          time.Time
	Wallets           []struct{ Tokens []json.RawMessage }
}

func anonStateOf(t *testing.T, repo string) anonState {
	networks := readJSON[struct{ Networks map[string]anonState }](t, ownFile(repo, "anon.json")).Networks
	rig.Equal(t, "the networks in anon.json", len(networks), 1)
	return slices.Collect(maps.Values(networks))[0]
}

func (s anonState) tokens() (all []string) {
	for _, w := range s.Wallets {
		for _, token := range w.Tokens {
			all = append(all, string(token))
		}
	}
	return all
}

// lostSince counts the tokens of an earlier state that s lacks.
func (s anonState) lostSince(earlier anonState) int {
	now := s.tokens()
	return len(slices.DeleteFunc(earlier.tokens(), func(token string) bool { return slices.Contains(now, token) }))
}
