package core_test

import (
	"runtime"
	"testing"
	"time"

	"github.com/skipstone-net/skipstone/internal/protocol/core"
)

// maxRetained is the 64 MiB of requests, and the accounts of their origins.
const maxRetained = 80 << 20

func heapInUse() int {
	var stats runtime.MemStats
	runtime.GC()
	runtime.ReadMemStats(&stats)
	return int(stats.HeapAlloc)
}

func TestNoCrowdOfOriginsTakesAnothersShareOfMemory(t *testing.T) {
	for name, c := range map[string]struct{ origins, each, share int }{
		"a few in turn":   {6, 60_000, 10_000},
		"thousands":       {2000, 100, 50},
		"more than count": {300_000, 1, 1},
	} {
		t.Run(name, func(t *testing.T) {
			before, s := heapInUse(), newSolo()
			var replays []*core.Request
			for i := range c.origins {
				origin := s.peer()
				for j := range c.each {
					r := s.request(origin, []core.Kind{core.Unicast, core.Multicast, core.Query}[min(j, 2)], nil)
					if delivered, _ := s.serve(origin, r, nil); delivered == 1 && j < 2 && i < 1000 {
						replays = append(replays, r)
					}
				}
				s.now = s.now.Add(20 * time.Second / time.Duration(c.origins))
			}
			if retained := heapInUse() - before; retained > maxRetained {
				t.Errorf("%d MiB are retained", retained>>20)
			}

			honest := s.peer()
			for i := range c.share {
				if _, answers := s.serve(honest, s.request(honest, core.Unicast, nil), nil); answers != 1 {
					t.Fatalf("an honest origin's request %d was not answered", i)
				}
				if _, err := s.Start(s.now, core.Request{Kind: core.Query}); err != nil {
					t.Fatalf("the node's own request %d: %v", i, err)
				}
			}
			for _, r := range replays {
				if delivered, _ := s.serve(honest, r, nil); delivered > 0 {
					t.Fatal("a forgotten message was delivered again")
				}
			}
		})
	}
}

func TestReceiptsAndRespondersCountAsMemory(t *testing.T) {
	for name, retain := range map[string]func(*solo){
		"receipts": func(s *solo) {
			origin := s.peer()
			for range 2000 {
				s.serve(origin, s.request(origin, core.Unicast, nil), make([]byte, core.MaxPayload))
			}
		},
		"surveys": func(s *solo) { // which may each come to list 4,097
			origin := s.peer()
			first := s.request(origin, core.Survey, nil)
			s.serve(origin, first, nil)
			for i := range 30 * core.MaxRanged {
				if i%100 == 0 && i > 0 {
					origin = s.peer()
				}
				s.serve(origin, s.request(origin, core.Survey, nil), nil)
			}
			if out, _ := s.receive(origin, &core.Answer{Responder: origin, Origin: first.Origin.Peer, ID: first.ID, Signature: genuine}); len(out.Sends) > 0 {
				t.Error("there is room for the responders of every survey")
			}
		},
	} {
		before, s := heapInUse(), newSolo()
		retain(s)
		if retained := heapInUse() - before; retained > maxRetained {
			t.Errorf("%s: %d MiB are retained", name, retained>>20)
		}
		runtime.KeepAlive(s)
	}
}
