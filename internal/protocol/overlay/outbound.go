package overlay

import (
	"context"
	"time"

	"github.com/libp2p/go-libp2p/core/network"

	"github.com/skipstone-net/skipstone/internal/base/clock"
	"github.com/skipstone-net/skipstone/internal/base/frame"
	"github.com/skipstone-net/skipstone/internal/base/metrics"
	"github.com/skipstone-net/skipstone/internal/protocol/amendments"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/core"
	"github.com/skipstone-net/skipstone/internal/protocol/roster"
	"github.com/skipstone-net/skipstone/internal/protocol/wire"
	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

// Each peer that we send to has a link: a bounded queue, and a goroutine that
// empties it into one long-lived stream. Sending only appends to the queue, so a
// peer that stalls loses its own messages and delays nobody else's.
//
// What third parties have caused has a queue of its own, and goes last. They could otherwise
// make either end of the link seem silent to the other.

const (
	maxLinks     = 4096
	maxQueued    = 2 << 20  // bytes in one queue, as reckoned by cost
	favourBatch  = 64 << 10 // bytes of favours that are written before the other queue's next turn
	writeTimeout = 10 * time.Second
	// linkIdle is longer than a probe interval, so neighbours' links stay up.
	linkIdle = 2 * time.Minute
)

type link struct {
	to   *cert.Certificate
	wake chan struct{}

	// Guarded by Driver.mu.
	own, favours queue

	// Owned by the link's goroutine.
	stream  network.Stream
	encoder *wire.Encoder
	told    told
}

type queue struct {
	messages []core.Message
	bytes    int
}

// add reports whether there was room.
func (q *queue) add(msg core.Message) bool {
	if q.bytes+cost(msg) > maxQueued {
		return false
	}
	q.messages = append(q.messages, msg)
	q.bytes += cost(msg)
	return true
}

// take removes the oldest messages, until they come to limit bytes.
func (q *queue) take(limit int) []core.Message {
	count, rest := 0, max(0, q.bytes-limit)
	for ; q.bytes > rest; count++ {
		q.bytes -= cost(q.messages[count])
	}
	taken := q.messages[:count:count]
	q.messages = q.messages[count:]
	if q.bytes == 0 {
		q.messages = nil
	}
	return taken
}

func (l *link) add(msg core.Message, favour bool) bool {
	if favour {
		return l.favours.add(msg)
	}
	return l.own.add(msg)
}

// next returns what to write next.
func (l *link) next() []core.Message {
	batch := append(l.own.take(maxQueued), l.favours.take(favourBatch)...)
	if l.favours.bytes > 0 {
		clock.Nudge(l.wake)
	}
	return batch
}

// told is what a stream has carried besides messages.
type told struct {
	policy  *cert.Policy
	charter *cert.Charter
	roster  roster.Mark
	clock   *clock.Reading
	time    time.Time
}

// tell adds to a frame what is new to its stream.
func (d *Driver) tell(t *told, f *pb.Frame) {
	state := d.Trust()
	if charter := state.Charter(); charter != t.charter {
		t.charter = charter
		f.Head = amendments.Head(charter)
	}
	if policy := state.Policy(); policy != t.policy {
		t.policy = policy
		f.Policy = policy.Bytes()
	}
	if mark := state.Roster().Mark(); mark != t.roster {
		t.roster = mark
		f.Roster = mark.Wire()
	}
	reading := d.member.Clock()
	if now := reading.Now(); now.Sub(t.time) >= timeInterval || t.clock != reading {
		t.clock, t.time = reading, now
		f.Time = now.UnixMilli()
	}
}

func cost(msg core.Message) int {
	const overhead, contact = 256, 512
	switch m := msg.(type) {
	case *core.Ask:
		return overhead + 4*len(m.Known)
	case *core.Tell:
		return overhead + contact*len(m.Members)
	case *core.Forward:
		return overhead + len(m.Payload)
	case *core.Answer:
		return overhead + len(m.Payload)
	}
	return overhead
}

// enqueue needs d.mu held.
func (d *Driver) enqueue(to *cert.Certificate, msg core.Message) {
	l := d.links[to.Peer]
	if l == nil && len(d.links) < maxLinks {
		l = &link{to: to, wake: make(chan struct{}, 1)}
		d.links[to.Peer] = l
		d.writers.Go(func() { d.write(l) })
	}
	if l == nil || !l.add(msg, d.node.IsFavour(to, msg)) {
		d.node.Unsent(to, msg)
		metrics.MessagesDropped.WithLabelValues("slow receiver").Inc()
		log.Debugw("dropped a message for a slow peer", "peer", to.Peer)
		return
	}
	clock.Nudge(l.wake)
}

// write runs a link until it has been idle, or has failed or been closed with
// nothing left in its queue.
func (d *Driver) write(l *link) {
	idle := time.NewTimer(linkIdle)
	defer idle.Stop()
	for {
		retire := l.stream == nil
		if !retire {
			select {
			case <-l.wake:
			case <-idle.C:
				retire = true
			case <-d.closing:
				retire = true
			}
		}
		d.mu.Lock()
		batch := l.next()
		retire = retire && len(batch) == 0
		if retire {
			delete(d.links, l.to.Peer)
		}
		d.mu.Unlock()
		if retire {
			l.close(d.work)
			return
		}
		if len(batch) == 0 {
			continue
		}

		stale := l.stream != nil // it may have died since we last used it
		err := d.writeBatch(l, batch)
		if err != nil && stale {
			err = d.writeBatch(l, batch)
		}
		if err != nil {
			log.Debugw("link failed", "peer", l.to.Peer, "err", err)
			d.mu.Lock()
			l.favours = queue{} // or each batch of them would fail in its turn
			d.mu.Unlock()
			d.Do(func(now time.Time, n *core.Node) { n.Unreachable(now, l.to) })
		}
		idle.Reset(linkIdle)
	}
}

func (d *Driver) writeBatch(l *link, batch []core.Message) (err error) {
	ctx, cancel := context.WithTimeout(d.work, writeTimeout)
	defer cancel()
	self := d.Self()
	if l.stream == nil {
		if l.stream, err = d.NewStream(ctx, self, l.to.Peer, wire.OverlayProtocol); err != nil {
			return err
		}
		l.encoder, l.told = wire.NewEncoder(self, d.Addresses), told{}
	}
	s := l.stream
	defer context.AfterFunc(ctx, func() { _ = s.Reset() })()
	var buf []byte
	for i := 0; i < len(batch) && err == nil; i++ {
		f := l.encoder.Encode(self, batch[i])
		d.tell(&l.told, f)
		buf, err = frame.Append(buf, f)
	}
	if err == nil {
		_, err = s.Write(buf)
	}
	if err != nil {
		_ = s.Reset()
		l.stream = nil
	}
	return err
}

// close waits for the peer to hang up too, which shows that it has read all:
// the host may be about to close, and would take our goodbye with it.
func (l *link) close(ctx context.Context) {
	if l.stream == nil {
		return
	}
	_ = frame.Serve(ctx, l.stream, writeTimeout, func(context.Context) error {
		if err := l.stream.CloseWrite(); err != nil {
			return err
		}
		_, _ = l.stream.Read(make([]byte, 1))
		return nil
	})
}
