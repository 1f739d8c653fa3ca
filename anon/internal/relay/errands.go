package relay

import (
	"context"
	"net"
	"time"

	"golang.org/x/sync/semaphore"
	"golang.org/x/time/rate"

	"github.com/skipstone-net/skipstone/anon/internal/mux"
	"github.com/skipstone-net/skipstone/byzskip"
	"github.com/skipstone-net/skipstone/internal/base/frame"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/core"
	"github.com/skipstone-net/skipstone/internal/protocol/wire"
	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
	"github.com/skipstone-net/skipstone/internal/protocol/witness"
)

// errands are the queries and calls that we make in our name for others.
type errands struct {
	common
	// queries count once for each KiB, to leave most of our budget of bytes to ourselves.
	queries *rate.Limiter
	// calls stay below what the authority takes from us, to leave room for our own.
	calls *rate.Limiter
}

func newErrands(m common) *errands {
	return &errands{m, rate.NewLimiter(50, 200), rate.NewLimiter(15, 25)}
}

// A turn is held by the one errand of a circuit that is waiting, so that circuits take turns.
type turn struct{ *semaphore.Weighted }

func waitForTurn(ctx context.Context, pace *rate.Limiter, cost int) error {
	t := mux.Shared(ctx, func() *turn { return &turn{semaphore.NewWeighted(1)} })
	if err := t.Acquire(ctx, 1); err != nil {
		return err
	}
	defer t.Release(1)
	return pace.WaitN(ctx, cost)
}

// serveQuery signs a stranger's query as ours. It takes only those for records,
// which authenticate themselves: another service might act on who asks.
func (e *errands) serveQuery(ctx context.Context, conn net.Conn) {
	var q pb.RelayedQuery
	if frame.Read(conn, 2*byzskip.MaxPayload, &q) != nil || q.Service != wire.RecordsService {
		return
	}
	if waitForTurn(ctx, e.queries, 1+len(q.Payload)>>10) != nil {
		return
	}
	_ = conn.SetWriteDeadline(time.Now().Add(wire.QueryTimeout))
	answers := make(chan *core.Answer)
	go func() {
		defer close(answers)
		_ = e.overlay.Errand(ctx, cert.Key(q.Key), q.Payload, func(a *core.Answer) { answers <- a })
	}()
	bring(conn, &witness.Courier{K: e.view.Charter().K, Key: cert.Key(q.Key)}, answers)
}

// bring sends answers on with their signatures, until there are no more.
func bring(conn net.Conn, courier *witness.Courier, answers <-chan *core.Answer) {
	encoder := wire.NewRelayedEncoder()
	var late <-chan time.Time
	for {
		select {
		case <-late:
			_ = frame.Write(conn, &pb.RelayedAnswer{Late: true})
		case a, more := <-answers:
			if !more {
				for _, a := range courier.Rest() {
					_ = frame.Write(conn, encoder.Encode(a))
				}
				return
			}
			if late == nil {
				late = time.After(witness.Patience)
			}
			if courier.Pass(a) {
				_ = frame.Write(conn, encoder.Encode(a))
			}
		}
	}
}

// serveAuthority carries someone's sealed request.
func (e *errands) serveAuthority(ctx context.Context, conn net.Conn) {
	var request pb.Blob
	if frame.Read(conn, wire.MaxHello, &request) != nil || waitForTurn(ctx, e.calls, 1) != nil {
		return
	}
	reply, _ := e.callAuthority(ctx, &pb.NeighbourhoodRequest{Body: &pb.NeighbourhoodRequest_Sealed{Sealed: request.Data}})
	_ = frame.Write(conn, &pb.Blob{Data: reply.GetSealed()})
}
