package overlay

import (
	"bufio"
	"bytes"
	"context"
	"errors"
	"io"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"golang.org/x/time/rate"

	"github.com/skipstone-net/skipstone/internal/base/clock"
	"github.com/skipstone-net/skipstone/internal/base/frame"
	"github.com/skipstone-net/skipstone/internal/base/metrics"
	"github.com/skipstone-net/skipstone/internal/protocol/amendments"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/core"
	"github.com/skipstone-net/skipstone/internal/protocol/roster"
	"github.com/skipstone-net/skipstone/internal/protocol/trust"
	"github.com/skipstone-net/skipstone/internal/protocol/wire"
	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

const (
	// One is the rule. More leave room for those of dead connections.
	inboundPerPeer = 4
	// A stream is read no faster than this, which caps the share of our processor
	// that one peer can take. What is not read pushes back on the sender.
	messagesPerSecond = 2000
	messageBurst      = 8192
)

var reasons = map[string]error{
	"expired":   core.ErrExpired,
	"signature": core.ErrSignature,
	"protocol":  core.ErrProtocol,
	"limit":     core.ErrLimit,
}

// read hands one stream's messages to the core.
func (d *Driver) read(from *cert.Certificate, s network.Stream) {
	defer context.AfterFunc(d.work, func() { _ = s.Reset() })()
	// Its sender closes an idle link well before this.
	idle := time.AfterFunc(2*linkIdle, func() { _ = s.Reset() })
	defer idle.Stop()

	ctx, cancel := context.WithCancel(d.work)
	defer cancel()
	var rosters follower
	var witnessed, checked *clock.Reading
	defer func() { d.unwitness(from.Peer, witnessed) }()

	reader, decoder := bufio.NewReaderSize(s, 1<<10), wire.NewDecoder(from, d.Open)
	pace := rate.NewLimiter(messagesPerSecond, messageBurst)
	next := func() (core.Message, error) {
		var f pb.Frame
		if err := errors.Join(pace.Wait(d.work), frame.Read(reader, wire.MaxFrame, &f)); err != nil {
			return nil, err
		}
		if len(f.Head) > 0 && !bytes.Equal(f.Head, amendments.Head(d.Charter())) {
			d.inquire(d.hearsay, from.Peer)
		}
		if len(f.Sender) > 0 {
			renewed, err := d.openSender(from.Peer, f.Sender, 0)
			if err != nil {
				return nil, err
			}
			from = renewed
		}
		if len(f.Policy) > 0 {
			if err := d.member.Hear(trust.News{Policy: f.Policy}); err != nil {
				return nil, err
			}
		}
		rosters.claim(ctx, d, from.Peer, roster.MarkOf(f.Roster))
		if f.Time != 0 && !from.Client {
			witnessed = d.witness(from.Peer, time.UnixMilli(f.Time))
		}
		return decoder.Decode(&f)
	}
	for {
		msg, err := next()
		switch {
		case errors.Is(err, io.EOF):
			_ = s.Close()
			return
		case err != nil:
			d.suspect(from.Peer, err)
			log.Debugw("inbound link ended", "peer", from.Peer, "err", err)
			_ = s.Reset()
			d.Do(func(now time.Time, n *core.Node) { n.Unreachable(now, from) })
			return
		case msg != nil:
			d.receive(from, msg)
		}
		if witnessed != checked { // only now may the sender be a neighbour
			checked = witnessed
			d.checkStep(witnessed)
		}
		idle.Reset(2 * linkIdle)
	}
}

func (d *Driver) receive(from *cert.Certificate, msg core.Message) {
	d.Do(func(now time.Time, n *core.Node) {
		if d.hooks.Filter != nil {
			pass, sends := d.hooks.Filter.Inbound(n.Table(), from, msg)
			for _, s := range sends {
				d.enqueue(s.To, s.Message)
			}
			if !pass {
				return
			}
		}
		if err := n.Receive(now, from, msg); err != nil {
			log.Debugw("dropped a message", "peer", from.Peer, "err", err)
			for reason, kind := range reasons {
				if errors.Is(err, kind) {
					metrics.MessagesDropped.WithLabelValues(reason).Inc()
				}
			}
		}
	})
}
