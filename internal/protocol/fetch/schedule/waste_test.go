package schedule

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/ipfs/go-cid"
)

// These tests are of what honest peers and the reader are spared.

func TestManyProvidersDoNotFloodASlowReader(t *testing.T) {
	for _, providers := range []int{2, 4, 12, 40} {
		most := 10 + 3*providers
		w := newWorld(t)
		w.downlink = 200 * ms // 256 KiB at 10 Mbit/s
		for range providers {
			w.honest(0)
		}
		took := w.get("file", 400, 16)
		if t.Logf("%d providers: %v, %d duplicates", providers, took, w.duplicates); w.duplicates > most {
			t.Errorf("want at most %d, while their pace is learnt", most)
		}
	}
}

func TestALargeFirstBlockIsNotAskedOfAllWhoHaveIt(t *testing.T) {
	w := newWorld(t)
	for range 40 {
		w.honest(320 * ms)
	}
	w.get("file", 1, 0)
	if w.wait(time.Minute); w.duplicates > 4 {
		t.Errorf("%d duplicates", w.duplicates)
	}
}

func TestProvidersThatAreSlowToDialDoNotAllSendTheFirstBlock(t *testing.T) {
	w := newWorld(t)
	for range 4 {
		s := w.honest(ms)
		s.inAudience, s.roundTrip = false, 4*far
	}
	w.get("file", 1, 0)
	if w.wait(time.Minute); w.duplicates > 0 {
		t.Errorf("%d duplicates", w.duplicates)
	}
}

func TestAMuchSlowerProviderIsLeftAlone(t *testing.T) {
	w := newWorld(t)
	w.honest(21 * ms)
	slow := w.honest(time.Second)
	if took := w.get("file", 800, 64); slow.sent > int(took/time.Second)/2 {
		t.Errorf("in %v it has sent %d blocks, which others had to send again", took, slow.sent)
	}
}

func TestAPeerThatCannotBeReachedIsRested(t *testing.T) {
	w := newWorld(t)
	gone, dials := w.honest(ms), 0
	gone.sends = none
	gone.refuse = func(cid.Cid) {
		dials++
		w.Lost(w.now, gone.id)
	}
	w.begin(w.Open(false), "file", 1, 0)
	if w.wait(time.Minute); dials < 5 || dials > 200 {
		t.Errorf("it is tried %d times in a minute", dials)
	}
}

func TestAFarProviderIsNotSentMoreThanItQueues(t *testing.T) {
	w := newWorld(t)
	provider := w.honest(ms / 100)
	provider.roundTrip = time.Second
	var crowd []*reading
	for i := range 20 {
		crowd = append(crowd, w.begin(w.Open(false), fmt.Sprint("file ", i), 200, 200))
	}
	most := 0
	w.run(time.Minute, func() bool {
		if of := w.accounts[provider.id]; of != nil {
			most = max(most, of.filed)
		}
		return !slices.ContainsFunc(crowd, func(in *reading) bool { return !in.done() })
	})
	if most < maxWindow || most > 1024 {
		t.Errorf("up to %d wants stand at it", most)
	}
}
