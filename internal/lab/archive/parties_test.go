package archive

import (
	"encoding/binary"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"
	ma "github.com/multiformats/go-multiaddr"
	"google.golang.org/protobuf/proto"

	"github.com/skipstone-net/skipstone/internal/base/ordered"
	"github.com/skipstone-net/skipstone/internal/lab/adversary"
	"github.com/skipstone-net/skipstone/internal/protocol/catalogue"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/core"
	"github.com/skipstone-net/skipstone/internal/protocol/records"
	"github.com/skipstone-net/skipstone/internal/protocol/trust"
	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

// defaultRoom is what package dht gives an index: its quota, and three quarters of its capacity.
var defaultRoom = records.Room{Each: 3 << 30, Total: 48 << 30}

func check(err error) {
	if err != nil {
		panic(err)
	}
}

func must[T any](v T, err error) T {
	check(err)
	return v
}

// block is spread as evenly as a hash, and costs less. Those below 0 are never announced.
func block(i int) (f catalogue.Fingerprint) {
	var random rand.PCG
	random.Seed(uint64(i), uint64(i))
	binary.BigEndian.PutUint64(f[:], random.Uint64())
	binary.BigEndian.PutUint16(f[8:], uint16(random.Uint64()))
	return f
}

// A network has real keys and certificates, and a clock that moves only when it is told to.
type network struct {
	authority crypto.PrivKey
	trust     *trust.State
	now       time.Time
	random    *rand.ChaCha8
}

func newNetwork() *network {
	n := &network{now: time.Now(), random: rand.NewChaCha8([32]byte{})}
	n.authority = n.newKey()
	n.trust = trust.New(must(cert.SignCharter(n.authority, cert.DefaultParams())))
	return n
}

func (n *network) newKey() crypto.PrivKey {
	key, _, err := crypto.GenerateEd25519Key(n.random)
	check(err)
	return key
}

func (n *network) admit() *member {
	key, id := n.newKey(), must(peer.IDFromPrivateKey(n.authority))
	certificate := must(cert.SignCertificate(n.authority, cert.Certificate{
		Key: catalogue.KeyAt(n.random.Uint64()), Vector: cert.Vector(slices.Repeat([]byte("0"), cert.VectorSize)),
		Network: id, Peer: must(peer.IDFromPrivateKey(key)), PublicKey: key.GetPublic(), Issued: n.now, Expires: n.now.Add(records.MaxLifetime),
	}))
	addresses := must(cert.SignAddresses(key, []ma.Multiaddr{ma.StringCast("/ip4/127.0.0.1/tcp/4001")}))
	return &member{n, key, cert.Contact{Certificate: certificate, Addresses: addresses}}
}

// A member is a [records.Member] without a host.
type member struct {
	*network
	key     crypto.PrivKey
	contact cert.Contact
}

func (m *member) Sign(message []byte) ([]byte, error) { return m.key.Sign(message) }
func (m *member) Now() time.Time                      { return m.now }
func (m *member) Self() cert.Contact                  { return m.contact }
func (m *member) Uint64() uint64                      { return m.random.Uint64() }
func (*member) SealContact(c cert.Contact) []byte     { return c.Bytes() }

func (*member) Contact(c *cert.Certificate) cert.Contact { return cert.Contact{Certificate: c} }

func (m *member) OpenContact(raw []byte) (cert.Contact, error) {
	return m.trust.Verifier().Contact(raw)
}

func (m *member) Check(c *cert.Certificate, now time.Time) trust.Verdict {
	return m.trust.Check(c, now)
}

func (*member) Verify(by *cert.Certificate, message, signature []byte) bool {
	return by.Signed(message, signature)
}

// An owner owns the whole ring, which is the most that one can.
type owner struct {
	*member
	store ordered.Store
	index *catalogue.Index
	// exchanged counts the bytes of requests and replies, and leases the requests that had one.
	exchanged, leases int
}

func (o *owner) open(folder string) {
	o.store = must(ordered.Open(folder))
	o.index = must(catalogue.OpenIndex(o.store, catalogue.NewNotary(o), defaultRoom))
}

func (o *owner) close() {
	check(o.store.Close())
	o.store, o.index = nil, nil
}

func (o *owner) serve(sent *pb.CatalogueRequest) *pb.CatalogueReply {
	raw, request := must(proto.Marshal(sent)), new(pb.CatalogueRequest)
	check(proto.Unmarshal(raw, request))
	reply := must(o.index.Serve(catalogue.Duty(cert.DefaultParams().K, o.contact.Certificate, nil), request, false))
	o.exchanged += len(raw) + proto.Size(reply)
	if request.GetPut().GetParcel().GetLease() != nil {
		o.leases++
	}
	return reply
}

// lookUp returns the providers that a reader believes, and how long the owner and the reader have taken.
// The reader has seen no run or lease before, and so checks their signatures.
func (o *owner) lookUp(f catalogue.Fingerprint) (providers []cert.Contact, took time.Duration) {
	search := catalogue.NewNotary(o).NewSearch(f, 1, nil)
	query, began := search.Next()[0], time.Now()
	answer, _ := o.index.Answer(query.Key, query.Payload)
	if answer == nil {
		panic("the owner cannot read its index")
	}
	search.Take(query.Place, o.contact.Certificate, answer)
	return search.Drain(), time.Since(began)
}

// A publisher is in a network of two with its owner. What it would hold as an owner itself is not stored.
type publisher struct {
	*member
	owner     *owner
	store     ordered.Store
	catalogue *catalogue.Publisher
}

// open returns once the owner has all that the store has.
func (p *publisher) open(store ordered.Store) {
	p.store, p.catalogue = store, must(catalogue.OpenPublisher(store, catalogue.NewNotary(p), records.MaxLifetime))
	params, both := cert.DefaultParams(), []*cert.Certificate{p.contact.Certificate, p.owner.contact.Certificate}
	table := core.NewTable(params, both[0], both[1:])
	p.catalogue.See(catalogue.View{K: params.K, Table: table, Listed: both, Quiet: func(peer.ID) bool { return false }})
	p.settle()
}

func (p *publisher) close() {
	check(p.store.Close())
	p.store, p.catalogue = nil, nil
}

// settle makes the visits and does the upkeep that are due.
func (p *publisher) settle() {
	for {
		visits, _, _ := p.catalogue.Next()
		for _, v := range visits {
			if v.Owner == p.contact.Peer {
				p.catalogue.Done(v, adversary.Acknowledge(v.Request), nil)
			} else {
				p.catalogue.Done(v, p.owner.serve(v.Request), nil)
			}
		}
		if len(visits) == 0 && must(p.catalogue.Upkeep()) > 0 {
			return
		}
	}
}

// provide announces the blocks from one number up to another.
func (p *publisher) provide(t *testing.T, from, to int) {
	var blocks []catalogue.Fingerprint
	for ; from < to; from += len(blocks) {
		blocks = blocks[:0]
		for i := from; i < min(from+*batch, to); i++ {
			blocks = append(blocks, block(i))
		}
		ticket := must(p.catalogue.Provide(blocks, false))
		p.settle()
		for _, outcome := range ticket.Outcomes() {
			if outcome.Held == 0 {
				t.Fatalf("the owner has not taken %d blocks after the first %d: %+v", outcome.Len(), from, outcome.Receipts)
			}
		}
		ticket.Close()
	}
}
