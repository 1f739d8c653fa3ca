package sim

import (
	"bytes"
	"fmt"
	"testing"

	"github.com/skipstone-net/skipstone/internal/lab/adversary"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/records"
	"github.com/skipstone-net/skipstone/internal/protocol/witness"
)

// The control stops at two relays. Both lie in a quarter of the reads.
func TestLyingLastRelaysHideNamesOnlyFromAReaderThatAsksTwo(t *testing.T) {
	const names = 60
	cfg := Config{Params: cert.DefaultParams(), Seed: 1, Attack: adversary.Relay, Roster: true}
	n := Scenario{Config: cfg, Nodes: 200, Faulty: 0.5, Settled: true}.Build()
	b := newBatch(n, properConduct())
	stale := map[int]int{}
	for i := range names {
		writer, reader := pickPair(n, n.Correct())
		b.put(b.keeper(writer), versions(records.KeyOf(fmt.Append(nil, i))), func(newest records.Record, _ error) {
			for _, circuits := range []int{witness.First, witness.MaxAsked} {
				read := b.keeper(reader).codec.NewRead(newest.Kind, newest.At(0))
				b.startRelayed(reader, read, circuits, func() {
					if best, found, _ := read.Best(); !found || !bytes.HasPrefix(best.Value, newest.Value) {
						stale[circuits]++
					}
				})
			}
		})
	}
	for b.active > 0 {
		n.Run(recordSpacing)
		b.advance()
	}
	t.Logf("of %d names, by the most relays asked, these are missed: %v", names, stale)
	if stale[witness.First] < names/10 || stale[witness.MaxAsked] > 0 {
		t.Fail()
	}
}
