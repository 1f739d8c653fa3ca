package dht

import (
	"math/rand/v2"
	"path"
	"sync/atomic"

	"github.com/skipstone-net/skipstone/internal/base/ordered"
	"github.com/skipstone-net/skipstone/internal/protocol/catalogue"
	"github.com/skipstone-net/skipstone/internal/protocol/overlay"
	"github.com/skipstone-net/skipstone/internal/protocol/records"
)

// catalogues are a node's announcements: its own, and those that it holds as an owner.
type catalogues struct {
	db        *watchedStore
	notary    *catalogue.Notary
	publisher *catalogue.Publisher
	index     *catalogue.Index
	outlook
	neighbourhood
	// unattended counts the searches by range that outlast their callers.
	unattended atomic.Int32
	secret     uint64 // of those searches
}

func (d *DHT) openCatalogues(cfg config) (err error) {
	var store ordered.Store = new(ordered.Memory)
	if cfg.folder != "" {
		store, err = ordered.Open(cfg.folder)
	} else if cfg.datastore != nil {
		store, err = ordered.Mirror(d.work, cfg.datastore, path.Join("/skipstone/v1", d.node.Self().Network.String(), "catalogues"))
	}
	if err != nil {
		return err
	}
	d.db, d.notary = &watchedStore{Store: store}, catalogue.NewNotary(overlay.Identity{Book: d.node.Book()})
	d.secret = rand.Uint64()
	d.stirs, d.grown, d.turn = make(chan struct{}), make(chan struct{}, 1), make(chan struct{}, 1)
	d.publisher, err = catalogue.OpenPublisher(d.db, d.notary, cfg.lifetime)
	if err != nil {
		return err
	}
	room := records.Room{Each: cfg.room.Each, Total: cfg.room.Total - cfg.room.Total/recordShare}
	d.index, err = catalogue.OpenIndex(d.db, d.notary, room)
	return err
}

// A watchedStore remembers whether its last write has failed.
type watchedStore struct {
	ordered.Store
	failed atomic.Pointer[error]
}

func (s *watchedStore) Write(b *ordered.Batch) error {
	err := s.Store.Write(b)
	s.failed.Store(&err)
	return err
}

func (s *watchedStore) Sync() error {
	err := s.Store.Sync()
	if err != nil {
		s.failed.Store(&err)
	}
	return err
}

// failure tries a write first, as nothing else may since the cause has gone.
func (s *watchedStore) failure() error {
	if last := s.failed.Load(); last == nil || *last == nil {
		return nil
	}
	var probe ordered.Batch
	probe.Delete([]byte{0})
	if err := s.Write(&probe); err != nil {
		return err
	}
	return s.Sync()
}
