package blocks

import (
	"context"
	"fmt"
	"net"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/ipfs/boxo/exchange"
	blockformat "github.com/ipfs/go-block-format"
	"github.com/ipfs/go-cid"

	"github.com/skipstone-net/skipstone/internal/base/clock"
	"github.com/skipstone-net/skipstone/internal/base/frame"
	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

// A queue stands for a provider that sends one block at a time, to each request in turn.
type queue struct {
	Exchange
	pause time.Duration
	link  chan struct{}
}

func (q queue) NewSession(context.Context) exchange.Fetcher { return q }

func (q queue) GetBlocks(ctx context.Context, cids []cid.Cid) (<-chan blockformat.Block, error) {
	out := make(chan blockformat.Block, len(cids))
	go func() {
		defer close(out)
		for _, c := range cids {
			select {
			case q.link <- struct{}{}:
			case <-ctx.Done():
				return
			}
			sent := clock.Sleep(ctx, q.pause)
			if <-q.link; sent {
				block, _ := blockformat.NewBlockWithCid([]byte("a block"), c)
				out <- block
			}
		}
	}()
	return out, nil
}

func serverOf(pause time.Duration) *server {
	return newServer(queue{pause: pause, link: make(chan struct{}, 1)}, nil)
}

// ask opens a stream of a circuit of its own, and wants one batch.
func ask(t *testing.T, s *server) net.Conn {
	near, far := net.Pipe()
	go s.serve(t.Context(), far)
	want := &pb.Want{Patient: true}
	for i := range fetchSize {
		want.Cids = append(want.Cids, blockformat.NewBlock(fmt.Append(nil, i)).Cid().Bytes())
	}
	if err := frame.Write(near, want); err != nil {
		t.Error(err)
	}
	return near
}

// take reads the answers to one batch, as long as no silence is one that a reader would blame its guard for.
func take(conn net.Conn) (found int, err error) {
	for answers := 0; answers < fetchSize; {
		var msg pb.Block
		_ = conn.SetReadDeadline(time.Now().Add(replyTimeout))
		if err := frame.Read(conn, maxFrame, &msg); err != nil {
			return found, err
		}
		if len(msg.Cid) == 0 {
			continue
		}
		if answers++; !msg.Missing {
			found++
		}
	}
	return found, nil
}

// A seated batch gets a block every 8 s, and two in three batches have no seat.
func TestACrowdQueuesAndFinishes(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := serverOf(250 * time.Millisecond)
		var readers sync.WaitGroup
		for range 100 {
			readers.Go(func() {
				if found, err := take(ask(t, s)); found != fetchSize {
					t.Errorf("a reader has got %d blocks: %v", found, err)
				}
			})
		}
		readers.Wait()
	})
}

// stallAtABlock reads only a relay's word that it is at work, which is an empty frame.
func stallAtABlock(conn net.Conn) {
	for size := []byte{0}; size[0] == 0; {
		if _, err := conn.Read(size); err != nil {
			return
		}
	}
}

// Readers that take nothing fill the seats three times over.
func TestOnlySoManyBlocksOutlastTheirSeats(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := serverOf(time.Millisecond)
		var conns []net.Conn
		for i := range 3 * batchesInAll {
			conn := ask(t, s)
			conns = append(conns, conn)
			if i >= batchesInAll { // it has to queue, and is told so
				go stallAtABlock(conn)
			}
			time.Sleep(10 * time.Millisecond)
		}
		time.Sleep(2*turn + time.Second)
		for i, conn := range conns {
			if cut := conn.SetDeadline(time.Time{}) != nil; cut != (i/batchesInAll == 1) {
				t.Errorf("reader %d is cut off: %t", i, cut)
			}
		}
		if found, err := take(conns[0]); found != fetchSize {
			t.Errorf("one that has lost its seat has got %d blocks: %v", found, err)
		}
	})
}
