package catalogue

import (
	"cmp"
	"crypto/sha256"
	"encoding/binary"
	"maps"
	"slices"

	"github.com/libp2p/go-libp2p/core/peer"
	"google.golang.org/protobuf/proto"

	"github.com/skipstone-net/skipstone/internal/base/ordered"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/core"
	"github.com/skipstone-net/skipstone/internal/protocol/records"
	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

// This file answers a reader.

const (
	// maxProviders is the most in one answer.
	maxProviders = 32
	// maxLeads is how many of a publisher's runs are looked into for one position. An honest one
	// has a block in several only until the lease that follows a merge.
	maxLeads = 8
	// proofLeaves is how many leaves it takes to cover a position, unless a publisher has crowded it.
	proofLeaves = 2
)

// A salt orders the providers of a block. Readers draw it, so that no provider can
// choose to come first, and can ask for the rest of a long list.
type salt uint64

func (s salt) rank(publisher peer.ID) uint64 {
	sum := sha256.Sum256(append(bigEndian(uint64(s)), publisher...))
	return binary.BigEndian.Uint64(sum[:]) | 1 // 0 is before all
}

// Answer returns the reply to a query to the service of records, if that asks for providers.
func (x *Index) Answer(target cert.Key, query []byte) (reply []byte, asksForProviders bool) {
	var request pb.RecordsRequest
	if proto.Unmarshal(query, &request) != nil || request.GetFind() == nil {
		return nil, false
	}
	answer := &pb.RecordsReply{Place: request.Place, Found: new(pb.Found)}
	var err error
	switch find := request.GetFind(); {
	case find.First > find.Last || len(find.Doubts) > maxDoubts:
		return nil, true
	case len(find.Doubts) > 0:
		answer.Found, err = x.testify(find)
	case find.Hints || find.First < find.Last:
		answer.Found, answer.More, err = x.survey(Range{find.First, find.Last}, salt(request.Salt), find.Hints)
	default:
		answer.Found.Parcels, answer.More, err = x.page(find.First, salt(request.Salt), request.After)
	}
	if err != nil {
		x.complain("read", err)
		return nil, true // which is no word that there is nothing
	}
	if len(request.Nonce) > 0 {
		answer.Asked = records.Asked(target, query)
	}
	// Even the largest proofs fit minPage to an answer, so that readers go on to the next.
	for proto.Size(answer) > core.MaxPayload && len(answer.Found.Parcels) > 0 {
		answer.Found.Parcels, answer.More = answer.Found.Parcels[:len(answer.Found.Parcels)-1], true
	}
	reply, _ = proto.Marshal(answer) // it has no field that can fail
	return reply, true
}

// page returns the proofs of the first providers at a position that rank after the given one.
func (x *Index) page(position uint64, order salt, after uint64) (proofs []*pb.Parcel, more bool, err error) {
	leads, err := x.leads(position)
	ranks := map[*account]uint64{}
	for number := range leads {
		if a := x.accountAt(number); a != nil && order.rank(a.contact.Peer) > after {
			ranks[a] = order.rank(a.contact.Peer)
		}
	}
	for _, a := range slices.SortedFunc(maps.Keys(ranks), func(a, b *account) int { return cmp.Compare(ranks[a], ranks[b]) }) {
		if len(proofs) == maxProviders {
			return proofs, true, err
		}
		if proof, _ := x.prove(a, leads[a.number], position); proof != nil {
			proofs = append(proofs, proof)
		}
	}
	return proofs, false, err
}

// leads returns, by account, the runs that may have a block at a position.
func (x *Index) leads(position uint64) (leads map[uint64][]shelfmark, err error) {
	leads = map[uint64][]shelfmark{}
	prefix := entries.key(bigEndian(position)[:entryPrefix])
	for from := prefix; from != nil && err == nil; {
		start := from
		from = nil
		err = x.db.Scan(start, ordered.End(prefix), func(key, _ []byte) bool {
			m := parseShelfmark(key[len(prefix):])
			leads[m.account] = append(leads[m.account], m)
			if len(leads[m.account]) == maxLeads {
				from = ordered.End(slices.Concat(prefix, varint(m.account)))
			}
			return from == nil
		})
	}
	return leads, err
}

// prove returns nil if none of the runs is live and has a block at the position.
func (x *Index) prove(a *account, runs []shelfmark, position uint64) (proof *pb.Parcel, run Fingerprint) {
	for _, m := range runs {
		h, _ := x.holding(m) // what is wrong with one publisher's run must hide no other's
		if h == nil || !x.serves(a, h.Statement, h.id) {
			continue
		}
		if proof, _ := x.proveRun(a, h, Range{position, position}, proofLeaves); proof != nil {
			proof.Publisher = x.sealed(a)
			return proof, h.id
		}
	}
	return nil, run
}

// proveRun returns a proof without its publisher, or nil if the run has nothing in the range or takes more leaves.
func (x *Index) proveRun(a *account, h *holding, r Range, maxLeaves int) (proof *pb.Parcel, tooMany bool) {
	run, err := x.db.proof(h.mark, h.Statement, Ranges{r}, maxLeaves)
	shows := func(s *pb.Slice) bool { return len(list(s.Fingerprints).within(r)) > 0 }
	if !slices.ContainsFunc(run.GetSlices(), shows) {
		return nil, run == nil && err == nil
	}
	proof = &pb.Parcel{Runs: []*pb.Excerpt{run}}
	// A reader's clock may be ahead of ours.
	if a.lease.judges(h.Statement.Number) && h.Statement.Expires <= x.notary.now()+records.ReaderSlack.Milliseconds() {
		proof.Lease = a.lease.naming(h.id)
	}
	return proof, false
}

// testify shows what the newest leases say of some runs. A merge ends runs too, so for one
// position it also proves those of their publishers that still have a block there.
func (x *Index) testify(find *pb.Find) (found *pb.Found, err error) {
	var leads map[uint64][]shelfmark
	if find.First == find.Last {
		leads, err = x.leads(find.First)
	}
	found = new(pb.Found)
	for _, doubt := range find.Doubts {
		a := x.account(peer.ID(doubt.Publisher))
		if a == nil || a.lease == nil || len(doubt.Run) != fingerprintSize {
			found.Leases = append(found.Leases, new(pb.Excerpt))
			continue
		}
		found.Leases = append(found.Leases, a.lease.around(Fingerprint(doubt.Run)))
		if proof, run := x.prove(a, leads[a.number], find.First); proof != nil {
			proof.Lease = a.lease.around(run)
			found.Parcels = append(found.Parcels, proof)
		}
		delete(leads, a.number)
	}
	return found, err
}

// around returns the part of the lease that shows whether it lists a run.
func (l *lease) around(id Fingerprint) *pb.Excerpt {
	if l.Count == 0 {
		return l.whole()
	}
	i, _ := l.tree.list.find(id)
	return l.naming(l.tree.list.at(min(i, l.tree.list.len()-1)))
}

// sealed returns a publisher's contact, with the newest addresses that we know.
func (x *Index) sealed(a *account) []byte {
	known := x.notary.member.Contact(a.contact.Certificate)
	if known.Addresses.Newer(a.contact.Addresses) {
		return x.notary.member.SealContact(known)
	}
	return a.Contact
}

// ends reports whether we hold a lease that rules a run out. A nil index holds none.
func (x *Index) ends(publisher peer.ID, run *pb.Statement, id Fingerprint) bool {
	if x == nil {
		return false
	}
	a := x.account(publisher)
	return a != nil && a.lease.ends(run.Number, id)
}
