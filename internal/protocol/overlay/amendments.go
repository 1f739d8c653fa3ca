package overlay

import (
	"context"
	"errors"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipstone-net/skipstone/internal/base/frame"
	"github.com/skipstone-net/skipstone/internal/base/limit"
	"github.com/skipstone-net/skipstone/internal/protocol/admission"
	"github.com/skipstone-net/skipstone/internal/protocol/amendments"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/trust"
	"github.com/skipstone-net/skipstone/internal/protocol/wire"
)

// This file follows the stewards' amendments, and passes them on. A frame names its sender's
// latest. But after a rotation the sender's very hello may be signed by a key that we do not know,
// so a certificate that does not open is also a reason to ask.

const (
	maxCallers         = 256
	exchanges          = 16 // of our own at once, for each of two kinds
	exchangesPerSecond = 0.2
	exchangeBurst      = 4 // with one peer
)

// conclude takes what an exchange has brought, and returns its error.
func (d *Driver) conclude(later *cert.Charter, err error) error {
	_ = d.member.Hear(trust.News{Charter: later, Fork: trust.ForkIn(err)}) // the state keeps a fork
	return err
}

// Consult exchanges amendments with a peer. It gives ours only to one that has had a certificate.
func (d *Driver) Consult(ctx context.Context, with peer.AddrInfo) error {
	with.Addrs = d.Dialable(with.Addrs)
	caller := amendments.Caller{Charter: d.Charter(), Certificate: d.Self().Certificate.Bytes(), Reticent: d.Certificate(with.ID) == nil}
	return d.conclude(caller.Call(ctx, d.Host, with))
}

func (d *Driver) serveAmendments() {
	server := amendments.NewServer()
	lobby := &limit.Lobby[admission.Address]{Size: maxCallers}
	callers := newInquiries()
	callers.running.Total = 0 // or idle strangers could keep out the one who brings a rotation
	d.Host.SetStreamHandler(wire.AmendmentsProtocol, func(s network.Stream) {
		from := s.Conn().RemotePeer()
		if d.work.Err() != nil || !callers.take(from) {
			_ = s.Reset()
			return
		}
		defer callers.running.Release(from)
		ctx, end := context.WithCancel(d.work)
		defer end()
		address, _ := admission.AddressOf(s.Conn().RemoteMultiaddr())
		defer lobby.Enter(address, end)()
		_ = frame.Serve(ctx, s, amendments.Timeout, func(context.Context) error {
			ours := d.Trust()
			entitled := func(certificate []byte) bool {
				c, err := ours.Lenient().Certificate(certificate)
				return err == nil && c.Peer == from || from == ours.Charter().Authority()
			}
			err := d.conclude(server.Serve(s, ours.Charter(), entitled))
			if errors.As(err, new(*cert.Fork)) { // the caller is to see it too
				return nil
			}
			return err
		})
	})
}

// inquiries bound one kind of exchange.
type inquiries struct {
	running *limit.Quota
	pace    *limit.Rates[peer.ID]
}

func newInquiries() inquiries {
	return inquiries{&limit.Quota{PerPeer: 1, Total: exchanges}, limit.NewRates[peer.ID](exchangesPerSecond, exchangeBurst)}
}

// take must be followed by a release, if it reports true.
func (q inquiries) take(id peer.ID) bool {
	if !q.running.Take(id) {
		return false
	} else if !q.pace.For(id).Allow() {
		q.running.Release(id)
		return false
	}
	return true
}

// inquire consults a peer that is connected, in the background.
func (d *Driver) inquire(q inquiries, id peer.ID) {
	if !q.take(id) {
		return
	}
	d.work.Go(func() {
		defer q.running.Release(id)
		if err := d.Consult(d.work, peer.AddrInfo{ID: id}); err != nil {
			log.Debugw("cannot exchange amendments", "peer", id, "err", err)
		}
	})
}

// suspect has a peer asked for its amendments, if they could explain an error in what it has shown.
func (b *Book) suspect(id peer.ID, err error) {
	if !errors.Is(err, cert.ErrForeign) && !errors.Is(err, cert.ErrVoid) {
		return
	}
	select {
	case b.suspects <- id:
	default: // it shows the same again when it next calls
	}
}

func (d *Driver) askSuspects() {
	doubts := newInquiries()
	for {
		select {
		case id := <-d.suspects:
			d.inquire(doubts, id)
		case <-d.work.Done():
			return
		}
	}
}
