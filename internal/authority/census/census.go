package census

import (
	"bytes"
	"cmp"
	"errors"
	"runtime"
	"slices"
	"sync/atomic"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
	ma "github.com/multiformats/go-multiaddr"
	"golang.org/x/sync/errgroup"

	"github.com/skipstone-net/skipstone/internal/authority/govern"
	"github.com/skipstone-net/skipstone/internal/authority/internal/pb"
	"github.com/skipstone-net/skipstone/internal/authority/publish"
	"github.com/skipstone-net/skipstone/internal/authority/registry"
	"github.com/skipstone-net/skipstone/internal/authority/settings"
	"github.com/skipstone-net/skipstone/internal/authority/storage"
	"github.com/skipstone-net/skipstone/internal/protocol/amendments"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
)

// A Census is all that the authority knows of its network at one moment.
type Census struct {
	Taken   time.Time
	Charter *cert.Charter
	Private bool
	// BackedUp is when the last backup was made, or zero.
	BackedUp time.Time
	// Members have joined and not left. They are in key order, with the clients first.
	Members []Member
	// Invitations are all that were ever made, the oldest first.
	Invitations []registry.InvitationInfo
	// Servers is empty for an authority in one folder.
	Servers []settings.Server
	// Recovering says that the state is from a backup, and that members may still show what it lacks.
	Recovering bool
	// Pending is how many requests await the stewards.
	Pending int
	// Fork is the first that a member has shown, or nil.
	Fork *cert.Fork
	// Unwritable is why the state takes no writes, such as a full disk or an alarm of etcd's, or nil.
	// Unservable is why a server could not start on this folder, or nil. Each names its remedy.
	Unwritable, Unservable error
}

// A Member is a member or a client, as its operator sees it.
type Member struct {
	*cert.Certificate
	registry.Profile
	// Seen is when it last checked in, or zero if that is not known.
	Seen time.Time
	// Version is that of its program, by its own word. It is empty if the store has none.
	Version string
	// TooOld says that it was refused at its last call, as its program is too old.
	TooOld bool
	// NoCatalogues says that it is served, but last checked in with a program that is too old to take announcements.
	NoCatalogues bool
	// Unfenced says that it is not known to keep strangers out of a private network.
	Unfenced bool
	// Informed says that it has shown the current policy.
	Informed bool
	// Amended says that it has shown the latest amendment.
	Amended bool
	// Duplicates are the addresses from which two nodes call with this identity.
	Duplicates []ma.Multiaddr
}

// A Taker takes censuses of one state. It is safe for concurrent use.
type Taker struct {
	db *storage.DB
	// verified has the certificates of the last census, since verifying takes most of its time.
	verified atomic.Pointer[map[peer.ID]*cert.Certificate]
}

// NewTaker returns one that has verified nothing yet.
func NewTaker(db *storage.DB) *Taker { return &Taker{db: db} }

// Take reads the state in one transaction, and finds out whether it can be written.
func (t *Taker) Take() (*Census, error) {
	c, err := t.Count()
	if err != nil {
		return nil, err
	}
	c.Unwritable = t.db.Probe()
	_, c.Unservable = t.db.SwarmKey()
	return c, nil
}

// Count is [Taker.Take] without finding out whether the state can be written and served.
func (t *Taker) Count() (*Census, error) {
	c := &Census{Taken: time.Now()}
	var signed []signedCertificate
	contacted := map[peer.ID]int64{}
	var verifier *cert.Verifier
	err := t.db.View(func(tx *storage.Tx) error {
		c.Charter = tx.Charter
		c.Servers = settings.Servers(tx)
		c.Fork = govern.SeenFork(tx)
		verifier = tx.Verifier
		c.Pending = len(registry.Applicants(tx))
		if tx.Get(storage.MetaBucket, storage.DraftKey, new(pb.DraftState)) {
			c.Pending++
		}
		policy, err := tx.Charter.OpenPolicy(publish.SignedPolicy(tx))
		if err != nil {
			return t.db.Garbled(err)
		}
		var backup pb.BackupState
		tx.Get(storage.MetaBucket, storage.BackupKey, &backup)
		c.Private, err = publish.IsPrivate(tx)
		if err != nil {
			return err
		}
		c.Recovering = registry.UnderWay(registry.StoredRecovery(tx))
		c.BackedUp = storage.TimeOf(backup.Time)
		c.Invitations = registry.Invitations(tx)
		for id := range tx.Around(storage.MembersBucket, "") {
			var state pb.MemberState
			tx.Get(storage.MembersBucket, id, &state)
			if state.Left {
				continue
			}
			m, err := describe(tx, peer.ID(id), policy)
			if err != nil {
				return err
			}
			c.Members = append(c.Members, m)
			signed = append(signed, signedCertificate{peer.ID(id), state.Certificate})
		}
		for key := range tx.Around(storage.ContactsBucket, "") { // edbd4f4 stored check-ins only here
			var state pb.ContactState
			tx.Get(storage.ContactsBucket, key, &state)
			if len(key) < cert.VectorSize {
				return t.db.Garbled(errors.New("a contact's key is too short"))
			}
			contacted[peer.ID(key[cert.VectorSize:])] = state.Seen
		}
		return nil
	})
	if err != nil {
		return nil, err
	}
	certs, err := t.openAll(verifier, signed) // with the store free again
	if err != nil {
		return nil, t.db.Garbled(err)
	}
	for i, crt := range certs {
		m := &c.Members[i]
		m.Certificate = crt
		if storage.TimeOf(contacted[m.Peer]).After(m.Seen) {
			m.Seen = storage.TimeOf(contacted[m.Peer])
		}
	}
	slices.SortStableFunc(c.Members, func(a, b Member) int { return cmp.Compare(a.Key, b.Key) })
	return c, nil
}

// describe fills all but the certificate.
func describe(tx *storage.Tx, id peer.ID, policy *cert.Policy) (m Member, err error) {
	var p pb.Presence
	tx.Get(storage.PresencesBucket, string(id), &p)
	m = Member{
		Profile: registry.ProfileOf(registry.StoredProfile(tx, id)), Seen: storage.TimeOf(p.Seen), Version: p.Version, TooOld: p.TooOld,
		NoCatalogues: p.Seen != 0 && !p.Catalogues && !p.TooOld,
		// One that has only joined so far, with a release that has fences, is taken to have one.
		Unfenced: !p.Fenced && (p.Seen != 0 || p.Version == ""),
		Informed: policy == nil || p.Policy == policy.Number,
		Amended:  bytes.Equal(p.Head, amendments.Head(tx.Charter)),
	}
	m.Duplicates, err = registry.DuplicatesOf(tx, id)
	return m, err
}

type signedCertificate struct {
	holder peer.ID
	raw    []byte
}

func (t *Taker) openAll(verifier *cert.Verifier, signed []signedCertificate) ([]*cert.Certificate, error) {
	known := *cmp.Or(t.verified.Load(), new(map[peer.ID]*cert.Certificate))
	certs := make([]*cert.Certificate, len(signed))
	var verifying errgroup.Group
	verifying.SetLimit(runtime.GOMAXPROCS(0))
	for i, s := range signed {
		certs[i] = known[s.holder]
		if certs[i] == nil || !bytes.Equal(certs[i].Bytes(), s.raw) {
			verifying.Go(func() (err error) {
				certs[i], err = verifier.Certificate(s.raw)
				return err
			})
		}
	}
	if err := verifying.Wait(); err != nil {
		return nil, err
	}
	next := make(map[peer.ID]*cert.Certificate, len(certs))
	for _, c := range certs {
		next[c.Peer] = c
	}
	t.verified.Store(&next)
	return certs, nil
}
