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

// Revoking returns what a newcomer's grant says of who has been revoked.
func (p *Publisher) Revoking() (pages []*callpb.Page) {
	_ = p.catchUp() // the pages that we have are better than none
	for _, page := range p.current.Load().Revoking() {
		pages = append(pages, &callpb.Page{Payload: page.Payload, Signature: page.Signature})
	}
	return pages
}
