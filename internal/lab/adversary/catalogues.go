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

// Serve returns the member's reply to a request about catalogues, or nil if it stays silent.
func (a *Adversary) Serve(request *pb.CatalogueRequest) *pb.CatalogueReply {
	if a.attack == Drop || a.attack == Stall || a.attack == Flap {
		return nil
	}
	a.coalition.overhear(request.GetPut().GetParcel())
	return Acknowledge(request)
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

// found makes up the answer to a search for providers.
func (a *Adversary) found(r *core.Request, find *pb.Find) (found *pb.Found, more bool) {
	c, now := a.coalition, r.Expires.Add(-requestLifetime)
	block, known := c.overheard.Get(find.First)
	found = new(pb.Found)
	switch {
	case known && a.attack == Crowd:
		for _, m := range c.window(r.Target, crowdSize) {
			found.Parcels = append(found.Parcels, Announce(accomplice{coalition: c, self: m, now: now}, time.Hour, block))
		}
		return found, true
	case known && a.attack == Lie: // our own run, in the asker's name
		forged := Announce(accomplice{coalition: c, self: a.self, now: now}, time.Hour, block)
		forged.Publisher = c.Seal(cert.Contact{Certificate: r.Origin})
		found.Parcels = append(found.Parcels, forged)
	}
	return found, false
}
