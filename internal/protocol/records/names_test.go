package records

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/ipfs/boxo/ipns"
	"github.com/ipfs/boxo/path"
	"github.com/ipfs/go-datastore/query"
	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"
	"google.golang.org/protobuf/proto"

	"github.com/skipstone-net/skipstone/internal/base/memstore"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/trust"
	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

// These tests take years or many peers, and so go without a network.

// A registrar is a member that knows certificates by a label, and what has become of them.
type registrar struct {
	Member
	certificates map[string]*cert.Certificate
	statuses     map[*cert.Certificate]trust.Status
}

func (*registrar) Now() time.Time { return time.Now() }

func (*registrar) Self() cert.Contact {
	return cert.Contact{Certificate: &cert.Certificate{Network: "network"}}
}

func (*registrar) SealContact(c cert.Contact) []byte { return []byte(c.Key) }

func (r *registrar) OpenContact(raw []byte) (cert.Contact, error) {
	return cert.Contact{Certificate: r.certificates[string(raw)]}, nil
}

func (r *registrar) Check(c *cert.Certificate, now time.Time) trust.Verdict {
	return trust.Verdict{Status: r.statuses[c], Since: now}
}

type shelf struct {
	*Store
	*registrar
	t *testing.T
}

func onShelf(t *testing.T, room Room, test func(s *shelf)) {
	synctest.Test(t, func(t *testing.T) {
		r := &registrar{certificates: map[string]*cert.Certificate{}, statuses: map[*cert.Certificate]trust.Status{}}
		s := &shelf{registrar: r, t: t}
		var err error
		s.Store, err = OpenStore(t.Context(), new(memstore.Store), NewCodec(r, ipns.Validator{}), room)
		s.must(err)
		test(s)
	})
}

func (s *shelf) must(err error) {
	s.t.Helper()
	if err != nil {
		s.t.Fatal(err)
	}
}

func (s *shelf) restart() {
	var err error
	s.Store, err = OpenStore(s.t.Context(), s.ds, s.codec, s.room)
	s.must(err)
}

func (s *shelf) certify(id string, status trust.Status) *cert.Certificate {
	c := &cert.Certificate{Peer: peer.ID(id), Key: cert.Key(fmt.Sprint(len(s.certificates))), Issued: time.Now()}
	s.certificates[string(c.Key)], s.statuses[c] = c, status
	return c
}

// version returns a record of the name that a number stands for.
func (s *shelf) version(by *cert.Certificate, name int, sequence uint64, valid time.Duration) Record {
	seed := sha256.Sum256(fmt.Append(nil, name))
	key, _, keyErr := crypto.GenerateEd25519Key(endless(seed))
	id, idErr := peer.IDFromPrivateKey(key)
	target, pathErr := path.NewPath("/ipfs/bafkqaaa")
	signed, signErr := ipns.NewRecord(key, target, sequence, time.Now().Add(valid), time.Minute)
	value, err := ipns.MarshalRecord(signed)
	s.must(errors.Join(keyErr, idErr, pathErr, signErr, err))
	routingKey := ipns.NameFromPeer(id).RoutingKey()
	return Record{By: cert.Contact{Certificate: by}, Record: &pb.Record{
		Kind: pb.RecordKind_VALUE, Key: []byte(KeyOf(routingKey)), Name: routingKey, Value: value,
		Publisher: []byte(by.Peer), Expires: time.Now().Add(MaxLifetime).UnixMilli(),
	}}
}

type endless [sha256.Size]byte

func (e endless) Read(p []byte) (int, error) { return copy(p, e[:]), nil }

func (s *shelf) offer(r Record) (held bool) {
	after, err := s.put(s.t.Context(), []Record{r})
	s.must(err)
	return after[0].Record != nil
}

func (s *shelf) shows(r Record) bool {
	best, err := s.Value(s.t.Context(), cert.Key(r.Key))
	s.must(err)
	return len(best) > 0 && slices.Equal(best[0].Value, r.Value)
}

const (
	day     = 24 * time.Hour
	century = 100 * 365 * day
)

func TestAnExpiredNameIsRememberedForAYearAndTakesItsOlderVersionsAlong(t *testing.T) {
	onShelf(t, Room{1 << 20, 1 << 20}, func(s *shelf) {
		older := s.version(s.certify("former", trust.Live), 0, 1, century)
		newer := s.version(s.certify("later", trust.Live), 0, 2, 30*day)
		s.offer(older)
		s.offer(newer)
		for _, wait := range []time.Duration{29 * day, 365 * day} {
			time.Sleep(wait)
			s.must(s.Sweep(s.t.Context()))
			s.restart()
			if !s.shows(newer) {
				s.t.Fatalf("the name is gone after a further %v", wait)
			}
		}
		time.Sleep(2 * day)
		if s.shows(older) {
			s.t.Error("the name has gone back")
		}
		s.must(s.Sweep(s.t.Context()))
		if records, bytes := s.Size(); records != 0 || bytes != 0 {
			s.t.Errorf("%d records of %d bytes are left", records, bytes)
		}
	})
}

func TestComingAndGoingNeitherFillsAStoreNorDisplacesAName(t *testing.T) {
	room := Room{Each: 32 << 10, Total: 128 << 10}
	onShelf(t, room, func(s *shelf) {
		founder := s.certify("founder", trust.Live)
		legacy, next := s.version(founder, 0, 1, century), 1
		s.offer(legacy)
		s.statuses[founder] = trust.Left
		for i := range 10 {
			flooder, first := s.certify(fmt.Sprint(i), trust.Live), next
			for ; s.offer(s.version(flooder, next, 1, century)); next++ {
			}
			if next-first < 50 {
				s.t.Fatalf("publisher %d had room for only %d names", i, next-first)
			}
			s.statuses[flooder] = []trust.Status{trust.Left, trust.Expired}[i%2]
			s.must(s.Sweep(s.t.Context()))
			s.restart()
			if _, bytes := s.Size(); bytes > room.Total/4 || !s.shows(legacy) || s.Untidy() {
				s.t.Fatalf("after %d floods it holds %d bytes, and the founder's name: %t", i+1, bytes, s.shows(legacy))
			}
		}
	})
}

func TestNamesCountAgainstTheQuotaWhileTheyAreValid(t *testing.T) {
	onShelf(t, Room{Each: 4 << 10, Total: 1 << 20}, func(s *shelf) {
		publisher, next := s.certify("publisher", trust.Live), 0
		for s.offer(s.version(publisher, next, 1, 30*day)) {
			next++
		}
		for _, valid := range []bool{true, false} {
			time.Sleep(20 * day)
			s.must(s.Sweep(s.t.Context()))
			if s.offer(s.version(publisher, next, 1, century)) == valid {
				s.t.Errorf("its names are valid: %t; it has room for another: %t", valid, valid)
			}
		}
	})
}

func TestANewOwnerTakesWhatAnOutcastHasPutOnlyAsFarAsItIsNeeded(t *testing.T) {
	room := Room{1 << 20, 1 << 20}
	onShelf(t, room, func(s *shelf) {
		former, revoked := s.certify("former", trust.Live), s.certify("revoked", trust.Revoked)
		var page, newest []Record
		for i := range 30 {
			newest = append(newest, s.version(revoked, i, 2, century))
			page = append(page, newest[i], s.version(former, i, 1, century))
		}
		_, err := s.put(s.t.Context(), page)
		s.must(err)
		_, before := s.Size()
		own := s.version(revoked, -1, 1, century)
		s.offer(own)
		for i := range 50 {
			s.offer(s.version(revoked, 100+i, 1, century))
		}
		if _, after := s.Size(); after > before+room.pittance() || !s.shows(own) {
			s.t.Errorf("it has taken %d bytes of its other names, and the first: %t", after-before, s.shows(own))
		}
		s.must(s.Sweep(s.t.Context()))
		if slices.ContainsFunc(newest, func(r Record) bool { return !s.shows(r) }) {
			s.t.Error("a name has gone back")
		}
	})
}

func TestAVoidCertificateInAPublishersNameEndsNoneOfItsRecords(t *testing.T) {
	onShelf(t, Room{1 << 20, 1 << 20}, func(s *shelf) {
		publisher := s.certify("publisher", trust.Live)
		for i := range 30 {
			s.offer(s.version(publisher, i, 1, century))
		}
		time.Sleep(time.Hour)
		s.offer(s.version(s.certify("publisher", trust.Void), 0, 1, century))
		s.must(s.Sweep(s.t.Context()))
		if records, _ := s.Size(); records != 30 {
			s.t.Errorf("%d records are left", records)
		}
	})
}

func TestAReadersMemoryIsBounded(t *testing.T) {
	onShelf(t, Room{}, func(s *shelf) {
		ctx, by := s.t.Context(), s.certify("publisher", trust.Live)
		m, err := OpenMemory(ctx, s.ds, s.codec, "test")
		s.must(err)
		older, newer := s.version(by, 0, 1, century), s.version(by, 0, 2, century)
		m.Note(ctx, newer.Record)
		for i := range maxRemembered + 100 {
			name := fmt.Append([]byte(ipnsPrefix), i)
			m.Note(ctx, &pb.Record{Kind: pb.RecordKind_VALUE, Key: []byte(KeyOf(name)), Name: name, Value: newer.Value})
			if i%10000 == 0 && m.Note(ctx, older.Record) == nil {
				s.t.Fatal("a name that is still read is forgotten")
			}
		}
		results, err := s.ds.Query(ctx, query.Query{KeysOnly: true})
		s.must(err)
		entries, err := results.Rest()
		s.must(err)
		if len(entries) != maxRemembered || m.Newer(ctx, older.Record) == nil {
			s.t.Errorf("it has %d names", len(entries))
		}
	})
}

// A peer copies what a revoked one has put, and then has its copy deleted by leaving with too much.
func TestACopyThatGoesTakesNoNameAlong(t *testing.T) {
	for what, c := range map[string]struct{ copied, older, late bool }{
		"no copy":                  {},
		"the only version":         {copied: true},
		"the newer version":        {copied: true, older: true},
		"at a new owner":           {copied: true, late: true},
		"the newer at a new owner": {copied: true, older: true, late: true},
	} {
		t.Run(what, func(t *testing.T) {
			onShelf(t, Room{Each: 8 << 10, Total: 1 << 20}, func(s *shelf) {
				revoked, attacker := s.certify("revoked", trust.Live), s.certify("attacker", trust.Live)
				names := make([]int, 100) // in the order in which a sweep deletes them
				for i := range names {
					names[i] = i
				}
				keyOf := func(name int) []byte { return s.version(revoked, name, 1, day).Key }
				slices.SortFunc(names, func(a, b int) int { return slices.Compare(keyOf(a), keyOf(b)) })
				newest := s.version(revoked, names[0], 2, century)
				if c.older {
					s.offer(s.version(s.certify("former", trust.Live), names[0], 1, century))
				}
				if !c.late {
					s.offer(newest)
				}
				s.statuses[revoked] = trust.Revoked
				if c.copied {
					s.offer(s.version(attacker, names[0], 2, century))
				}
				s.offer(newest)
				s.must(s.Sweep(s.t.Context()))

				for i, name := range names[1:] {
					filler := s.version(attacker, name, 1, century)
					if i%2 == 0 { // so that it is spare
						filler.Expires = 0
					}
					s.offer(filler)
				}
				s.statuses[attacker] = trust.Left
				s.must(s.Sweep(s.t.Context()))
				if !s.shows(newest) {
					s.t.Error("the name is gone")
				}
			})
		})
	}
}

// Each get reads all copies of a name, so thousands of them would make its owners too slow.
func TestThoseWhoCopyANameAndGoLeaveFewCopies(t *testing.T) {
	onShelf(t, Room{1 << 30, 1 << 30}, func(s *shelf) {
		copyOf := func(r Record, by *cert.Certificate) Record {
			copied := proto.CloneOf(r.Record)
			copied.Publisher, copied.Expires = []byte(by.Peer), r.Expires+1
			return Record{copied, cert.Contact{Certificate: by}}
		}
		publisher := s.certify("publisher", trust.Live)
		first := s.version(publisher, 0, 1, century)
		s.offer(first)
		s.statuses[publisher] = trust.Left
		var page []Record
		for i := range 100 {
			copier := s.certify(fmt.Sprint("one by one ", i), trust.Live)
			s.offer(copyOf(first, copier))
			s.statuses[copier] = trust.Left
			page = append(page, copyOf(s.version(copier, 1, 1, century), s.certify(fmt.Sprint("at once ", i), trust.Left)))
		}
		_, err := s.put(t.Context(), page)
		s.must(err)
		if records, _ := s.Size(); records != 2*maxLeftBehind || !s.Has(t.Context(), first.Summary()) {
			t.Errorf("two names have %d copies, or the first has given way", records)
		}
		for sequence := range uint64(20) {
			heir := s.certify(fmt.Sprint("heir ", sequence), trust.Live)
			newer := s.version(heir, 0, 2+sequence, century)
			s.offer(newer)
			s.statuses[heir] = trust.Left
			if records, _ := s.Size(); records != 2*maxLeftBehind || !s.shows(newer) {
				t.Fatalf("after a newer version, two names have %d copies, or it is not shown", records)
			}
		}
	})
}
