package catalogue

import (
	"errors"
	"slices"
	"testing"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/skipstone-net/skipstone/internal/base/ordered"
	"github.com/skipstone-net/skipstone/internal/protocol/trust"
	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

// A scene has a publisher that has withdrawn one block and announced others under a lease, and a liar who has seen it all.
type scene struct {
	*world
	publisher, owner, liar *citizen
	kept                   []Fingerprint
	withdrawn, never       Fingerprint
	before, after          *pb.Parcel
}

func newScene(t testing.TB) *scene {
	w := newWorld(t, 5, 3)
	blocks := w.blocks(3*leafSize + 2)
	s := &scene{world: w, publisher: w.members[0], owner: w.members[1], liar: w.members[2]}
	s.withdrawn, s.never, s.kept = blocks[0], blocks[1], blocks[2:]
	s.publisher.provide(append(slices.Clone(s.kept), s.withdrawn), false)
	s.publisher.pass(time.Hour)
	s.publisher.provide(s.kept, false)
	s.before = s.publisher.whole()
	w.check(s.publisher.publisher.Withdraw([]Fingerprint{s.withdrawn}))
	s.publisher.pass(time.Minute)
	s.after = s.publisher.whole()
	return s
}

// stands fails unless the owner shows just what the publisher has announced, and charges it no more.
func (s *scene) stands(what string) {
	s.Helper()
	shown := func(f Fingerprint) bool { return s.owner.shows(f, s.publisher) }
	lacks := slices.ContainsFunc(s.kept, func(f Fingerprint) bool { return !shown(f) })
	a := s.owner.index.account(s.publisher.cert.Peer)
	if lacks || shown(s.withdrawn) || shown(s.never) || a.Bytes != costOf(s.after.Runs[0].Statement, int64(len(s.kept))) {
		s.Fatalf("after %s: a block is lacking: %t; the withdrawn one is shown: %t; a foreign one: %t; the account is %v",
			what, lacks, shown(s.withdrawn), shown(s.never), a.Account)
	}
}

// forgeries are what a liar can make of the scene's parcels.
func (s *scene) forgeries() map[string]*pb.Parcel {
	s.liar.provide([]Fingerprint{s.never}, false)
	s.liar.pass(time.Hour)
	s.liar.provide([]Fingerprint{s.never}, false)
	own := s.liar.whole()
	forged := map[string]*pb.Parcel{"the older lease and its run": s.before}
	forge := func(what string, from *pb.Parcel, change func(*pb.Parcel)) {
		forged[what] = proto.CloneOf(from)
		change(forged[what])
	}
	forge("the ended run alone", s.before, func(p *pb.Parcel) { p.Lease = nil })
	forge("the older lease with a later number", s.before, func(p *pb.Parcel) { p.Lease.Statement.Number = s.after.Lease.Statement.Number + 1 })
	forge("the ended run with a later number", s.before, func(p *pb.Parcel) {
		p.Lease, p.Runs[0].Statement.Number = nil, s.after.Lease.Statement.Number+1
	})
	forge("another's run", s.after, func(p *pb.Parcel) { p.Runs = own.Runs })
	forge("another's lease", s.after, func(p *pb.Parcel) { p.Lease = own.Lease })
	forge("a run as a lease", s.after, func(p *pb.Parcel) { p.Lease, p.Runs = p.Runs[0], nil })
	forge("a lease as a run", s.after, func(p *pb.Parcel) { p.Lease, p.Runs = nil, []*pb.Excerpt{p.Lease} })
	forge("a lease without its list", s.after, func(p *pb.Parcel) { p.Lease.Slices = nil })
	forge("another's slice", s.after, func(p *pb.Parcel) { p.Runs[0].Slices = own.Runs[0].Slices })
	forge("a padded slice", s.after, func(p *pb.Parcel) {
		l := list(p.Runs[0].Slices[0].Fingerprints)
		i, _ := l.find(s.never)
		copy(l.part(min(i, l.len()-1), l.len()), s.never[:])
	})
	forge("a slice many times", s.after, func(p *pb.Parcel) { p.Runs[0].Slices = slices.Repeat(p.Runs[0].Slices, 5) })
	return forged
}

func TestNobodyElseEndsReplacesOrPadsACatalogue(t *testing.T) {
	s := newScene(t)
	for what, forged := range s.forgeries() {
		_, _ = s.owner.call(putOf(forged))
		s.stands(what)

		// An owner that has lost all gets the forgery first.
		s.owner.store = new(ordered.Memory)
		s.owner.restart()
		_, _ = s.owner.call(putOf(forged))
		_, err := s.owner.call(putOf(s.after))
		s.check(err)
		s.stands(what + ", and then the truth")
	}
}

func TestAnOlderLeaseStaysOutWhileItCouldCount(t *testing.T) {
	s := newScene(t)
	s.check(s.publisher.publisher.WithdrawAll())
	s.publisher.pass(47 * time.Hour)
	s.owner.restart()
	_, _ = s.owner.call(putOf(s.before))
	s.publisher.want(false, "after a replay", s.kept[0])

	s.owner.store = new(ordered.Memory)
	s.owner.restart()
	_, _ = s.owner.call(putOf(s.before))
	if !s.owner.shows(s.kept[0], s.publisher) {
		t.Error("the control: the replay fails also at an owner that has forgotten the lease")
	}
}

func TestARunThatComesInBitsCostsAndShowsTheSame(t *testing.T) {
	s := newScene(t)
	s.owner.store = new(ordered.Memory)
	s.owner.restart()
	tree := plant(s.after.Runs[0].Slices[0].Fingerprints)
	for _, leaves := range [][2]int{{2, 3}, {0, 1}, {1, 2}, {1, 3}, {0, 2}} {
		bit := proto.CloneOf(s.after)
		bit.Runs[0].Slices = []*pb.Slice{tree.cut(leaves[0], leaves[1])}
		_, err := s.owner.call(putOf(bit))
		s.check(err)
	}
	s.stands("bits")
}

// The liar signs a tree whose leaves are out of order, and one with thousands of fingerprints at the victim's position.
func TestAHostilePublishersTreesHideNobody(t *testing.T) {
	s := newScene(t)
	var crowd []Fingerprint
	for i := range 5000 {
		crowd = append(crowd, Fingerprint(append(bigEndian(s.kept[0].Position()), byte(i>>8), byte(i))))
	}
	sorted := list(s.after.Runs[0].Slices[0].Fingerprints)
	for _, l := range []list{listOf(crowd), slices.Concat(sorted.part(0, 64), sorted.part(0, 64))} {
		tree := plant(l)
		run := &pb.Excerpt{Statement: &pb.Statement{Number: uint64(s.now.UnixMicro()), Expires: s.now.Add(time.Hour).UnixMilli()}}
		s.check(NewNotary(s.liar).sign(runKind, run.Statement, tree))
		for _, leaf := range []int{3, 0} {
			run.Slices = []*pb.Slice{tree.cut(leaf, min(tree.to, 200*leaf+1))}
			_, err := s.owner.call(putOf(&pb.Parcel{Publisher: []byte(s.liar.cert.Peer), Runs: []*pb.Excerpt{run}}))
			s.check(err)
		}
	}
	s.stands("hostile trees")
	newcomer := s.add()
	s.check(newcomer.index.CatchUp(s.owner.cert.Peer, everywhere, s.owner.call))
	s.owner = newcomer
	s.stands("catching up with one that holds hostile trees")

	s.liar.status = trust.Revoked
	s.publisher.pass(time.Second)
	if held, _ := newcomer.index.Size(); held != len(s.kept) {
		t.Errorf("after the liar's revocation an owner counts %d blocks", held)
	}
}

func marshalled(f *testing.F, m proto.Message) []byte {
	raw, err := proto.Marshal(m)
	if err != nil {
		f.Fatal(err)
	}
	return raw
}

func FuzzRequest(f *testing.F) {
	s := newScene(f)
	for _, forged := range s.forgeries() {
		f.Add(marshalled(f, putOf(forged)))
	}
	inquiry := &pb.CatalogueRequest{Body: &pb.CatalogueRequest_Inquiry{Inquiry: &pb.Inquiry{Ranges: everywhere.Flat()}}}
	reply, _ := s.owner.call(inquiry)
	f.Add(marshalled(f, inquiry))
	f.Add(marshalled(f, &pb.CatalogueRequest{Body: &pb.CatalogueRequest_Fetch{Fetch: &pb.Items{Items: reply.News.Items}}}))
	f.Fuzz(func(t *testing.T, raw []byte) {
		var request pb.CatalogueRequest
		if proto.Unmarshal(raw, &request) == nil {
			s.TB = t
			_, _ = s.owner.call(&request)
			s.stands("a request")
		}
	})
}

// The liar gives one reply to all that a publisher and a neighbour ask of it.
func FuzzReply(f *testing.F) {
	seed := newScene(f)
	inquiry, _ := seed.liar.index.news(&pb.Inquiry{Ranges: everywhere.Flat()})
	for _, forged := range seed.forgeries() {
		f.Add(marshalled(f, &pb.CatalogueReply{
			Receipt: &pb.Receipt{Standings: []*pb.Standing{{Lacks: []uint64{1, 1 << 63}, Full: true}}, Duty: []uint64{0, 1 << 62}, Epoch: 2, Room: 1},
			News:    &pb.News{Items: append(inquiry.Items, &pb.Item{Publisher: forged.Publisher, Lease: 1 << 63}), Next: 7, More: true},
			Parcels: &pb.Parcels{Parcels: []*pb.Parcel{forged}, Served: 1},
		}))
	}
	f.Fuzz(func(t *testing.T, raw []byte) {
		var lie pb.CatalogueReply
		if proto.Unmarshal(raw, &lie) != nil {
			return
		}
		s, calls := newScene(t), 0
		_ = s.owner.index.CatchUp(s.liar.cert.Peer, everywhere, func(*pb.CatalogueRequest) (*pb.CatalogueReply, error) {
			calls++
			if calls > 20 {
				return nil, errors.New("its time is up")
			}
			return proto.CloneOf(&lie), nil
		})
		s.stands("catching up")

		block := s.blocks(1)
		ticket, err := s.publisher.publisher.Provide(block, true)
		s.check(err)
		for range 10 {
			visits, _, _ := s.publisher.publisher.Next()
			for _, v := range visits {
				reply, err := s.named(v.Owner).call(v.Request)
				if v.Owner == s.liar.cert.Peer {
					reply = proto.CloneOf(&lie)
				}
				s.publisher.publisher.Done(v, reply, err)
			}
			s.now = s.now.Add(time.Minute)
		}
		if o := ticket.Outcomes(); len(o) != 1 || o[0].Held < 1 || o[0].Held+o[0].Full > 2 || !s.owner.shows(block[0], s.publisher) {
			t.Fatalf("the honest owner is left out, or the liar counts twice: %+v", o)
		}
	})
}
