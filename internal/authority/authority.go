// Package authority is the authority as the command line and the lab use it: the operator's API,
// and the wiring of a server. The public package of this name is a face on it.
//
// The work is done by its parts. Each imports only those on the lines below it:
//
//	answer, backup           joins, check-ins and leavings; backups and restores
//	census, voting           the operator's view; open admission
//	govern                   stewards, amendments and pending requests
//	publish, relays, cluster the roster and the policy; nCerts, tokens and names; servers on etcd
//	serve                    the host, streams, limits and batching
//	settings                 what an operator may change, and the authority's addresses
//	registry                 members, slots, invitations and labels
//	storage                  the folder or etcd, and transactions
//
// An [Authority] holds no lock of its own, and each part says how it locks.
package authority

import (
	"time"

	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipstone-net/skipstone/internal/authority/census"
	"github.com/skipstone-net/skipstone/internal/authority/serve"
	"github.com/skipstone-net/skipstone/internal/authority/storage"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
)

// An Authority is the state of one network's authority: in a folder or, after
// [Replicate], in etcd. Any number of goroutines and processes may use one folder
// at once. Only one on etcd needs to be closed.
type Authority struct {
	db     *storage.DB
	census *census.Taker
	// wall is the clock that servers compare.
	wall serve.WallClock
}

type machineClock struct{}

func (machineClock) Now() time.Time { return time.Now() }

// Open returns the authority in dir. If there is none, the error wraps
// [os.ErrNotExist].
func Open(dir string) (*Authority, error) { return wrap(storage.Open(dir)) }

func wrap(db *storage.DB, err error) (*Authority, error) {
	if err != nil {
		return nil, err
	}
	return &Authority{db: db, census: census.NewTaker(db), wall: machineClock{}}, nil
}

// Close lets go of etcd.
func (a *Authority) Close() error { return a.db.Close() }

// Network returns the network's ID.
func (a *Authority) Network() peer.ID { return a.db.Founding.Network }

// Charter returns the network's identity, parameters and amendments. If the state cannot be
// read, it returns what was read last.
func (a *Authority) Charter() *cert.Charter { return a.db.Refreshed().Charter }

// Identity returns the authority's key, for a program that makes its own host. It is nil if a
// rotation has named a key that the folder lacks.
func (a *Authority) Identity() crypto.PrivKey { return a.db.Refreshed().Key }
