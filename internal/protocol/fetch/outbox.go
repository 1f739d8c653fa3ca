package fetch

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"github.com/ipfs/boxo/bitswap/message"
	bitswapnet "github.com/ipfs/boxo/bitswap/network"
	"github.com/libp2p/go-libp2p/core/peer"
)

// senderOptions try once more, as a peer may have closed a stream that was idle.
var senderOptions = &bitswapnet.MessageSenderOpts{MaxRetries: 2, SendTimeout: 2 * time.Minute, SendErrorBackoff: time.Millisecond}

var errStuck = errors.New("the peer takes no messages")

// An outbox has a lane to each peer, so that one which does not read holds up no other.
type outbox struct {
	ctx context.Context
	// streams is how many a lane may have.
	streams int
	open    func(context.Context, peer.ID) (bitswapnet.MessageSender, error)
	// failed must drop the peer's lane.
	failed func(peer.ID)

	mu    sync.Mutex
	lanes map[peer.ID]*lane
}

// A lane is the streams to one peer. What is added while they are busy makes up the next message.
type lane struct {
	ctx    context.Context
	cancel context.CancelFunc

	// The outbox's lock guards the rest.
	next *batch
	// busy counts the streams that are sending, and idle has the others.
	busy int
	idle []bitswapnet.MessageSender
}

// A batch is a message that waits to be sent.
type batch struct {
	message.BitSwapMessage
	weight int
	// taken is closed when it is taken to be sent, or is dropped.
	taken chan struct{}
	// stuck says that somebody has waited for that in vain.
	stuck atomic.Bool
}

func newBatch() *batch { return &batch{BitSwapMessage: message.New(false), taken: make(chan struct{})} }

func newOutbox(
	ctx context.Context, streams int, open func(context.Context, peer.ID) (bitswapnet.MessageSender, error), failed func(peer.ID),
) *outbox {
	return &outbox{ctx: ctx, streams: streams, open: open, failed: failed, lanes: map[peer.ID]*lane{}}
}

// add has fill add to a peer's next message. It reports false, and adds nothing, if that is
// not empty and would weigh more than limit.
func (o *outbox) add(to peer.ID, weight, limit int, fill func(message.BitSwapMessage)) bool {
	return o.offer(to, weight, limit, fill) == nil
}

// addWhenTaken is [outbox.add] that waits for room, until ctx ends. After that it fails at
// once for this peer, until that has taken a message.
func (o *outbox) addWhenTaken(ctx context.Context, to peer.ID, weight, limit int, fill func(message.BitSwapMessage)) error {
	for {
		full := o.offer(to, weight, limit, fill)
		if full == nil {
			return nil
		}
		if full.stuck.Load() {
			return errStuck
		}
		select {
		case <-full.taken:
		case <-ctx.Done():
			full.stuck.Store(true)
			return ctx.Err()
		}
	}
}

// offer returns nil if there was room, and else the batch that is full.
func (o *outbox) offer(to peer.ID, weight, limit int, fill func(message.BitSwapMessage)) *batch {
	o.mu.Lock()
	defer o.mu.Unlock()
	l := o.lanes[to]
	if l == nil {
		l = &lane{next: newBatch()}
		l.ctx, l.cancel = context.WithCancel(o.ctx)
		o.lanes[to] = l
	}
	if l.next.weight > 0 && l.next.weight+weight > limit {
		return l.next
	}
	wasEmpty := l.next.weight == 0
	fill(l.next.BitSwapMessage)
	l.next.weight += weight
	if l.busy == 0 || wasEmpty && l.busy < o.streams {
		l.busy++
		go o.drain(to, l)
	}
	return nil
}

// drop forgets what a peer has not been sent, and resets its streams.
func (o *outbox) drop(id peer.ID) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if l := o.lanes[id]; l != nil {
		l.cancel()
		close(l.next.taken)
		delete(o.lanes, id)
	}
}

func (o *outbox) drain(to peer.ID, l *lane) {
	if err := o.send(to, l); err != nil && l.ctx.Err() == nil {
		log.Debugw("cannot send", "peer", to, "err", err)
		o.failed(to)
	}
}

// send keeps one stream busy for as long as there are messages.
func (o *outbox) send(to peer.ID, l *lane) error {
	sender, err := o.stream(to, l)
	if err != nil {
		return err
	}
	for m := o.take(l, sender); m != nil; m = o.take(l, sender) {
		if err := sender.SendMsg(l.ctx, m); err != nil {
			return err
		}
	}
	return nil
}

// stream returns an idle stream, or a new one.
func (o *outbox) stream(to peer.ID, l *lane) (bitswapnet.MessageSender, error) {
	o.mu.Lock()
	if last := len(l.idle) - 1; last >= 0 {
		defer o.mu.Unlock()
		sender := l.idle[last]
		l.idle = l.idle[:last]
		return sender, nil
	}
	o.mu.Unlock()
	sender, err := o.open(l.ctx, to)
	if err == nil {
		context.AfterFunc(l.ctx, func() { _ = sender.Reset() })
	}
	return sender, err
}

// take returns nil, and has the stream idle, if there is nothing to send.
func (o *outbox) take(l *lane, sender bitswapnet.MessageSender) message.BitSwapMessage {
	o.mu.Lock()
	defer o.mu.Unlock()
	m := l.next
	if m.Empty() || l.ctx.Err() != nil {
		l.busy--
		l.idle = append(l.idle, sender)
		return nil
	}
	close(m.taken)
	l.next = newBatch()
	return m.BitSwapMessage
}
