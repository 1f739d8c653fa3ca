package publish

import (
	"github.com/skipstone-net/skipstone/internal/authority/registry"
	"github.com/skipstone-net/skipstone/internal/authority/settings"
	"github.com/skipstone-net/skipstone/internal/authority/storage"
	"github.com/skipstone-net/skipstone/internal/protocol/amendments"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	callpb "github.com/skipstone-net/skipstone/internal/protocol/member/pb"
	"github.com/skipstone-net/skipstone/internal/protocol/wire"
)

// Grant returns all that a member needs. Without a certificate, it is for a newcomer.
func Grant(tx *storage.Tx, crt *cert.Certificate) (*callpb.Grant, error) {
	addrs, err := settings.DialAddrs(tx)
	g := &callpb.Grant{
		Charter: tx.Charter.Bytes(), AuthorityAddrs: wire.EncodeAddrs(addrs), Introducers: registry.Introducers(tx, crt),
		Policy: SignedPolicy(tx), Head: amendments.Head(tx.Charter),
	}
	if crt != nil {
		g.Certificate = crt.Bytes()
	}
	return g, err
}
