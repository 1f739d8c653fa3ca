// Package dht is libp2p routing over a ByzSkip overlay: providers, peers and
// validated values such as IPNS records. It can stand wherever a Kademlia DHT
// does, and needs no Kubo.
//
// A record, and the announcement of a block, lives at three places on the ring, with k
// owners at each. Its publisher signs it and each reader verifies it, so an owner can
// withhold one but not invent one, and one honest owner is enough. Both persist, expire, and
// move to new owners without the publisher's help. An IPNS record lasts as long as its
// own key has signed, and neither owners nor readers go back to an older one.
//
// Announcing a block costs each owner about ten bytes, and announcing it again nearly none.
package dht

import (
	"context"
	"errors"
	"fmt"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"
	"github.com/ipfs/boxo/ipns"
	"github.com/ipfs/go-datastore"
	logging "github.com/ipfs/go-log/v2"
	p2precord "github.com/libp2p/go-libp2p-record"
	"github.com/libp2p/go-libp2p/core/routing"

	"github.com/skipstone-net/skipstone/authority/cert"
	"github.com/skipstone-net/skipstone/byzskip"
	"github.com/skipstone-net/skipstone/internal/base/memstore"
	"github.com/skipstone-net/skipstone/internal/base/task"
	"github.com/skipstone-net/skipstone/internal/protocol/overlay"
	"github.com/skipstone-net/skipstone/internal/protocol/records"
	"github.com/skipstone-net/skipstone/internal/protocol/wire"
)

var log = logging.Logger("skipstone/dht")

// MaxLifetime is the longest that a record lives, and the default. It does not bind IPNS records.
const MaxLifetime = 48 * time.Hour

const (
	defaultQuota    = 3 << 30
	defaultCapacity = 64 << 30
	// Names and addresses have room of their own, so that no archive crowds them out: a
	// quarter of the capacity, and for each member the quota again, up to maxRecordQuota.
	recordShare    = 4
	maxRecordQuota = 256 << 20
)

// Errors of writes wrap these, or those of package byzskip.
var (
	// ErrNotStored means that no other owner has acknowledged a record.
	ErrNotStored = records.ErrNotStored
	// ErrNoRoom comes with ErrNotStored if most owners of a place refuse more of this
	// member's records or blocks. Trying again is of no use until some have ended.
	ErrNoRoom = records.ErrNoRoom
	// ErrSuperseded means that the network holds a better value under the key.
	ErrSuperseded = records.ErrSuperseded
)

// A DHT is safe for concurrent use.
type DHT struct {
	*shared
	via Querier
}

// A Querier puts queries to a key's owners, as [byzskip.Node] does.
type Querier interface {
	Query(ctx context.Context, key cert.Key, service string, data []byte, each func(byzskip.Message)) (byzskip.Result, error)
}

// Via returns a view of the DHT whose reads go through q, such as an anon.Node, and
// are verified here as ever. Its writes fail, since a record names its publisher.
func (d *DHT) Via(q Querier) *DHT { return &DHT{d.shared, q} }

var errIndirect = errors.New("nothing is published anonymously: a record would name this member")

func (d *DHT) indirect() bool { return d.via != Querier(d.node) }

// shared is what a DHT and its views have in common.
type shared struct {
	node     *byzskip.Node
	lifetime time.Duration
	codec    *records.Codec
	store    *records.Store
	arrears  *arrears
	catalogues
	// Reads through a view have a memory apart, or what one returns could tell of the other.
	seen, seenVia *records.Memory

	repaired *lru.Cache[cert.Key, time.Time]
	slots    chan struct{} // bounds background work

	work *task.Group
}

var _ routing.Routing = (*DHT)(nil)

type config struct {
	datastore datastore.Batching
	folder    string
	validator p2precord.Validator
	lifetime  time.Duration
	room      records.Room
}

// An Option configures [New].
type Option func(*config)

// WithDatastore keeps the records that the node owns, and the names that it has read,
// in ds, under /skipstone. It must be safe for concurrent use, and should be quick at
// prefix queries. The default is in memory. Without [WithFolder], ds also has a copy of
// the announcements, which are read into memory at the start.
func WithDatastore(ds datastore.Batching) Option { return func(c *config) { c.datastore = ds } }

// WithFolder keeps announcements, the node's own and those that it holds for others, in a
// database in that folder, and not in memory. An archive needs it, and so do its owners.
func WithFolder(path string) Option { return func(c *config) { c.folder = path } }

// WithValidator sets the judge of values, which all members should share. The
// default takes the namespaces /ipns and /pk.
func WithValidator(v p2precord.Validator) Option { return func(c *config) { c.validator = v } }

// WithLifetime sets how long this node's own records and announcements live, up to [MaxLifetime].
// The caller must provide and put again within it, but for IPNS records.
func WithLifetime(d time.Duration) Option { return func(c *config) { c.lifetime = d } }

// WithQuota sets how many bytes of announcements the node holds for any one member. The default,
// 3 GiB, is about 125 million blocks. Its names and addresses get as much again, up to 256 MiB.
func WithQuota(bytes int64) Option { return func(c *config) { c.room.Each = bytes } }

// WithCapacity sets how many bytes the node holds in all; the default is 64 GiB. A quarter is for names
// and addresses. Once half of either part is used, it takes more only from members that have little there.
func WithCapacity(bytes int64) Option { return func(c *config) { c.room.Total = bytes } }

// New serves records on node, which may carry only one DHT.
func New(node *byzskip.Node, opts ...Option) (*DHT, error) {
	cfg := config{
		lifetime: MaxLifetime,
		room:     records.Room{Each: defaultQuota, Total: defaultCapacity},
		validator: p2precord.NamespacedValidator{
			"pk":   p2precord.PublicKeyValidator{},
			"ipns": ipns.Validator{KeyBook: node.Host().Peerstore()},
		},
	}
	for _, opt := range opts {
		opt(&cfg)
	}
	if cfg.lifetime < time.Second || cfg.lifetime > MaxLifetime {
		return nil, fmt.Errorf("a record lifetime of %v is not between 1s and %v", cfg.lifetime, MaxLifetime)
	}
	if least := min(cfg.room.Each, cfg.room.Total); least <= 0 {
		return nil, fmt.Errorf("a quota or capacity of %d bytes has room for nothing", least)
	}
	d := &DHT{via: node, shared: &shared{
		node:     node,
		lifetime: cfg.lifetime,
		codec:    records.NewCodec(overlay.Identity{Book: node.Book()}, cfg.validator),
		arrears:  newArrears(),
		slots:    make(chan struct{}, maxRepairs),
		work:     task.NewGroup(),
	}}
	d.repaired, _ = lru.New[cert.Key, time.Time](1024) // fails only for a size below 1
	if err := d.openCatalogues(cfg); err != nil {
		return nil, errors.Join(fmt.Errorf("opening the catalogues: %w", err), d.Close())
	}
	if cfg.datastore == nil {
		cfg.datastore = new(memstore.Store)
	}
	var err error
	room := records.Room{Each: min(cfg.room.Each, maxRecordQuota), Total: cfg.room.Total / recordShare}
	d.store, err = records.OpenStore(d.work, cfg.datastore, d.codec, room)
	if err == nil {
		d.seen, err = records.OpenMemory(d.work, cfg.datastore, d.codec, "direct")
	}
	if err == nil {
		d.seenVia, err = records.OpenMemory(d.work, cfg.datastore, d.codec, "indirect")
	}
	if err != nil {
		return nil, errors.Join(fmt.Errorf("opening the record store: %w", err), d.Close())
	}
	node.HandleQueries(service, d.serveQuery)
	node.SetStreamHandler(wire.RecordsProtocol, streamsPerPeer, d.serveStream)
	node.SetStreamHandler(wire.PlacesProtocol, streamsPerPeer, d.serveStream)
	node.SetStreamHandler(wire.CataloguesProtocol, streamsPerPeer, d.serveCatalogues)
	d.work.Go(d.keepAnnouncing)
	d.work.Go(d.keepCatalogue)
	d.work.Go(d.keepIndex)
	d.work.Go(d.keepBalanced)
	d.work.Go(d.keepSwept)
	d.work.Go(d.keepFindable)
	d.work.Go(d.keepPaying)
	return d, nil
}

// Bootstrap implements [routing.Routing]. It has nothing to do, as the node
// joins and repairs by itself.
func (d *DHT) Bootstrap(context.Context) error { return nil }

// Ready reports whether the node has joined and can reach the network.
func (d *DHT) Ready() bool {
	s := d.node.Status()
	return !s.Joining && s.Err == nil
}

// Held returns how many records and announced blocks the node holds as an owner, and the room that they take.
func (d *DHT) Held() (records int, bytes int64) {
	records, bytes = d.store.Size()
	blocks, blockBytes := d.index.Size()
	return records + blocks, bytes + blockBytes
}

// Leave is [byzskip.Node.Leave], after which it hands the node's records to their
// new owners. It returns how many reached none; the other owners still have those.
// The DHT and the node must still be closed.
func (d *DHT) Leave(ctx context.Context) (stranded int, err error) {
	if err := d.node.Leave(ctx); err != nil {
		return 0, err
	}
	names, errNames := d.handOverAll(ctx)
	blocks, errBlocks := d.bequeath(ctx)
	// Our own announcements have ended with the certificate, and a return must not bring them back.
	return names + blocks, errors.Join(errNames, errBlocks, d.publisher.WithdrawAll())
}

// Close stops serving. It closes neither the node nor the datastore.
func (d *DHT) Close() error {
	d.node.HandleQueries(service, nil)
	d.work.Close()
	if d.db == nil {
		return nil
	}
	return d.db.Close()
}

// whileOpen calls fn as part of the work that Close waits for, and reports false if it is too late.
func (d *DHT) whileOpen(fn func()) bool {
	done := make(chan struct{})
	started := d.work.Go(func() {
		defer close(done)
		fn()
	})
	if started {
		<-done
	}
	return started
}
