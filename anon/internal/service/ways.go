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
	"github.com/skipstone-net/skipstone/internal/base/clock"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/pathing"
	"github.com/skipstone-net/skipstone/internal/protocol/wire"
	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

// wayTries is how many last relays in a row may refuse a mailbox, before we give a way up.
const wayTries = 8

var (
	errNoWay     = fmt.Errorf("%w by which to ask the service", circuit.ErrNoCircuit)
	errNoMailbox = errors.New("the last relay refuses to take replies")
)

// A way is a circuit by which a visitor's onions leave, and the replies come back. A reply
// header shows the service only its last relay, however many the service collects.
type way struct {
	*circuit.Circuit
	header *onion.ReplyHeader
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
func (in *introduction) openWay() error {
	w, err := in.tryWay()
	for tries := 1; tries < wayTries && errors.Is(err, errNoMailbox); tries++ {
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

func (in *introduction) tryWay() (*way, error) {
	c, err := in.circuits.Sheltered(in.ctx)
	if err != nil {
		return nil, err
	}
	context.AfterFunc(in.ctx, func() { _ = c.Close() })
	header, opener := onion.NewMailboxHeader(c.Last().Key)
	mailbox, err := c.Begin(in.ctx, wire.MailboxService, &pb.Blob{Data: opener.Tag[:]}, &pb.Blob{})
	if err != nil {
		if !c.Ended() && errors.Is(err, yamux.ErrStreamReset) {
			err = errNoMailbox
		}
		return nil, errors.Join(err, c.Close())
	}
	in.work.Go(func() {
		for range maxReplies {
			_, packet, err := onion.Read(mailbox)
			if err != nil {
				return
			}
			in.deliver(opener, packet)
		}
	})
	return &way{c, header}, nil
}

func (in *introduction) deliver(opener *onion.Return, packet *onion.Packet) {
	if reply, err := opener.Open(packet); err == nil {
		select {
		case in.replies <- reply:
		default:
		}
	}
}

// WrapRequest builds an onion to a point with no word to anyone, and returns its first address.
// Its second relay comes after a default-route stretch. The two may be any, even ourselves: a slot
// that never came up would give us away.
func WrapRequest(v *view.View, point cert.Key, request []byte) (cert.Key, *onion.Packet, error) {
	master, err := v.MasterKey()
	if err != nil {
		return "", nil, err
	}
	slots := v.Slots()
	// Without a roster, only the groups before the newest are known to be assigned.
	assigned := pathing.Slots{Group: max(0, slots.Group-1), Listed: slots.Listed}
	first := v.Layer(assigned.Draw(pathing.Random))
	second := v.Layer(assigned.Draw(pathing.Random))
	second.Address = shortOf(slots, second.Address)
	packet, err := onion.Wrap(master, []onion.Layer{first, second, v.Layer(point)}, v.Now(), request)
	return first.Address, packet, err
}

// shortOf returns an address from which the default route soon comes to a slot: a member a little
// before it or, without a roster, one of the newest group's slots, which lie halfway between the others.
func shortOf(slots pathing.Slots, slot cert.Key) cert.Key {
	further := pathing.Random.IntN(2)
	if i, listed := slices.BinarySearch(slots.Listed, slot); listed {
		return slots.Listed[(i+2*len(slots.Listed)-1-further)%len(slots.Listed)]
	}
	before := uint64(1+2*further) << (64 - slots.Group)
	return cert.Key(binary.BigEndian.AppendUint64(nil, slot.Position()-before))
}
