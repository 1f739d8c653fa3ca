package catalogue

import (
	"bytes"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"math"
	"math/rand/v2"
	"slices"
	"strconv"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
	"google.golang.org/protobuf/proto"

	"github.com/skipstone-net/skipstone/internal/base/ordered"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/core"
	"github.com/skipstone-net/skipstone/internal/protocol/records"
	"github.com/skipstone-net/skipstone/internal/protocol/trust"
	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

const (
	worldK        = 3
	worldLifetime = 48 * time.Hour
)

var errDown = errors.New("it is down")

// A world is some members whose messages arrive at once, with a clock of its own.
type world struct {
	testing.TB
	random  *rand.Rand
	now     time.Time
	members []*citizen
	// sent counts the bytes of all requests and replies.
	sent int
}

// A citizen is a member of a world. Its signature is a checksum.
type citizen struct {
	*world
	cert      *cert.Certificate
	addresses *cert.Addresses
	store     ordered.Store
	room      records.Room
	index     *Index
	publisher *Publisher
	down      bool
	status    trust.Status
}

func newWorld(t testing.TB, seed uint64, members int) *world {
	w := &world{TB: t, random: rand.New(rand.NewPCG(seed, 0)), now: time.Date(2030, 1, 1, 0, 0, 0, 0, time.UTC)}
	for range members {
		w.add()
	}
	return w
}

func (w *world) check(err error) {
	w.Helper()
	if err != nil {
		w.Fatal(err)
	}
}

func (w *world) add() *citizen {
	c := &citizen{world: w, store: new(ordered.Memory), room: records.Room{Each: 1 << 30, Total: 1 << 34}}
	c.cert = &cert.Certificate{
		Peer: peer.ID(strconv.Itoa(len(w.members))), Key: cert.Key(bigEndian(w.random.Uint64())),
		Vector: cert.Vector(bytes.Repeat([]byte("0"), cert.VectorSize)),
	}
	w.members = append(w.members, c)
	c.restart()
	return c
}

func (c *citizen) restart() {
	var indexErr, publisherErr error
	c.index, indexErr = OpenIndex(c.store, NewNotary(c), c.room)
	c.publisher, publisherErr = OpenPublisher(c.store, NewNotary(c), worldLifetime)
	c.check(errors.Join(indexErr, publisherErr))
}

func checksum(signer peer.ID, message []byte) []byte {
	sum := sha256.Sum256(slices.Concat([]byte(signer), message))
	return sum[:]
}

func (c *citizen) Sign(message []byte) ([]byte, error) { return checksum(c.cert.Peer, message), nil }
func (c *citizen) Now() time.Time                      { return c.now }
func (c *citizen) Self() cert.Contact {
	return cert.Contact{Certificate: c.cert, Addresses: c.addresses}
}
func (*citizen) Contact(c *cert.Certificate) cert.Contact { return cert.Contact{Certificate: c} }
func (*citizen) SealContact(c cert.Contact) []byte        { return []byte(c.Peer) }
func (c *citizen) Uint64() uint64                         { return c.random.Uint64() }

func (*citizen) Verify(signer *cert.Certificate, message, signature []byte) bool {
	return bytes.Equal(signature, checksum(signer.Peer, message))
}

func (c *citizen) Check(of *cert.Certificate, _ time.Time) trust.Verdict {
	return trust.Verdict{Status: c.named(of.Peer).status}
}

func (c *citizen) OpenContact(raw []byte) (cert.Contact, error) {
	if m := c.named(peer.ID(raw)); m != nil {
		return m.Self(), nil
	}
	return cert.Contact{}, cert.ErrForged
}

func (w *world) named(id peer.ID) *citizen {
	i, err := strconv.Atoi(string(id))
	if err != nil || i < 0 || i >= len(w.members) || w.members[i].cert.Peer != id {
		return nil
	}
	return w.members[i]
}

func (w *world) certificates() (all []*cert.Certificate) {
	for _, m := range w.members {
		all = append(all, m.cert)
	}
	return all
}

func (c *citizen) duty() Ranges { return Duty(worldK, c.cert, c.certificates()) }

func (c *citizen) look() {
	table := core.NewTable(cert.Params{K: worldK, Alphabet: 2}, c.cert, c.certificates())
	c.publisher.See(View{K: worldK, Table: table, Listed: c.certificates(), Quiet: func(peer.ID) bool { return false }})
}

// call is a request to the member, by way of bytes.
func (c *citizen) call(request *pb.CatalogueRequest) (*pb.CatalogueReply, error) {
	if c.down {
		return nil, errDown
	}
	reply, err := c.index.Serve(c.duty(), proto.CloneOf(request), true)
	if size := max(proto.Size(request), proto.Size(reply)); size > MaxMessage {
		c.Fatalf("a message has %d bytes", size)
	}
	c.sent += proto.Size(request) + proto.Size(reply)
	return proto.CloneOf(reply), err
}

// work does all that the member's publisher has to do now, and returns how long it is until there is more.
func (c *citizen) work() time.Duration {
	for range 10_000 {
		visits, lookups, untilVisit := c.publisher.Next()
		for _, v := range visits {
			reply, err := c.named(v.Owner).call(v.Request)
			c.publisher.Done(v, reply, err)
		}
		for _, l := range lookups {
			c.publisher.Found(l, core.Window(worldK, c.certificates(), l.Key))
		}
		untilUpkeep, err := c.publisher.Upkeep()
		c.check(err)
		if len(visits)+len(lookups) == 0 && untilUpkeep > 0 {
			return min(untilVisit, untilUpkeep)
		}
	}
	c.Fatal("the publisher never rests")
	return 0
}

// pass lets time go by while the member works. Each owner then tidies.
func (c *citizen) pass(d time.Duration) {
	for end := c.now.Add(d); c.now.Before(end); {
		wait := c.work()
		c.now = c.now.Add(min(wait, end.Sub(c.now)))
	}
	c.work()
	for _, m := range c.members {
		for more := true; more; {
			var err error
			more, err = m.index.Tidy()
			c.check(err)
		}
	}
}

// provide returns how many of the blocks have no holder.
func (c *citizen) provide(blocks []Fingerprint, roots bool) (failed int) {
	c.look()
	ticket, err := c.publisher.Provide(blocks, roots)
	c.check(err)
	defer ticket.Close()
	c.work()
	if over, _ := ticket.Over(); !over {
		c.Fatal("a ticket is not over although all owners have been tried")
	}
	for _, o := range ticket.Outcomes() {
		if o.Held == 0 {
			failed += o.Len()
		}
	}
	return failed
}

func (w *world) blocks(count int) (blocks []Fingerprint) {
	for range count {
		blocks = append(blocks, Fingerprint(binary.BigEndian.AppendUint64(bigEndian(w.random.Uint64()), w.random.Uint64())))
	}
	return blocks
}

// owners returns those of a block at all places.
func (w *world) owners(block Fingerprint) (owners []*citizen) {
	for p := range records.Places {
		for _, m := range core.Window(worldK, w.certificates(), KeyAt(block.Position()+p.Offset())) {
			if !slices.Contains(owners, w.named(m.Peer)) {
				owners = append(owners, w.named(m.Peer))
			}
		}
	}
	return owners
}

// shows reports whether the member's answer alone convinces a reader that a publisher has a block.
func (c *citizen) shows(block Fingerprint, publisher *citizen) bool {
	search := NewNotary(c).NewSearch(block, math.MaxInt, nil)
	query := search.Next()[0]
	answer, _ := c.index.Answer(query.Key, query.Payload)
	search.Take(0, c.cert, answer)
	return slices.Contains(search.Drain(), publisher.Self())
}

// want fails unless each running owner of each block shows it, or none does.
func (c *citizen) want(shown bool, what string, blocks ...Fingerprint) {
	c.Helper()
	for _, block := range blocks {
		for _, owner := range c.owners(block) {
			if !owner.down && owner.shows(block, c) != shown {
				c.Fatalf("%s: whether owner %s shows %x is %t", what, string(owner.cert.Peer), block, !shown)
			}
		}
	}
}

func (c *citizen) keys() (count int) {
	c.check(c.store.Scan([]byte{0}, []byte{0xff}, func(_, _ []byte) bool {
		count++
		return true
	}))
	return count
}

// whole returns a parcel with all of the member's live runs, and its lease.
func (c *citizen) whole() *pb.Parcel {
	p := &pb.Parcel{Publisher: []byte(c.cert.Peer)}
	if c.publisher.lease != nil {
		p.Lease = c.publisher.lease.whole()
	}
	for _, r := range c.publisher.live() {
		e, err := c.publisher.db.excerpt(r.mark, r.Statement, everywhere, allLeaves)
		c.check(err)
		p.Runs = append(p.Runs, e)
	}
	return proto.CloneOf(p)
}

func putOf(p *pb.Parcel) *pb.CatalogueRequest {
	return &pb.CatalogueRequest{Body: &pb.CatalogueRequest_Put{Put: &pb.Put{Parcel: p, Ranges: everywhere.Flat()}}}
}
