package authority

import (
	"path/filepath"
	"sync/atomic"

	"go.etcd.io/bbolt"

	"github.com/skipstone-net/skipstone/internal/authority/census"
	"github.com/skipstone-net/skipstone/internal/authority/relays"
	"github.com/skipstone-net/skipstone/internal/authority/serve"
	"github.com/skipstone-net/skipstone/internal/authority/storage"
	"github.com/skipstone-net/skipstone/internal/protocol/store"
	"github.com/skipstone-net/skipstone/internal/protocol/wire"
)

const (
	ProtocolID  = wire.AuthorityProtocol
	LobbySize   = serve.LobbySize
	MaxInvitees = serve.MaxInvitees
	MaxHold     = relays.MaxHold
)

// A Meter counts the transactions of an authority.
type Meter struct {
	store.Store
	path         string
	transactions atomic.Int64
}

// Metered returns another handle on a's state, whose transactions are counted.
func Metered(a *Authority) (*Authority, *Meter) { return Through(a, store.Store.Update) }

func (m *Meter) View(fn func(store.Tx) error) error {
	m.transactions.Add(1)
	return m.Store.View(fn)
}

func (m *Meter) Update(fn func(store.Tx) error) error {
	m.transactions.Add(1)
	return m.Store.Update(fn)
}

// Through returns another handle on a's state, whose updates go through a function.
func Through(a *Authority, update func(to store.Store, fn func(store.Tx) error) error) (*Authority, *Meter) {
	m := &Meter{path: filepath.Join(a.db.Dir, storage.StateFile)}
	db := a.db.Through(func(s store.Store) store.Store {
		m.Store = s
		return diverted{m, update}
	})
	return &Authority{db: db, census: census.NewTaker(db), wall: a.wall}, m
}

type diverted struct {
	store.Store
	update func(store.Store, func(store.Tx) error) error
}

func (d diverted) Update(fn func(store.Tx) error) error { return d.update(d.Store, fn) }

// Transactions counts those of both kinds.
func (m *Meter) Transactions() int { return int(m.transactions.Load()) }

// Commits is bbolt's own count of what it has synced to disk, or etcd's.
func (m *Meter) Commits() (commits int, err error) {
	if counted, ok := m.Store.(interface{ Commits() int }); ok {
		return counted.Commits(), nil
	}
	err = m.Store.View(func(store.Tx) error { // keeps writers out
		db, err := bbolt.Open(m.path, 0, &bbolt.Options{ReadOnly: true})
		if err != nil {
			return err
		}
		defer db.Close()
		return db.View(func(tx *bbolt.Tx) error {
			commits = tx.ID()
			return nil
		})
	})
	return commits, err
}
