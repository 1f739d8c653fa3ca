package adversary

import (
	"math"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipstone-net/skipstone/internal/base/frame"
	"github.com/skipstone-net/skipstone/internal/base/ordered"
	"github.com/skipstone-net/skipstone/internal/protocol/catalogue"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/core"
	"github.com/skipstone-net/skipstone/internal/protocol/records"
	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

// This file is the faulty members as owners of announcements.

// Everywhere is the ranges of a message that mean the whole ring.
var Everywhere = []uint64{0, math.MaxUint64}

// Announce returns a parcel with one whole run of blocks, which a member has signed and keeps no note of.
func Announce(by records.Member, lifetime time.Duration, blocks ...catalogue.Fingerprint) *pb.Parcel {
	// Memory does not fail, and a publisher that is its own only owner sends itself all.
	publisher, _ := catalogue.OpenPublisher(new(ordered.Memory), catalogue.NewNotary(by), lifetime)
	self := &cert.Certificate{Peer: by.Self().Peer, Key: "self", Vector: cert.Vector(slices.Repeat([]byte("0"), cert.VectorSize))}
	publisher.See(catalogue.View{K: 1, Table: core.NewTable(cert.DefaultParams(), self, nil), Quiet: func(peer.ID) bool { return false }})
	_, _ = publisher.Provide(blocks, false)
	visits, _, _ := publisher.Next()
	return visits[0].Request.GetPut().Parcel
}

// Acknowledge returns the reply of an owner that says that it holds all, and has no news.
func Acknowledge(request *pb.CatalogueRequest) *pb.CatalogueReply {
	put := request.GetPut()
	runs := len(put.GetParcel().GetRuns()) + len(put.GetOffered())/len(catalogue.Fingerprint{})
	receipt := &pb.Receipt{Standings: slices.Repeat([]*pb.Standing{{}}, runs), Duty: Everywhere, Lease: math.MaxUint64, Room: math.MaxInt64}
	return &pb.CatalogueReply{Receipt: receipt, News: new(pb.News)}
}

// Serve returns the member's reply to a request about catalogues, which is nil if it stays silent, and
// what it does besides. Unlike the other methods, it is safe for concurrent use.
func (a *Adversary) Serve(now time.Time, request *pb.CatalogueRequest) (reply *pb.CatalogueReply, strikes []Strike) {
	if a.attack == Drop || a.attack == Stall || a.attack == Flap {
		return nil, nil
	}
	a.coalition.overhear(request.GetPut().GetParcel())
	reply = Acknowledge(request)
	switch {
	case a.attack != Replay && a.attack != Splice:
	case request.GetInquiry() != nil:
		reply.News = falseNews(request.GetInquiry(), a.attack == Splice)
	case request.GetFetch() != nil:
		reply.Parcels = a.coalition.hoard.foist(request.GetFetch().Items)
	case request.GetPut() != nil:
		strikes = a.plot(now, request.GetPut().Parcel)
		if a.attack == Splice {
			falsify(reply.Receipt, a.coalition.hoard.nextTurn())
		}
	}
	return reply, strikes
}

func (c *Coalition) serveCatalogues(s network.Stream, answer func(*pb.CatalogueRequest) *pb.CatalogueReply) {
	for {
		var request pb.CatalogueRequest
		if frame.Read(s, catalogue.MaxMessage, &request) != nil {
			return
		}
		c.overhear(request.GetPut().GetParcel())
		if frame.Write(s, answer(&request)) != nil {
			return
		}
	}
}

// An accomplice signs for the coalition at a given time. It verifies nothing.
type accomplice struct {
	records.Member
	coalition *Coalition
	self      *cert.Certificate
	now       time.Time
}

func (a accomplice) Sign(message []byte) ([]byte, error) {
	return a.coalition.signer(a.self).Sign(message), nil
}
func (a accomplice) Now() time.Time                    { return a.now }
func (a accomplice) Self() cert.Contact                { return cert.Contact{Certificate: a.self} }
func (a accomplice) SealContact(c cert.Contact) []byte { return a.coalition.Seal(c) }

// A claim is an accomplice's word that it has a block, within some minute.
type claim struct {
	by     *cert.Certificate
	block  catalogue.Fingerprint
	minute int64
}

// claim returns a parcel that must not be changed.
func (c *Coalition) claim(by *cert.Certificate, block catalogue.Fingerprint, now time.Time) *pb.Parcel {
	key := claim{by, block, now.Unix() / 60}
	parcel, known := c.claims.Get(key)
	if !known {
		parcel = Announce(accomplice{coalition: c, self: by, now: now}, time.Hour, block)
		c.claims.Add(key, parcel)
	}
	return parcel
}

// found makes up the answer to a search for providers.
func (a *Adversary) found(r *core.Request, find *pb.Find) (found *pb.Found, more bool) {
	c, now := a.coalition, r.Expires.Add(-requestLifetime)
	block, known := c.overheard.Get(find.First)
	proof, kept := c.hoard.proofs.Get(find.First)
	found = new(pb.Found)
	switch {
	case known && a.attack == Crowd:
		for _, m := range c.window(r.Target, crowdSize) {
			found.Parcels = append(found.Parcels, c.claim(m, block, now))
		}
		return found, true
	case known && a.attack == Lie: // our own run, in the asker's name
		forged := &pb.Parcel{Publisher: c.Seal(cert.Contact{Certificate: r.Origin}), Runs: c.claim(a.self, block, now).Runs}
		found.Parcels = append(found.Parcels, forged)
	case kept && a.attack == Replay:
		found.Parcels = append(found.Parcels, proof)
		found.Leases = slices.Repeat([]*pb.Excerpt{c.hoard.oldestLease(proof.Publisher)}, len(find.Doubts))
	case kept && a.attack == Splice:
		found.Parcels = append(found.Parcels, altered(proof, c.hoard.nextTurn()))
		found.Leases = slices.Repeat([]*pb.Excerpt{ending(proof.Runs[0], uint64(now.UnixMicro()))}, len(find.Doubts))
	}
	return found, false
}
