package sim

import (
	"context"
	"errors"
	"strconv"
	"time"

	"github.com/ipfs/boxo/ipns"

	"github.com/skipstone-net/skipstone/internal/base/memstore"
	"github.com/skipstone-net/skipstone/internal/base/ordered"
	"github.com/skipstone-net/skipstone/internal/protocol/catalogue"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/core"
	"github.com/skipstone-net/skipstone/internal/protocol/records"
	"github.com/skipstone-net/skipstone/internal/protocol/trust"
	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

var room = records.Room{Each: 1 << 28, Total: 1 << 34}

// A keeper is a simulated member's part in records and catalogues.
type keeper struct {
	n     *Network
	b     *batch
	m     *Member
	codec *records.Codec
	store *records.Store
	busy  int // trials that it is part of

	db     ordered.Store
	notary *catalogue.Notary
	own    *announcer // nil until it provides
	indexer
}

// A conduct is what correct members do. Controls switch a defence off in it.
type conduct struct {
	answer func(*keeper, core.Delivery) []byte
	serve  func(*keeper, *Member, *pb.CatalogueRequest) (*pb.CatalogueReply, error)
	verify func(signer *cert.Certificate, message, signature []byte) bool
}

func properConduct() conduct { return conduct{(*keeper).answer, (*keeper).serve, checksums{}.Verify} }

func (b *batch) keeper(m *Member) *keeper {
	if b.keepers[m] != nil {
		return b.keepers[m]
	}
	k := &keeper{n: b.n, b: b, m: m, db: new(ordered.Memory)}
	k.codec, k.notary = records.NewCodec(k, b.validator), catalogue.NewNotary(k)
	k.store, _ = records.OpenStore(context.Background(), new(memstore.Store), k.codec, room) // memory does not fail
	k.openIndex()
	b.keepers[m] = k
	return k
}

func (k *keeper) Sign(message []byte) ([]byte, error) {
	return checksums{k.m.Certificate}.Sign(message), nil
}

func (k *keeper) Verify(signer *cert.Certificate, message, signature []byte) bool {
	return k.b.owners.verify(signer, message, signature)
}

func (k *keeper) Now() time.Time                         { return k.n.Now() }
func (k *keeper) Self() cert.Contact                     { return cert.Contact{Certificate: k.m.Certificate} }
func (*keeper) Contact(c *cert.Certificate) cert.Contact { return cert.Contact{Certificate: c} }
func (*keeper) SealContact(c cert.Contact) []byte        { return sealContact(c) }
func (k *keeper) Uint64() uint64                         { return k.n.Rand.Uint64() }

func (*keeper) Check(*cert.Certificate, time.Time) trust.Verdict {
	return trust.Verdict{Status: trust.Live}
}

// sealContact stands in for a certificate's bytes: a peer ID is the member's number.
func sealContact(c cert.Contact) []byte { return []byte(c.Peer) }

func (k *keeper) OpenContact(raw []byte) (cert.Contact, error) {
	i, err := strconv.Atoi(string(raw))
	if err != nil || i < 0 || i >= len(k.n.Members) {
		return cert.Contact{}, errors.Join(cert.ErrForged, err)
	}
	return cert.Contact{Certificate: k.n.Members[i].Certificate}, nil
}

func (k *keeper) answer(d core.Delivery) []byte {
	reply, asksForProviders := k.index.Answer(d.Target, d.Payload)
	if asksForProviders {
		return reply
	}
	return k.store.Answer(context.Background(), k.n.Table(k.m), d.Target, d.Payload)
}

// holds reports whether the member has a record, or one that says the same.
func (k *keeper) holds(r records.Record) bool { return k.store.Has(context.Background(), r.Summary()) }

// A validator is that of IPNS, but verifies each encoding once for all members.
type validator struct {
	ipns.Validator
	verdicts map[[2]string]error
}

func (v *validator) Validate(name string, value []byte) error {
	id := [2]string{name, string(value)}
	err, ok := v.verdicts[id]
	if !ok {
		err = v.Validator.Validate(name, value)
		v.verdicts[id] = err
	}
	return err
}
