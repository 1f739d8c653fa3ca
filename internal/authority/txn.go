package authority

import (
	"bytes"
	"crypto/hkdf"
	"crypto/sha256"
	"errors"
	"fmt"
	"path/filepath"
	"slices"

	"github.com/libp2p/go-libp2p/core/crypto"

	"github.com/skipstone-net/skipstone/authority/cert"
	"github.com/skipstone-net/skipstone/internal/authority/internal/pb"
	"github.com/skipstone-net/skipstone/internal/protocol/amendments"
	"github.com/skipstone-net/skipstone/internal/protocol/store"
)

// This file runs transactions. On etcd, one that writes may run more than once, or be dropped.
// So it sets its results anew each time, and leaves all else that it does to [txn.after].

var errNoKey = errors.New("the stewards have given the authority a key that this folder lacks: work in the folder where `rotate` was run, " +
	"and run `add-server` there for each other server; if that folder is lost, rotate again")

// A backing is where the state is kept.
type backing struct {
	store.Store
	// These are nil for an authority in one folder. Private keys are in local, and never in shared.
	shared  store.Shared
	local   *store.File
	replica *pb.Replica
}

// openBacking also returns the folder's own settings. If it is the way to etcd that fails, the
// backing is not nil.
func openBacking(dir string) (b *backing, own *pb.Settings, err error) {
	path, replica := filepath.Join(dir, stateFile), new(pb.Replica)
	read := func(tx store.Tx) error {
		own = storedSettings(tx)
		tx.Get(metaBucket, replicaKey, replica)
		return nil
	}
	whole := store.Open(path, store.Whole)
	if err := whole.Check(read); err == nil {
		return &backing{Store: whole}, own, nil
	} else if !errors.Is(err, store.ErrMoved) {
		return nil, nil, err
	}
	b = &backing{local: store.Open(path, store.Replica), replica: replica}
	if err := b.local.View(read); err != nil {
		return nil, nil, err
	}
	if len(replica.Endpoints) == 0 {
		return nil, nil, &store.DamageError{Path: path, Cause: errors.New("it lacks the way to etcd")}
	}
	b.shared, err = store.Connect(remoteOf(replica))
	b.Store = b.shared
	return b, own, err
}

// A term is the time between two amendments.
type term struct {
	charter *cert.Charter
	// verifier also opens void certificates, since former members have them. Strict does not.
	verifier, strict *cert.Verifier
	// key is nil if the folder lacks it.
	key crypto.PrivKey
}

func newTerm(charter *cert.Charter, own *pb.Settings) *term {
	return &term{charter, cert.NewLenientVerifier(charter), cert.NewVerifier(charter), keyOf(own, charter.Authority())}
}

// secret derives the key of one role from the authority's own.
func (t *term) secret(role string) []byte {
	raw, _ := t.key.Raw() // an Ed25519 key always has one
	secret, _ := hkdf.Key(sha256.New, raw, nil, "skipstone/authority/1 "+role, 32)
	return secret
}

// A txn is a transaction, and the term that its state is in.
type txn struct {
	store.Tx
	*term
	db      *database
	backing *backing
	effects []func()
}

// after calls effect once the transaction has succeeded.
func (tx *txn) after(effect func()) { tx.effects = append(tx.effects, effect) }

func (tx *txn) replicated() bool { return tx.backing.shared != nil }

// own returns settings with this folder's keys and addresses.
func (tx *txn) own() (own *pb.Settings, err error) {
	if !tx.replicated() {
		return storedSettings(tx), nil
	}
	err = tx.backing.local.View(func(local store.Tx) error {
		own = storedSettings(local)
		return nil
	})
	return own, err
}

// changeOwn changes those. On etcd it does so at once, and whatever becomes of the transaction.
func (tx *txn) changeOwn(change func(*pb.Settings)) error {
	apply := func(to store.Tx) error {
		own := storedSettings(to)
		change(own)
		to.Put(metaBucket, settingsKey, own)
		return nil
	}
	if tx.replicated() {
		return tx.backing.local.Update(apply)
	}
	return apply(tx)
}

func (db *database) view(fn func(*txn) error) error   { return db.transact(store.Store.View, fn) }
func (db *database) update(fn func(*txn) error) error { return db.transact(store.Store.Update, fn) }

func (db *database) transact(run func(store.Store, func(store.Tx) error) error, fn func(*txn) error) error {
	var tx *txn
	b := db.backing.Load()
	err := run(b.Store, func(raw store.Tx) error {
		tx = &txn{Tx: raw, db: db, backing: b}
		if err := db.enter(tx); err != nil {
			return err
		}
		return fn(tx)
	})
	if errors.Is(err, store.ErrMoved) && b.shared == nil {
		if err := db.reopen(b); err != nil {
			return err
		}
		return db.transact(run, fn)
	} else if err != nil {
		return err
	}
	for _, effect := range tx.effects {
		effect()
	}
	return nil
}

// reopen replaces a backing with the one that the folder names now.
func (db *database) reopen(old *backing) error {
	next, _, err := openBacking(db.dir)
	if err != nil {
		return err
	}
	unused := next
	if db.backing.CompareAndSwap(old, next) {
		unused = old
	}
	if unused.shared != nil {
		_ = unused.shared.Close()
	}
	return nil
}

// enter sets a transaction's term.
func (db *database) enter(tx *txn) error {
	var head pb.HeadState
	tx.Get(metaBucket, headKey, &head)
	known := db.last.Load()
	if tx.term = known; bytes.Equal(head.Digest, amendments.Head(known.charter)) && known.key != nil {
		return nil
	}
	charter := db.founding
	for number := range tx.Around(amendmentsBucket, "") {
		var state pb.AmendmentState
		tx.Get(amendmentsBucket, number, &state)
		var err error
		if charter, err = charter.Amend(state.Signed); err != nil {
			return db.garbled(fmt.Errorf("an amendment: %w", err))
		}
	}
	own, err := tx.own()
	if err != nil {
		return err
	}
	if tx.term = newTerm(charter, own); len(charter.Amendments()) >= len(known.charter.Amendments()) {
		db.last.CompareAndSwap(known, tx.term)
	}
	return nil
}

// refreshed returns the latest term that can be read.
func (db *database) refreshed() *term {
	_ = db.view(func(*txn) error { return nil })
	return db.last.Load()
}

func empty(tx store.Tx, b store.Bucket) {
	for _, key := range slices.Collect(tx.Around(b, "")) {
		tx.Delete(b, key)
	}
}

// garbled is [database.garbled].
func (tx *txn) garbled(err error) error { return tx.db.garbled(err) }

// shared returns nil unless the transaction is on etcd.
func (tx *txn) shared() store.Shared { return tx.backing.shared }

// replica returns the folder's way to etcd, and its server's ID there, or nil.
func (tx *txn) replica() *pb.Replica { return tx.backing.replica }
