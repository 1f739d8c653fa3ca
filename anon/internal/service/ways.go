package service

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"

	"github.com/libp2p/go-yamux/v5"

	"github.com/skipstone-net/skipstone/anon/internal/circuit"
	"github.com/skipstone-net/skipstone/anon/internal/onion"
	"github.com/skipstone-net/skipstone/anon/internal/view"
	"github.com/skipstone-net/skipstone/authority/cert"
	"github.com/skipstone-net/skipstone/internal/base/clock"
	"github.com/skipstone-net/skipstone/internal/protocol/pathing"
	"github.com/skipstone-net/skipstone/internal/protocol/wire"
	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

// maxUnequipped is how many last relays in a row may have no mailboxes, as those of the
// first release, before we take it that few have.
const maxUnequipped = 8

var errNoWay = fmt.Errorf("%w by which to ask the service", circuit.ErrNoCircuit)

// A way is a circuit by which a visitor's onions leave, and the replies come back. A reply
// header shows the service only its last relay, however many the service collects.
type way struct {
	*circuit.Circuit
	header func() (*onion.ReplyHeader, error)
}

// way returns the newest that is open, or an older one, or nil.
func (in *introduction) way(age int) *way {
	in.mu.Lock()
	defer in.mu.Unlock()
	open := slices.DeleteFunc(slices.Clone(in.ways), (*way).Ended)
	if len(open) == 0 {
		return nil
	}
	return open[max(0, len(open)-1-age)]
}

// openWay adds a way that lasts as long as the introduction.
func (in *introduction) openWay() (err error) {
	var w *way
	for tries := 0; w == nil && err == nil && tries < maxUnequipped; tries++ {
		w, err = in.tryWay()
	}
	in.mu.Lock()
	defer in.mu.Unlock()
	if w != nil {
		in.ways = append(in.ways, w)
		clock.Nudge(in.opened)
	} else if in.ctx.Err() == nil {
		in.wayErr = err
	}
	return err
}

// tryWay returns neither a way nor an error if the last relay has no mailboxes.
func (in *introduction) tryWay() (*way, error) {
	c, err := in.circuits.Sheltered(in.ctx)
	if err != nil {
		return nil, err
	}
	context.AfterFunc(in.ctx, func() { _ = c.Close() })
	header, opener := onion.NewMailboxHeader(c.Last().Key)
	mailbox, err := c.Begin(in.ctx, wire.MailboxService, &pb.Blob{Data: opener.Tag[:]}, &pb.Blob{})
	if err == nil {
		in.unequipped.Store(0)
		in.work.Go(func() {
			for range maxReplies {
				_, packet, err := onion.Read(mailbox)
				if err != nil {
					return
				}
				in.deliver(opener, packet)
			}
		})
		return &way{c, func() (*onion.ReplyHeader, error) { return header, nil }}, nil
	}
	if c.Ended() || !errors.Is(err, yamux.ErrStreamReset) {
		return nil, errors.Join(err, c.Close())
	} else if in.unequipped.Add(1) < maxUnequipped || in.view.Self().Client {
		return nil, c.Close()
	}
	return &way{c, func() (*onion.ReplyHeader, error) { return in.headerAlong(c.Relays()) }}, nil
}

// headerAlong is for relays without mailboxes. The reply is an onion that comes back by the
// way's last relay, our vanguard and our guard, so that again only the guard sees us.
func (in *introduction) headerAlong(relays []circuit.Relay) (*onion.ReplyHeader, error) {
	master, err := in.view.MasterKey()
	if err != nil {
		return nil, err
	}
	back := []onion.Layer{in.view.Layer(relays[len(relays)-1].Key), in.view.Layer(relays[1].Key), in.view.Layer(relays[0].Key)}
	header, opener, err := onion.NewReplyHeader(master, back, in.view.Now(), in.view.Self().Key)
	if err != nil {
		return nil, err
	}
	packets := in.home.Expect(in.ctx, opener.Tag)
	in.work.Go(func() {
		select {
		case packet := <-packets:
			in.deliver(opener, packet)
		case <-in.ctx.Done():
		}
	})
	return header, nil
}

func (in *introduction) deliver(opener *onion.Return, packet *onion.Packet) {
	if reply, err := opener.Open(packet); err == nil {
		select {
		case in.replies <- reply:
		default:
		}
	}
}

// WrapRequest builds an onion to a point from slot numbers alone, and returns its first
// address. Its two relays are of complete groups, and the second comes after a default-route
// stretch. They may be any, even ourselves: a slot that never came up would give us away.
func WrapRequest(v *view.View, point cert.Key, request []byte) (cert.Key, *onion.Packet, error) {
	master, err := v.MasterKey()
	if err != nil {
		return "", nil, err
	}
	newest := v.NewestGroup()
	first, second := v.Layer(pathing.Draw(pathing.Random, max(0, newest-1))), v.Layer(pathing.Draw(pathing.Random, max(0, newest-1)))
	// The slots of the newest group lie halfway between the others. Nobody knows
	// which of them are assigned, so they cannot be encrypted to, only addressed.
	before := uint64(1+2*pathing.Random.IntN(2)) << (64 - newest)
	second.Address = cert.Key(binary.BigEndian.AppendUint64(nil, second.Address.Position()-before))
	packet, err := onion.Wrap(master, []onion.Layer{first, second, v.Layer(point)}, v.Now(), request)
	return first.Address, packet, err
}
