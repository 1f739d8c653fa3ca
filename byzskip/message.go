package byzskip

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/skipstone-net/skipstone/authority/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/core"
)

// backlog is how many messages a subscription holds for its reader.
const backlog = 256

// taken is the receipt for a message that a subscription has taken.
var taken = []byte{1}

// Errors of [Node.Send] wrap these too.
var (
	// ErrNoMember means that no running member has the key.
	ErrNoMember = errors.New("no running member has this key")
	// ErrNotListening means that the member got the message, and nothing there
	// was subscribed to its topic or had room for it.
	ErrNotListening = errors.New("the member is not listening")
)

// Send delivers data, at most once, to the subscriptions to a topic at the member
// that has the given key. It returns nil once that member has signed for it. After
// [ErrUnanswered] the message may or may not have arrived.
//
// A topic has at most 64 bytes, and data at most [MaxPayload]. A member may send
// 16 MiB of messages and queries a minute; beyond that the error wraps [ErrLimit].
func (n *Node) Send(ctx context.Context, key cert.Key, topic string, data []byte) error {
	r, err := n.request(ctx, core.Request{Kind: core.Unicast, Target: key, Service: topic, Payload: data}, nil)
	if err != nil {
		return err
	}
	for _, a := range r.Answers {
		if a.Responder.Key != key {
			continue
		}
		if !slices.Equal(a.Payload, taken) {
			return fmt.Errorf("%s: %w", key, ErrNotListening)
		}
		return nil
	}
	if slices.ContainsFunc(r.Members, func(m *cert.Certificate) bool { return m.Key == key }) {
		return fmt.Errorf("%w from the member with key %s", ErrUnanswered, key)
	}
	return fmt.Errorf("%s: %w", key, ErrNoMember)
}

// Multicast delivers data, at most once, to the subscriptions to a topic at every
// member of a range, this one included. It returns once the message is on its way:
// nobody acknowledges it.
//
// Each costs k messages for every member of the range, so a member may start only
// 120 a minute, of 96 KiB in all; beyond that the error wraps [ErrLimit]. Sizes are
// as for [Node.Send].
func (n *Node) Multicast(ctx context.Context, keys Range, topic string, data []byte) error {
	if err := n.Wait(ctx); err != nil {
		return err
	}
	request := core.Request{Kind: core.Multicast, Target: keys.Lo, End: keys.Hi, Service: topic, Payload: slices.Clone(data)}
	err := ErrClosed
	n.driver.Do(func(now time.Time, c *core.Node) { _, err = c.Start(now, request) })
	return err
}

// A Subscription receives the messages of one topic. It holds 256 for its
// reader, and loses those that come while it is full.
type Subscription struct {
	node     *Node
	topic    string
	messages chan Message
}

// Subscribe starts receiving what [Node.Send] and [Node.Multicast] bring on a topic.
func (n *Node) Subscribe(topic string) *Subscription {
	s := &Subscription{n, topic, make(chan Message, backlog)}
	n.mu.Lock()
	defer n.mu.Unlock()
	n.subscriptions[topic] = append(n.subscriptions[topic], s)
	return s
}

// Next waits for a message. It returns [ErrClosed] once the subscription or its
// node is closed.
func (s *Subscription) Next(ctx context.Context) (Message, error) {
	select {
	case m, ok := <-s.messages:
		if ok {
			return m, nil
		}
	case <-s.node.work.Done():
	case <-ctx.Done():
		return Message{}, ctx.Err()
	}
	return Message{}, ErrClosed
}

// Close ends the subscription.
func (s *Subscription) Close() {
	n := s.node
	n.mu.Lock()
	defer n.mu.Unlock()
	i := slices.Index(n.subscriptions[s.topic], s)
	if i < 0 {
		return
	}
	close(s.messages)
	n.subscriptions[s.topic] = slices.Delete(n.subscriptions[s.topic], i, i+1)
	if len(n.subscriptions[s.topic]) == 0 {
		delete(n.subscriptions, s.topic)
	}
}

// publish offers a message to its topic's subscriptions, and returns the receipt.
func (n *Node) publish(d core.Delivery) (receipt []byte) {
	n.mu.Lock()
	defer n.mu.Unlock()
	for _, s := range n.subscriptions[d.Service] {
		select {
		case s.messages <- Message{d.Origin, slices.Clone(d.Payload)}:
			receipt = taken
		default:
			log.Warnw("a subscription is full, and has lost a message", "topic", d.Service)
		}
	}
	return receipt
}
