package anon

import (
	"context"
	"crypto/ed25519"
	"net"
	"time"

	"github.com/skipstone-net/skipstone/anon/internal/cell"
	"github.com/skipstone-net/skipstone/internal/protocol/ibe"
	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

// LoseOwnerKey leaves a service with its name's keys, and only the public half of its owner key.
func LoseOwnerKey(service net.Listener) {
	l := service.(*listener)
	l.owner = append(randomBytes(ed25519.SeedSize), l.ownerKey()...)
}

func Register(ctx context.Context, service net.Listener) error {
	return service.(*listener).register(ctx)
}

// RequestUntil returns a request as a point passes it on.
func (n *Node) RequestUntil(name string, expires time.Time) ([]byte, error) {
	master, _ := n.masterKey()
	offer, _ := cell.NewOffer()
	return sealRequest(master, n.identity(ibe.Service, name), &pb.Introduction{Offer: offer.Public, Expires: expires.UnixMilli()})
}
