package catalogue

import (
	"encoding/binary"
	"fmt"
	"slices"

	"google.golang.org/protobuf/proto"

	"github.com/skipstone-net/skipstone/internal/base/ordered"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
)

// This file lays out the database, which an index and a publisher share.

// A table is the first byte of a key.
type table byte

// ACCOUNT and RUN are varints. An index numbers its accounts from 1, and the runs within each.
// The member's own runs are numbered as those of account 0.
const (
	versions table = 'v' // the format's version, and the network
	leaves   table = 'l' // ACCOUNT RUN LAST-POSITION LEAF: its floor and fingerprints
	hashes   table = 'h' // ACCOUNT RUN LEVEL INDEX: a node's hash

	accounts table = 'a' // ACCOUNT: a stored.Account
	leases   table = 'e' // ACCOUNT: its lease, as a pb.Excerpt
	holdings table = 'r' // ACCOUNT RUN: a stored.Holding
	runIDs   table = 'd' // ACCOUNT ID: RUN
	entries  table = 'i' // the first entryPrefix bytes of a fingerprint, ACCOUNT RUN: nothing
	changes  table = 'n' // a time in microseconds: ACCOUNT, and RUN unless its lease has changed
	cursors  table = 'c' // a neighbour's peer ID: a stored.Cursor

	heads     table = 'H' // a stored.Head
	ownRuns   table = 'R' // RUN: a stored.Run
	ownBlocks table = 'k' // FINGERPRINT: a wish
)

const formatVersion = "1"

// entryPrefix leaves a lookup among a billion entries one false lead in 280,000.
const entryPrefix = 6

func (t table) key(parts ...[]byte) []byte {
	return slices.Concat(append([][]byte{{byte(t)}}, parts...)...)
}

func varint(n uint64) []byte { return binary.AppendUvarint(nil, n) }

func bigEndian(n uint64) []byte { return binary.BigEndian.AppendUint64(nil, n) }

// A shelfmark says which run of which account a tree is.
type shelfmark struct{ account, run uint64 }

func (m shelfmark) bytes() []byte { return binary.AppendUvarint(varint(m.account), m.run) }

// parseShelfmark gives run 0 if there is only an account.
func parseShelfmark(b []byte) (m shelfmark) {
	account, size := binary.Uvarint(b)
	run, _ := binary.Uvarint(b[max(size, 0):])
	return shelfmark{account, run}
}

// A database is an ordered store with our layout.
type database struct{ ordered.Store }

// openDatabase checks the format. What another network has left is of no use, and is deleted.
func openDatabase(store ordered.Store, self *cert.Certificate) (database, error) {
	db, want := database{store}, formatVersion+" "+string(self.Network)
	have, err := db.Get(versions.key())
	if err != nil || string(have) == want {
		return db, err
	}
	if have != nil && !slices.Equal(have[:min(len(have), 2)], []byte(want[:2])) {
		return db, fmt.Errorf("the catalogues are not of version %s: run the release that has written them", formatVersion)
	}
	for more := have != nil; more && err == nil; {
		more, err = db.deleteSome()
	}
	if err != nil {
		return db, err
	}
	var b ordered.Batch
	b.Put(versions.key(), []byte(want))
	return db, db.Write(&b)
}

// deleteSome deletes a batch of keys, but not the version, which comes last.
func (db database) deleteSome() (more bool, err error) {
	var b ordered.Batch
	deleted := 0
	err = db.Scan([]byte{0}, versions.key(), func(key, _ []byte) bool {
		b.Delete(key)
		deleted++
		return deleted < MaxRun
	})
	if err != nil {
		return false, err
	}
	return deleted == MaxRun, db.Write(&b)
}

// each visits the keys with a prefix, without it, until visit fails.
func (db database) each(prefix []byte, visit func(rest, value []byte) error) (failed error) {
	err := db.Scan(prefix, ordered.End(prefix), func(key, value []byte) bool {
		failed = visit(key[len(prefix):], value)
		return failed == nil
	})
	if err != nil {
		return err
	}
	return failed
}

// eachEntry visits the run of each of the index's entries in a range, until visit returns false.
func (db database) eachEntry(r Range, visit func(shelfmark) bool) error {
	from, last := entries.key(bigEndian(r.First)[:entryPrefix]), entries.key(bigEndian(r.Last)[:entryPrefix])
	return db.Scan(from, ordered.End(last), func(key, _ []byte) bool { return visit(parseShelfmark(key[len(from):])) })
}

// load leaves a message as it is if the key has no value.
func (db database) load(key []byte, into proto.Message) (found bool, err error) {
	raw, err := db.Get(key)
	if raw == nil || err != nil {
		return false, err
	}
	return true, proto.Unmarshal(raw, into)
}

func save(b *ordered.Batch, key []byte, m proto.Message) {
	raw, _ := proto.Marshal(m) // ours have no field that can fail
	b.Put(key, raw)
}
