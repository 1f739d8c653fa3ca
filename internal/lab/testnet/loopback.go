package testnet

import (
	"testing"

	ma "github.com/multiformats/go-multiaddr"

	"github.com/skipstone-net/skipstone/internal/authority"
	"github.com/skipstone-net/skipstone/internal/lab/light"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
)

// Loopback starts members on real sockets and in real time, for fuzz targets and
// benchmarks, which cannot run in virtual time. They stop when tb ends.
func Loopback(tb testing.TB, p cert.Params, count int, o light.Options) (members []*light.Member) {
	tb.Helper()
	a := LoopbackAuthority(tb, p, authority.Settings{})
	for range count {
		m, err := light.Admit(tb.Context(), a, o)
		if err != nil {
			tb.Fatal(err)
		}
		tb.Cleanup(func() { _ = m.Close() })
		members = append(members, m)
	}
	return members
}

// LoopbackAuthority starts an authority for [Loopback].
func LoopbackAuthority(tb testing.TB, p cert.Params, s authority.Settings) *authority.Authority {
	tb.Helper()
	s.Listen = []ma.Multiaddr{ma.StringCast(light.Loopback)}
	a, stop, err := light.Found(tb.TempDir(), p, s)
	if err != nil {
		tb.Fatal(err)
	}
	tb.Cleanup(stop)
	return a
}
