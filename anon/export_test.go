package anon

import (
	"context"
	"io"
	"maps"
	"slices"

	"github.com/libp2p/go-libp2p/core/network"
	"google.golang.org/protobuf/proto"

	"github.com/skipstone-net/skipstone/anon/internal/cell"
	"github.com/skipstone-net/skipstone/anon/internal/onion"
	"github.com/skipstone-net/skipstone/authority/cert"
	"github.com/skipstone-net/skipstone/internal/base/frame"
	"github.com/skipstone-net/skipstone/internal/protocol/ibe"
	"github.com/skipstone-net/skipstone/internal/protocol/ncert"
	"github.com/skipstone-net/skipstone/internal/protocol/pathing"
	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

// These let tests choose paths, and build dishonest members from honest parts.

func (n *Node) BuildAlong(ctx context.Context, slots ...cert.Key) (*Circuit, error) {
	p := n.newPath(ctx)
	for _, slot := range slots {
		if err := p.Extend(slot, false); err != nil {
			p.Reset()
			return nil, err
		}
	}
	return p.open()
}

func (n *Node) UseGuard(slot cert.Key) {
	n.chooser = pathing.NewChooser(random, []pathing.Guard{{Slot: slot}})
}

func (n *Node) Guards() []pathing.Guard { return n.chooser.Guards() }

func (n *Node) NCert() *ncert.NCert { return n.standing.nCert() }

func (n *Node) Prove(nonce []byte) (*pb.Signed, error) { return n.standing.prove(nonce) }

func (n *Node) Serve(from *cert.Certificate, link network.Stream) { n.relay.serve(from, link) }

func (n *Node) Greet(link io.ReadWriter) (cell.Hop, error) {
	return n.relay.greet(link, func() (*pb.Step, error) {
		step := new(pb.Step)
		return step, frame.Read(link, maxStep, step)
	})
}

func (n *Node) Points(name string) []cert.Key { return n.introductionPoints(name) }

func (n *Node) SlotKeys() (keys []ibe.Key) {
	for _, raw := range n.slotKeys() {
		key, _ := ibe.ParseKey(raw)
		keys = append(keys, key)
	}
	return keys
}

func (n *Node) OnionTo(slot cert.Key) (*onion.Packet, error) {
	master, _ := n.masterKey()
	return onion.Wrap(master, []onion.Layer{n.layer(slot)}, n.overlay.Now(), nil)
}

func (n *Node) Request(ctx context.Context, name string, point cert.Key, replies chan<- []byte) (cert.Key, *onion.Packet, error) {
	offer, _ := cell.NewOffer()
	return n.wrapRequest(ctx, name, point, offer, replies)
}

func (n *Node) SendOnion(ctx context.Context, to cert.Key, p *onion.Packet) error {
	return n.onions.send(ctx, to, p)
}

func (n *Node) Pass(request []byte) { n.points.pass(request) }

// Unbridle has a point pass on as much as it likes.
func (n *Node) Unbridle() { n.points.pace.SetLimit(1e9) }

func (n *Node) Subscribers() int {
	n.points.mu.Lock()
	defer n.points.mu.Unlock()
	return len(n.points.subscribers)
}

func (n *Node) Handler(service string) Handler {
	n.mu.Lock()
	defer n.mu.Unlock()
	return n.handlers[service]
}

const IntroductionService = introductionService

func (n *Node) OpenRequest(name string, request []byte) []byte {
	raw, _ := proto.Marshal(openRequest(n.currentKeys(n.state.read().Services[name].Keys)[0], (*[onion.MessageSize]byte)(request)))
	return raw
}

func (n *Node) Handlers() []Handler {
	n.mu.Lock()
	defer n.mu.Unlock()
	return slices.Collect(maps.Values(n.handlers))
}
