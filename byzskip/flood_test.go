package byzskip_test

import (
	"context"
	"io"
	"sync/atomic"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/network"

	"github.com/skipstone-net/skipstone/byzskip"
	"github.com/skipstone-net/skipstone/internal/authority"
	"github.com/skipstone-net/skipstone/internal/base/frame"
	"github.com/skipstone-net/skipstone/internal/lab/light"
	"github.com/skipstone-net/skipstone/internal/lab/testnet"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/core"
	"github.com/skipstone-net/skipstone/internal/protocol/member"
	"github.com/skipstone-net/skipstone/internal/protocol/overlay"
	"github.com/skipstone-net/skipstone/internal/protocol/wire"
)

// A flooder is a certified member that sends requests to one victim, and heeds
// no limit.
type flooder struct {
	book    *overlay.Book
	stream  network.Stream
	encoder *wire.Encoder
	ids     uint64
	drawn   atomic.Int64 // bytes that it has been sent
}

func newFlooder(n *testnet.Net, victim *light.Member) *flooder {
	h := n.Host()
	f := &flooder{book: must(overlay.NewBook(must(member.Open(h, n.Enrol(h, authority.Terms{}), ""))))}
	h.SetStreamHandler(wire.OverlayProtocol, func(s network.Stream) {
		_, _ = io.Copy(f, s)
		_ = s.Close()
	})
	f.stream = must(f.book.NewStream(n.T.Context(), f.book.Self(), victim.Host.ID(), wire.OverlayProtocol))
	f.encoder = wire.NewEncoder(f.book.Self(), f.book.Addresses)
	return f
}

func (f *flooder) Write(p []byte) (int, error) {
	f.drawn.Add(int64(len(p)))
	return len(p), nil
}

// send signs and sends count requests like r, and returns the last.
func (f *flooder) send(count int, r core.Request) (last *core.Request) {
	for range count {
		f.ids++
		r.Origin, r.ID, r.Expires = f.book.Self().Certificate, f.ids, f.book.Now().Add(30*time.Second)
		r.Signature = f.book.Sign(r.SignedBytes())
		f.forward(&r)
	}
	return &r
}

func (f *flooder) forward(r *core.Request) {
	check(frame.Write(f.stream, f.encoder.Encode(f.book.Self(), &core.Forward{Request: r, Hops: 1})))
	time.Sleep(time.Millisecond) // so that no queue overflows
}

func TestAFullMemoryOfRequestsServesNewcomersAndRepeatsNothing(t *testing.T) {
	testnet.Run(t, small, func(t *testing.T, n *testnet.Net) {
		n.Grow(3, 0, "")
		victim, honest := n.Members[0], n.Members[1]
		key, inbox := victim.Certificate().Key, victim.Node.Subscribe("")
		first := newFlooder(n, victim)
		message := first.send(1, core.Request{Kind: core.Unicast, Target: key})
		survey := core.Request{Kind: core.Survey, Target: key, End: key} // which takes the most room
		first.send(200, survey)
		for range 15 {
			newFlooder(n, victim).send(190, survey)
		}
		first.forward(message)
		if got := len(received(inbox)); got != 1 || !time.Now().Before(message.Expires) {
			t.Errorf("a message was delivered %d times, and expires in %v", got, time.Until(message.Expires))
		}
		for range 100 {
			check(honest.Node.Send(t.Context(), key, "", nil))
			must(victim.Node.Lookup(t.Context(), "key"))
		}
	})
}

func TestAFlooderIsHeldToItsBudgetOfBytes(t *testing.T) {
	testnet.Run(t, small, func(t *testing.T, n *testnet.Net) {
		n.Grow(3, 0, "")
		ctx, victim, honest := t.Context(), n.Members[0], n.Members[1].Node
		key, inbox, large := victim.Certificate().Key, victim.Node.Subscribe(""), make([]byte, byzskip.MaxPayload)
		f := newFlooder(n, victim)

		f.send(20, core.Request{Kind: core.Multicast, Target: key, End: key, Payload: large})
		if got := len(received(inbox)); got != 2 {
			t.Errorf("%d of its large multicasts were delivered", got)
		}
		check(honest.Multicast(ctx, byzskip.Prefix(""), "", large))
		wantError(t, honest.Multicast(ctx, byzskip.Prefix(""), "", large), byzskip.ErrLimit)
		if got := len(received(inbox)); got != 1 {
			t.Errorf("%d of another's were delivered", got)
		}

		for _, m := range n.Members {
			m.Node.HandleQueries("large", func(context.Context, cert.Key, byzskip.Message) []byte { return large })
		}
		f.send(800, core.Request{Kind: core.Query, Target: key, Service: "large"})
		time.Sleep(time.Second)
		if got := f.drawn.Load() >> 20; got < 16 || got > 28 {
			t.Errorf("its small queries drew %d MiB", got)
		}
		if got := must(honest.Query(ctx, key, "large", nil, nil)); len(got.Answers) != 3 {
			t.Errorf("another's query has %d answers", len(got.Answers))
		}
	})
}

func TestAFewOriginsDoNotTakeAllHandlers(t *testing.T) {
	testnet.Run(t, small, func(t *testing.T, n *testnet.Net) {
		n.Grow(3, 0, "")
		victim := n.Members[0]
		var held atomic.Int32
		victim.Node.HandleQueries("stalls", func(ctx context.Context, _ cert.Key, _ byzskip.Message) []byte {
			held.Add(1)
			<-ctx.Done()
			return nil
		})
		for range 9 { // of which eight shares would be all
			s := newSpeaker(n)
			s.pour(t, victim, s.queries(victim, "stalls", 128))
		}
		if time.Sleep(time.Second); held.Load() < 512 {
			t.Fatalf("only %d handlers are held", held.Load())
		}
		wantServed(t, victim, n.Members[1])
	})
}
