package blocks

import (
	"context"
	"net"
	"time"

	"golang.org/x/sync/semaphore"

	"github.com/skipstone-net/skipstone/internal/base/frame"
	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

// An outbox is a relay's way to one reader, which all of that reader's batches share.
type outbox struct {
	conn     net.Conn
	cutOff   func()
	writing  *semaphore.Weighted
	unseated *semaphore.Weighted // the server's
}

func newOutbox(conn net.Conn, cutOff func(), unseated *semaphore.Weighted) *outbox {
	return &outbox{conn: conn, cutOff: cutOff, writing: semaphore.NewWeighted(1), unseated: unseated}
}

// send reports false if ctx ends before it has begun. A block cannot be taken back after that,
// so it is finished if the server has room for it, and else the reader is cut off.
func (o *outbox) send(ctx context.Context, msg *pb.Block) bool {
	if len(msg.Data) > maxBlock { // the reader would hang up on all its other blocks
		msg = &pb.Block{Cid: msg.Cid, Missing: true}
	}
	if o.writing.Acquire(ctx, 1) != nil {
		return false
	}
	defer o.writing.Release(1)
	sent := make(chan struct{})
	defer close(sent)
	defer context.AfterFunc(ctx, func() {
		if !o.unseated.TryAcquire(1) {
			o.cutOff()
			return
		}
		<-sent
		o.unseated.Release(1)
	})()
	// Were we to hang up sooner than the reader leaves, a guard could gain a draw by that.
	_ = o.conn.SetWriteDeadline(time.Now().Add(grace))
	if frame.Write(o.conn, msg) != nil {
		o.cutOff()
	}
	return true
}
