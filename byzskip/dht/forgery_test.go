package dht_test

import (
	"context"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"google.golang.org/protobuf/proto"

	"github.com/skipstone-net/skipstone/byzskip"
	"github.com/skipstone-net/skipstone/internal/authority"
	"github.com/skipstone-net/skipstone/internal/base/frame"
	"github.com/skipstone-net/skipstone/internal/lab/adversary"
	"github.com/skipstone-net/skipstone/internal/lab/light"
	"github.com/skipstone-net/skipstone/internal/lab/testnet"
	"github.com/skipstone-net/skipstone/internal/protocol/catalogue"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/overlay"
	"github.com/skipstone-net/skipstone/internal/protocol/wire"
	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

func fingerprint(i int) catalogue.Fingerprint { return catalogue.FingerprintOf(block(i).Hash()) }

// runOf returns a run of one block that a member has signed, and sent to nobody.
func runOf(m *light.Member, life time.Duration, i int) *pb.Parcel {
	return adversary.Announce(overlay.Identity{Book: m.Node.Book()}, life, fingerprint(i))
}

// showProviders has members give one reply to every query.
func showProviders(reply *pb.RecordsReply, liars ...*light.Member) {
	raw := must(proto.Marshal(reply))
	for _, m := range liars {
		m.Node.HandleQueries(wire.RecordsService, func(context.Context, cert.Key, byzskip.Message) []byte { return raw })
	}
}

// bring has from take a parcel to an owner, which hangs up on a forgery.
func bring(ctx context.Context, from, owner *light.Member, parcel *pb.Parcel) error {
	s := must(from.Node.NewStream(ctx, owner.Host.ID(), wire.CataloguesProtocol))
	put := &pb.CatalogueRequest_Put{Put: &pb.Put{Parcel: parcel, Ranges: adversary.Everywhere}}
	return frame.Call(ctx, s, &pb.CatalogueRequest{Body: put}, new(pb.CatalogueReply), catalogue.MaxMessage)
}

// asHolder replaces a member's replies to publishers and neighbours.
func asHolder(m *light.Member, answer func(peer.ID, *pb.CatalogueRequest) *pb.CatalogueReply) {
	m.Node.SetStreamHandler(wire.CataloguesProtocol, 8, func(from *cert.Certificate, s network.Stream) {
		defer s.Close()
		for {
			request := new(pb.CatalogueRequest)
			if frame.Read(s, catalogue.MaxMessage, request) != nil || frame.Write(s, answer(from.Peer, request)) != nil {
				return
			}
		}
	})
}

// hoard has a member keep the parcels that it is sent, and returns what gives copies of a sender's.
func hoard(m *light.Member) func(from *light.Member) []*pb.Parcel {
	var mu sync.Mutex
	kept := map[peer.ID][]*pb.Parcel{}
	asHolder(m, func(from peer.ID, request *pb.CatalogueRequest) *pb.CatalogueReply {
		mu.Lock()
		defer mu.Unlock()
		if put := request.GetPut(); put != nil {
			kept[from] = append(kept[from], put.Parcel)
		}
		reply := adversary.Acknowledge(request)
		reply.Receipt.Lease = request.GetPut().GetParcel().GetLease().GetStatement().GetNumber()
		return reply
	})
	return func(from *light.Member) []*pb.Parcel {
		mu.Lock()
		defer mu.Unlock()
		return proto.CloneOf(&pb.Found{Parcels: kept[from.Host.ID()]}).Parcels
	}
}

func hasRun(p *pb.Parcel) bool   { return len(p.Runs) > 0 }
func hasLease(p *pb.Parcel) bool { return p.Lease != nil }

// ahead signs as if it were a year later.
type ahead struct{ overlay.Identity }

func (a ahead) Now() time.Time { return a.Identity.Now().AddDate(1, 0, 0) }

func TestForgedAnnouncementsAreNeitherStoredNorBelieved(t *testing.T) {
	testnet.Run(t, small, func(t *testing.T, n *testnet.Net) {
		n.Grow(3, 0, "") // so all three own every key
		forger, victim, reader := n.Members[0], n.Members[1], n.Members[2]
		expired := runOf(victim, time.Second, 1)
		time.Sleep(time.Minute)
		changed := func(p *pb.Parcel, change func(*pb.Excerpt)) *pb.Parcel {
			p = proto.CloneOf(p)
			change(p.Runs[0])
			return p
		}
		as := func(publisher cert.Contact) *pb.Parcel {
			p := runOf(forger, time.Hour, 1)
			p.Publisher = publisher.Bytes()
			return p
		}
		certified := func(by crypto.PrivKey, expires time.Time) cert.Contact {
			c := *forger.Certificate()
			c.Expires = expires
			return cert.Contact{Certificate: must(cert.SignCertificate(by, c))}
		}
		accepted := func(p *pb.Parcel) (stored, believed bool) {
			showProviders(&pb.RecordsReply{Found: &pb.Found{Parcels: []*pb.Parcel{p}}}, forger)
			believed = len(providers(reader, block(1))) > 0
			before, _ := victim.DHT.Held()
			_ = bring(t.Context(), forger, victim, p)
			after, _ := victim.DHT.Held()
			return after > before, believed
		}
		wanted := fingerprint(1)
		for what, p := range map[string]*pb.Parcel{
			"in another's name":        as(victim.Node.Self()),
			"moved from another block": changed(runOf(victim, time.Hour, 2), func(e *pb.Excerpt) { e.Slices[0].Fingerprints = wanted[:] }),
			"with its life extended":   changed(expired, func(e *pb.Excerpt) { e.Statement.Expires += 1e6 }),
			"expired":                  expired,
			"dated ahead, to last":     adversary.Announce(ahead{overlay.Identity{Book: forger.Node.Book()}}, time.Hour, wanted),
			"by a stranger":            as(certified(newName().key, forger.Certificate().Expires)),
			"by a former member":       as(certified(n.Authority.Identity(), time.Now().Add(-48*time.Hour))),
		} {
			if stored, believed := accepted(p); stored || believed {
				t.Errorf("a run %s: stored %v, believed %v", what, stored, believed)
			}
		}
		if stored, believed := accepted(runOf(forger, time.Hour, 1)); !stored || !believed {
			t.Errorf("the control: stored %v, believed %v", stored, believed)
		}
	})
}

// The attacker is an owner, so it has all that the victim has signed.
func TestNobodyCanEndReplaceOrPadAnothersAnnouncements(t *testing.T) {
	testnet.Run(t, small, func(t *testing.T, n *testnet.Net) {
		n.Grow(2, 0, "")
		ctx, attacker, owner := t.Context(), n.Members[0], n.Members[1]
		victim, accomplice := n.Add(authority.Terms{Client: true}), n.Add(authority.Terms{Client: true})
		sent := hoard(attacker)
		showProviders(&pb.RecordsReply{Found: new(pb.Found)}, attacker)
		for range 2 { // the second time makes a lease
			check(victim.DHT.ProvideMany(ctx, hashes(20)))
			time.Sleep(11 * time.Minute)
		}
		check(accomplice.DHT.ProvideMany(ctx, hashes(20)))
		check(accomplice.DHT.WithdrawAll())
		time.Sleep(2 * time.Minute)
		first := func(from *light.Member, with func(*pb.Parcel) bool) *pb.Parcel {
			all := sent(from)
			return all[slices.IndexFunc(all, with)]
		}
		run := func() *pb.Excerpt { return first(victim, hasRun).Runs[0] }
		lease := func() *pb.Excerpt { return first(victim, hasLease).Lease }
		empty := first(accomplice, hasLease).Lease
		foreign := runOf(accomplice, time.Hour, -1).Runs[0]
		changed := func(e *pb.Excerpt, change func(*pb.Excerpt)) *pb.Excerpt {
			change(e)
			return e
		}
		emptied := func(e *pb.Excerpt) {
			e.Statement.Number, e.Statement.Count, e.Statement.Root, e.Slices = empty.Statement.Number, 0, empty.Statement.Root, nil
		}
		refilled := func(e *pb.Excerpt) {
			e.Statement.Count, e.Statement.Root, e.Slices = 1, foreign.Statement.Root, foreign.Slices
		}
		again := func(e *pb.Excerpt) { e.Statement.Number++ }

		_, before := owner.DHT.Held()
		for what, p := range map[string]*pb.Parcel{
			"another's empty lease":         {Lease: empty},
			"its lease, emptied":            {Lease: changed(lease(), emptied)},
			"its lease without the list":    {Lease: changed(lease(), func(e *pb.Excerpt) { e.Slices = nil })},
			"a later run of its as a lease": {Lease: runOf(victim, time.Hour, -1).Runs[0]},
			"its lease as a run":            {Runs: []*pb.Excerpt{lease()}},
			"another's run":                 {Runs: []*pb.Excerpt{foreign}},
			"its run with other blocks":     {Runs: []*pb.Excerpt{changed(run(), refilled)}},
			"its run with other leaves":     {Runs: []*pb.Excerpt{changed(run(), func(e *pb.Excerpt) { e.Slices = foreign.Slices })}},
			"its run under another number":  {Runs: []*pb.Excerpt{changed(run(), again)}},
			"its run as one of roots":       {Runs: []*pb.Excerpt{changed(run(), func(e *pb.Excerpt) { e.Statement.First = true })}},
			"its run, many times":           {Runs: slices.Repeat([]*pb.Excerpt{run()}, 100)},
		} {
			p.Publisher = victim.Node.Self().Bytes()
			_ = bring(ctx, attacker, owner, p)
			_, after := owner.DHT.Held()
			ended, padded := !proves(owner, 0), proves(owner, -1)
			if after != before || ended || padded {
				t.Fatalf("%s: ended %v, padded %v, and %d bytes have become %d", what, ended, padded, before, after)
			}
		}

		check(bring(ctx, attacker, owner, runOf(victim, time.Hour, -1))) // the control
		wantProvider(t, owner, block(-1), victim)
	})
}

func TestEndlessNewsIsReadSlowly(t *testing.T) {
	testnet.Run(t, small, func(t *testing.T, n *testnet.Net) {
		n.Grow(2, 0, "")
		var asked atomic.Int64
		asHolder(n.Members[0], func(_ peer.ID, request *pb.CatalogueRequest) *pb.CatalogueReply {
			// It does end, or time would stand still for a reader that never waits.
			return &pb.CatalogueReply{News: &pb.News{Next: request.GetInquiry().GetAfter() + 1, More: asked.Add(1) < 10_000}}
		})
		time.Sleep(time.Minute) // they have met by then
		s := must(n.Members[0].Node.NewStream(t.Context(), n.Members[1].Host.ID(), wire.CataloguesProtocol))
		nudge := &pb.CatalogueRequest{Body: &pb.CatalogueRequest_Nudge{Nudge: true}}
		check(frame.Call(t.Context(), s, nudge, new(pb.CatalogueReply), catalogue.MaxMessage))
		before := asked.Load()
		time.Sleep(time.Minute)
		if got := asked.Load() - before; got < 10 || got > 200 {
			t.Errorf("it has been asked %d times in a minute", got)
		}
	})
}
