package overlay

import (
	"context"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipstone-net/skipstone/internal/base/frame"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/wire"
	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

// This file finds the certificate of a peer that uses none of our protocols. Who brings
// one does not matter, since it names the key that libp2p has authenticated.

const certificateStreams = 4 // from one peer

// Certificate returns the newest that we have seen of a peer, which may have ended, or nil.
func (b *Book) Certificate(id peer.ID) *cert.Certificate {
	l, _ := b.addresses.Get(id)
	return l.certificate
}

// AskCertificate has a peer show its live certificate, in return for ours.
func (b *Book) AskCertificate(ctx context.Context, id peer.ID) (*cert.Certificate, error) {
	s, err := b.NewStream(ctx, b.Self(), id, wire.CertificateProtocol)
	if err != nil {
		return nil, err
	}
	var reply pb.Hello
	if err := frame.Serve(ctx, s, helloTimeout, func(context.Context) error { return frame.Read(s, wire.MaxHello, &reply) }); err != nil {
		return nil, err
	}
	return b.openSender(id, reply.Contact, 0)
}

func (d *Driver) serveCertificate(_ *cert.Certificate, s network.Stream) {
	_ = frame.Serve(d.work, s, helloTimeout, func(context.Context) error { return frame.Write(s, &pb.Hello{Contact: d.Self().Bytes()}) })
}
