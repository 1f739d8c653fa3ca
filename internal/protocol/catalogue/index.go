package catalogue

import (
	"encoding/binary"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
	"golang.org/x/time/rate"
	"google.golang.org/protobuf/proto"

	"github.com/skipstone-net/skipstone/internal/base/metrics"
	"github.com/skipstone-net/skipstone/internal/base/ordered"
	"github.com/skipstone-net/skipstone/internal/protocol/catalogue/internal/stored"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/records"
	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

// An Index is what a member holds of others' catalogues as an owner, once for all places. It
// has one entry for each block, in one order for all publishers, and the leaves and hashes from
// which it proves them. Only accounts and leases are in memory. It is safe for concurrent use.
type Index struct {
	db     database
	notary *Notary
	room   records.Room
	// complaints keeps a failing disk from filling the log, at a line for each request.
	complaints rate.Sometimes

	// session is even, and part of each epoch. The database may have been put back from a backup before it was opened.
	session uint64

	// revived says that a rewind is due.
	revived   atomic.Bool
	rewinding sync.Mutex
	rewinds   uint64
	rewoundAt time.Time

	writing sync.Mutex // held from reading an account to replacing it; taken before mu

	mu       sync.Mutex
	accounts map[peer.ID]*account
	numbered map[uint64]*account
	total    usage
	// lastAccount and lastChange only grow.
	lastAccount, lastChange uint64
	// reshapings counts the edits that have changed which blocks it has.
	reshapings uint64
}

// An account is what one publisher has here. It is immutable once the index has it.
type account struct {
	*stored.Account
	number  uint64
	contact cert.Contact
	lease   *lease
}

// A usage is what accounts take. Leases are counted apart, since they take memory.
type usage struct{ blocks, bytes, leases int64 }

// A holding is a run of an account.
type holding struct {
	*stored.Holding
	mark shelfmark
	id   Fingerprint
}

// OpenIndex returns the index of the notary's member. It reads no run.
func OpenIndex(store ordered.Store, n *Notary, room records.Room) (*Index, error) {
	db, err := openDatabase(store, n.member.Self().Certificate)
	if err != nil {
		return nil, err
	}
	x := &Index{db: db, notary: n, room: room, accounts: map[peer.ID]*account{}, numbered: map[uint64]*account{}}
	x.complaints.Interval, x.session = 10*time.Minute, n.member.Uint64()&^1
	last, err := db.Get(changes.key())
	if len(last) == 16 {
		x.lastAccount, x.lastChange = binary.BigEndian.Uint64(last), binary.BigEndian.Uint64(last[8:])
	}
	return x, errors.Join(err, db.each(accounts.key(), x.loadAccount))
}

// loadAccount leaves an account without a certificate if that no longer opens. It is then tidied away.
func (x *Index) loadAccount(number, raw []byte) error {
	a := &account{Account: new(stored.Account), number: parseShelfmark(number).account}
	if err := proto.Unmarshal(raw, a.Account); err != nil {
		return fmt.Errorf("an account is damaged: %w", err)
	}
	a.contact, _ = x.notary.member.OpenContact(a.Contact)
	var e pb.Excerpt
	found, err := x.db.load(leases.key(number), &e)
	if found && err == nil {
		a.lease, err = leaseOf(&e)
	}
	x.replace(nil, a)
	return err
}

func (x *Index) account(publisher peer.ID) *account {
	x.mu.Lock()
	defer x.mu.Unlock()
	return x.accounts[publisher]
}

func (x *Index) numberedAccount(number uint64) *account {
	x.mu.Lock()
	defer x.mu.Unlock()
	return x.numbered[number]
}

// accountAt returns nil unless the account is there and has a certificate.
func (x *Index) accountAt(number uint64) *account {
	if a := x.numberedAccount(number); a != nil && a.contact.Certificate != nil {
		return a
	}
	return nil
}

func (x *Index) allAccounts() []*account {
	x.mu.Lock()
	defer x.mu.Unlock()
	all := make([]*account, 0, len(x.numbered))
	for _, number := range slices.Sorted(maps.Keys(x.numbered)) {
		all = append(all, x.numbered[number])
	}
	return all
}

// replace puts a in the place of old. Either may be nil.
func (x *Index) replace(old, a *account) {
	x.mu.Lock()
	defer x.mu.Unlock()
	if old != nil {
		x.count(old, -1)
		delete(x.numbered, old.number)
		if old.contact.Certificate != nil {
			delete(x.accounts, old.contact.Peer)
		}
	}
	if a != nil {
		x.count(a, 1)
		x.numbered[a.number] = a
		if a.contact.Certificate != nil {
			x.accounts[a.contact.Peer] = a
		}
	}
}

func (x *Index) count(a *account, sign int64) {
	x.total.blocks += sign * a.Blocks
	x.total.bytes += sign * a.Bytes
	x.total.leases += sign * a.lease.size()
	metrics.Records.Add(float64(sign * a.Blocks))
	metrics.RecordBytes.Add(float64(sign * a.Bytes))
}

// holding returns nil if there is none.
func (x *Index) holding(m shelfmark) (*holding, error) {
	raw, err := x.db.Get(holdings.key(m.bytes()))
	if raw == nil {
		return nil, err
	}
	return x.parseHolding(m, raw)
}

func (x *Index) parseHolding(m shelfmark, raw []byte) (*holding, error) {
	h := &holding{Holding: new(stored.Holding), mark: m}
	if err := proto.Unmarshal(raw, h.Holding); err != nil || h.Statement == nil {
		return nil, errors.Join(errDamaged, err)
	}
	h.id = x.notary.idOf(h.Statement)
	return h, nil
}

// holdingOf returns nil if there is none, or no account.
func (x *Index) holdingOf(a *account, id Fingerprint) (*holding, error) {
	if a == nil {
		return nil, nil
	}
	mark, err := x.db.Get(runIDs.key(varint(a.number), id[:]))
	if mark == nil {
		return nil, err
	}
	return x.holding(parseShelfmark(mark))
}

func (x *Index) holdingsOf(a *account) (all []*holding, err error) {
	err = x.db.each(holdings.key(varint(a.number)), func(run, raw []byte) error {
		number, _ := binary.Uvarint(run)
		h, err := x.parseHolding(shelfmark{a.number, number}, raw)
		all = append(all, h)
		return err
	})
	return all, err
}

// covered is empty for nil.
func (h *holding) covered() Ranges {
	if h == nil {
		return nil
	}
	return unflat(h.Covered)
}

// serves reports whether a run of an account counts now.
func (x *Index) serves(a *account, run *pb.Statement, id Fingerprint) bool {
	return a.contact.Certificate != nil && x.notary.live(a.contact.Certificate, a.lease.expiry(run, id))
}

// Size returns for how many announced blocks the member answers, and the room that they take.
func (x *Index) Size() (blocks int, bytes int64) {
	x.mu.Lock()
	defer x.mu.Unlock()
	return int(x.total.blocks), x.total.bytes
}

// LastChange is the time of the last entry in the log that neighbours read, or zero.
func (x *Index) LastChange() uint64 {
	x.mu.Lock()
	defer x.mu.Unlock()
	return x.lastChange
}

// Reshapings grows whenever the index gains or loses blocks, which a lease that only renews does not cause.
func (x *Index) Reshapings() uint64 {
	x.mu.Lock()
	defer x.mu.Unlock()
	return x.reshapings
}

func (x *Index) complain(what string, err error) {
	x.complaints.Do(func() { log.Errorw("cannot "+what+" announcements", "err", err) })
}
