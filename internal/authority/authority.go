// Package authority is the authority's state and service, as the command line and the lab use it.
// The public package of this name is a face on it.
package authority

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"sync/atomic"
	"time"

	logging "github.com/ipfs/go-log/v2"
	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipstone-net/skipstone/authority/cert"
	"github.com/skipstone-net/skipstone/internal/authority/internal/pb"
	"github.com/skipstone-net/skipstone/internal/protocol/store"
)

var log = logging.Logger("skipstone/authority")

const (
	stateFile = "authority.db"

	metaBucket        store.Bucket = "meta"
	invitationsBucket store.Bucket = "invitations"
	membersBucket     store.Bucket = "members"
	contactsBucket    store.Bucket = "contacts"
	keysBucket        store.Bucket = "keys"
	vacanciesBucket   store.Bucket = "vacancies"
	relaysBucket      store.Bucket = "relays"
	namesBucket       store.Bucket = "names"
	allowancesBucket  store.Bucket = "allowances"
	spentBucket       store.Bucket = "spent"
	evaluationsBucket store.Bucket = "evaluations"
	addressesBucket   store.Bucket = "addresses"
	profilesBucket    store.Bucket = "profiles"
	presencesBucket   store.Bucket = "presences"
	eventsBucket      store.Bucket = "events"
	amendmentsBucket  store.Bucket = "amendments"
	applicantsBucket  store.Bucket = "applicants"
	seatsBucket       store.Bucket = "seats"
	// These are what servers on etcd tell each other.
	serversBucket store.Bucket = "servers"
	touchedBucket store.Bucket = "touched"
	rosterBucket  store.Bucket = "roster"

	settingsKey    = "settings"
	recoveryKey    = "recovery"
	revocationsKey = "revocations"
	policyKey      = "policy"
	backupKey      = "backup"
	swarmKeyKey    = "swarm-key" // only in a backup
	ringKey        = "ring"
	rosterKey      = "roster"
	slotsKey       = "slots"
	headKey        = "head"
	draftKey       = "draft"
	forkKey        = "fork"
	replicaKey     = "replica"
)

// An Authority is the state of one network's authority: in a folder or, after
// [Replicate], in etcd. Any number of goroutines and processes may use one folder
// at once. Only one on etcd needs to be closed.
type Authority struct {
	db     *database
	census *censusTaker
	// wall is the clock that servers compare.
	wall wallClock
}

// A database is the state in one folder, or the way from that folder to etcd. It is safe for concurrent use.
type database struct {
	// dir is the folder.
	dir string
	// founding has no amendments, so it is good only for the network's ID and parameters.
	founding *cert.Charter
	backing  atomic.Pointer[backing]
	last     atomic.Pointer[term]
}

// latest returns what the last transaction has read.
func (db *database) latest() *term { return db.last.Load() }

// shared returns nil unless the state is in etcd.
func (db *database) shared() store.Shared { return db.backing.Load().shared }

// probe returns what keeps the store from taking writes now, with the remedy, or nil.
func (db *database) probe() error { return db.backing.Load().Probe() }

// through returns another handle on the same state, whose transactions go through what wrap makes
// of the store. Tests count and disturb them that way.
func (db *database) through(wrap func(store.Store) store.Store) *database {
	b := *db.backing.Load()
	b.Store = wrap(b.Store)
	other := &database{dir: db.dir, founding: db.founding}
	other.backing.Store(&b)
	other.last.Store(db.latest())
	return other
}

// A wallClock is the machine's clock, or a test's.
type wallClock interface{ Now() time.Time }

type machineClock struct{}

func (machineClock) Now() time.Time { return time.Now() }

func create(dir string, format store.Format, fill func(store.Tx) error) error {
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return err
	}
	_, err := store.Create(filepath.Join(dir, stateFile), format, fill)
	if errors.Is(err, os.ErrExist) {
		return fmt.Errorf("%s already holds an authority (%w): serve that one, or choose another folder", dir, os.ErrExist)
	}
	return err
}

// Open returns the authority in dir. If there is none, the error wraps
// [os.ErrNotExist].
func Open(dir string) (*Authority, error) { return wrap(openDatabase(dir)) }

func wrap(db *database, err error) (*Authority, error) {
	if err != nil {
		return nil, err
	}
	return &Authority{db: db, census: newCensusTaker(db), wall: machineClock{}}, nil
}

// openDatabase returns the state in dir. If there is none, the error wraps [os.ErrNotExist].
func openDatabase(dir string) (*database, error) {
	b, own, err := openBacking(dir)
	if errors.Is(err, os.ErrNotExist) && b == nil {
		return nil, fmt.Errorf("%s holds no authority (%w): check the folder, or make one with `skipstone authority init`", dir, os.ErrNotExist)
	} else if err != nil {
		return nil, err
	}
	db := &database{dir: dir}
	db.backing.Store(b)
	db.founding, err = foundingOf(own)
	if err != nil {
		return nil, errors.Join(&store.DamageError{Path: filepath.Join(dir, stateFile), Cause: err}, db.Close())
	}
	db.last.Store(newTerm(db.founding, own))
	return db, nil
}

// foundingOf verifies a folder's key and charter.
func foundingOf(own *pb.Settings) (*cert.Charter, error) {
	key, err := crypto.UnmarshalPrivateKey(own.PrivateKey)
	if err != nil || !signsWell(key) {
		return nil, errors.New("the authority's key is garbled")
	}
	network := peer.ID(own.Network)
	if network == "" {
		if network, err = peer.IDFromPrivateKey(key); err != nil {
			return nil, err
		}
	}
	return cert.OpenCharter(network, own.Charter)
}

// signsWell reports whether a key's two halves belong together, which libp2p takes on trust.
func signsWell(key crypto.PrivKey) bool {
	signature, err := key.Sign(nil)
	if err != nil {
		return false
	}
	ok, _ := key.GetPublic().Verify(nil, signature)
	return ok
}

// garbled explains why something that the authority has signed and stored does not verify.
func (db *database) garbled(err error) error {
	switch {
	case err == nil:
		return nil
	case db.shared() != nil:
		return fmt.Errorf("the state in etcd is damaged (%w): stop all servers, restore the latest backup, and replicate that", err)
	}
	return &store.DamageError{Path: filepath.Join(db.dir, stateFile), Cause: err}
}

// Close lets go of etcd.
func (a *Authority) Close() error { return a.db.Close() }

// Close lets go of etcd.
func (db *database) Close() error {
	if shared := db.shared(); shared != nil {
		return shared.Close()
	}
	return nil
}

// Network returns the network's ID.
func (a *Authority) Network() peer.ID { return a.db.founding.Network }

// Charter returns the network's identity, parameters and amendments. If the state cannot be
// read, it returns what was read last.
func (a *Authority) Charter() *cert.Charter { return a.db.refreshed().charter }

// Identity returns the authority's key, for a program that makes its own host. It is nil if a
// rotation has named a key that the folder lacks.
func (a *Authority) Identity() crypto.PrivKey { return a.db.refreshed().key }
