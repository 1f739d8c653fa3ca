package authority

import (
	"path/filepath"
	"sync/atomic"

	"go.etcd.io/bbolt"

	"github.com/skipstone-net/skipstone/authority/internal/store"
)

const (
	ProtocolID = protocolID
	LobbySize  = lobbySize
)

// A Meter counts the transactions of an authority.
type Meter struct {
	store.Store
	path         string
	transactions atomic.Int64
}

// Metered returns another handle on a's state, whose transactions are counted.
func Metered(a *Authority) (*Authority, *Meter) {
	metered, m := *a, &Meter{Store: a.store, path: filepath.Join(a.dir, stateFile)}
	metered.store = m
	return &metered, m
}

func (m *Meter) View(fn func(store.Tx) error) error {
	m.transactions.Add(1)
	return m.Store.View(fn)
}

func (m *Meter) Update(fn func(store.Tx) error) error {
	m.transactions.Add(1)
	return m.Store.Update(fn)
}

// Transactions counts those of both kinds.
func (m *Meter) Transactions() int { return int(m.transactions.Load()) }

// Commits is bbolt's own count of what it has synced to disk.
func (m *Meter) Commits() (commits int, err error) {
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
