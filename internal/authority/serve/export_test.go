package serve

import "testing"

// StreamsPerPeer is the most that one peer may open.
const StreamsPerPeer = streamsPerPeer

// SetShares gives each share of the test's hosts so many connections.
func SetShares(t *testing.T, conns int) {
	usual := hostShares
	hostShares = shares{conns, conns, conns}
	t.Cleanup(func() { hostShares = usual })
}
