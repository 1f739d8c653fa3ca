package compat

import (
	"encoding/json"
	"maps"
	"slices"
	"testing"

	"github.com/skipstone-net/skipstone/internal/lab/rig"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
)

// anonState is the part of anon.json that no command lists.
type anonState struct {
	Guards, Vanguards []struct{ Slot cert.Key }
	Pins              map[string][]byte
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

// keepsTokens requires that s has just those of an earlier state.
func (s anonState) keepsTokens(t *testing.T, earlier anonState) {
	t.Helper()
	rig.Equal(t, "the fixture has tokens", len(earlier.tokens()) > 0, true)
	rig.Equal(t, "the tokens are all there", slices.Equal(s.tokens(), earlier.tokens()), true)
}
