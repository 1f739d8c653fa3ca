package overlay

import (
	"context"
	"errors"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipstone-net/skipstone/authority/cert"
	"github.com/skipstone-net/skipstone/internal/base/frame"
	"github.com/skipstone-net/skipstone/internal/base/limit"
	"github.com/skipstone-net/skipstone/internal/protocol/admission"
	"github.com/skipstone-net/skipstone/internal/protocol/amendments"
	"github.com/skipstone-net/skipstone/internal/protocol/core"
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

// A rule is a charter, and what follows from it.
type rule struct {
	charter           *cert.Charter
	verifier, lenient *cert.Verifier
	// over is closed when there is another.
	over chan struct{}
}

func newRule(c *cert.Charter) *rule {
	return &rule{c, cert.NewVerifier(c), cert.NewLenientVerifier(c), make(chan struct{})}
}

// Charter returns it with the latest amendments that we have seen.
func (b *Book) Charter() *cert.Charter { return b.rule.Load().charter }

// Verifier returns the one for that charter.
func (b *Book) Verifier() *cert.Verifier { return b.rule.Load().verifier }

// Amended returns a channel that is closed at the next amendment.
func (b *Book) Amended() <-chan struct{} { return b.rule.Load().over }

// Fork returns the first that we have seen and that still counts, or nil.
func (b *Book) Fork() *cert.Fork {
	if f := b.fork.Load(); b.counts(f) {
		return f
	}
	return nil
}

// counts goes by the rule of [cert.Charter.Amend].
func (b *Book) counts(f *cert.Fork) bool {
	return f != nil && (f.Ours.Number > 1 || len(b.Charter().Amendments()) == 1)
}

// NoteFork keeps a fork, which may be nil, if it is the first, and reports whether.
func (b *Book) NoteFork(f *cert.Fork) bool {
	old := b.fork.Load()
	return b.counts(f) && !b.counts(old) && b.fork.CompareAndSwap(old, f)
}

// amend takes a charter if it has more amendments, and drops what they void.
func (b *Book) amend(other *cert.Charter) (changed bool, err error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	old := b.rule.Load()
	later, err := old.charter.Follow(other)
	if later == old.charter {
		return false, err
	}
	// The policy goes first, so that a private network is at no moment public.
	trusted := later.Trusts(old.charter.Authority())
	if !trusted {
		stated, _ := later.OpenPolicy(nil) // there is no error without bytes
		b.policy.Store(stated)
		b.revoked.Store(nil)
		b.overlooked.Store(nil)
		b.unshown = nil
	}
	if later.Authority() != old.charter.Authority() {
		err = b.roster.Follow(later.Authority(), trusted)
	}
	b.rule.Store(newRule(later))
	close(old.over)
	return true, err
}

// Amend takes a charter's further amendments, if it has any, and tells the neighbours.
func (d *Driver) Amend(other *cert.Charter) {
	changed, err := d.amend(other)
	if d.ReportFork(err); !changed {
		return
	}
	d.Do(func(now time.Time, n *core.Node) { n.Review(now) })
	if d.Refresh(); d.hooks.Amended != nil {
		d.hooks.Amended()
	}
}

// ReportFork reports the fork that an error wraps, if any.
func (d *Driver) ReportFork(err error) {
	f, _ := errors.AsType[*cert.Fork](err)
	if !d.NoteFork(f) {
		return
	}
	if log.Errorw("a peer is on the other side of a fork", "err", f); d.hooks.Amended != nil {
		d.hooks.Amended()
	}
}

func (d *Driver) conclude(later *cert.Charter, err error) error {
	d.Amend(later)
	d.ReportFork(err)
	return err
}

// Consult exchanges amendments with a peer. It gives ours only to one that has had a certificate.
func (d *Driver) Consult(ctx context.Context, with peer.AddrInfo) error {
	with.Addrs = d.Dialable(with.Addrs)
	caller := amendments.Caller{Charter: d.Charter(), Certificate: d.Self().Certificate.Bytes(), Reticent: d.Certificate(with.ID) == nil}
	return d.conclude(caller.Call(ctx, d.Host, with))
}

func (d *Driver) serveAmendments() {
	d.doubt.Store(new(func(id peer.ID) { d.inquire(&d.doubts, id) }))
	server, lobby, callers := amendments.NewServer(), &limit.Lobby[admission.Address]{Size: maxCallers}, newInquiries()
	callers.running.Total = 0 // or idle strangers could keep out the one who brings a rotation
	d.Host.SetStreamHandler(wire.AmendmentsProtocol, func(s network.Stream) {
		from := s.Conn().RemotePeer()
		if d.ctx.Err() != nil || !callers.take(from) {
			_ = s.Reset()
			return
		}
		defer callers.running.Release(from)
		ctx, end := context.WithCancel(d.ctx)
		defer end()
		address, _ := admission.AddressOf(s.Conn().RemoteMultiaddr())
		defer lobby.Enter(address, end)()
		_ = frame.Serve(ctx, s, amendments.Timeout, func(context.Context) error {
			ours := d.rule.Load()
			err := d.conclude(server.Serve(s, ours.charter, func(certificate []byte) bool {
				c, err := ours.lenient.Certificate(certificate)
				return err == nil && c.Peer == from || from == ours.charter.Authority()
			}))
			if errors.As(err, new(*cert.Fork)) {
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
func (d *Driver) inquire(q *inquiries, id peer.ID) {
	if d.ctx.Err() == nil && q.take(id) {
		go func() {
			defer q.running.Release(id)
			if err := d.Consult(d.ctx, peer.AddrInfo{ID: id}); err != nil {
				log.Debugw("cannot exchange amendments", "peer", id, "err", err)
			}
		}()
	}
}

// suspect has a peer asked for its amendments, if they could explain an error in what it has shown.
func (b *Book) suspect(id peer.ID, err error) {
	if doubt := b.doubt.Load(); doubt != nil && (errors.Is(err, cert.ErrForeign) || errors.Is(err, cert.ErrVoid)) {
		(*doubt)(id)
	}
}
