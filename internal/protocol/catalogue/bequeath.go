package catalogue

import (
	"errors"
	"slices"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

// This file hands an index over, for a member that leaves.

// Bequeath puts all that the index has of others within some ranges to an heir. That gives no receipt to one who has left.
func (x *Index) Bequeath(ranges Ranges, call Call) error {
	inquiry := &pb.Inquiry{Ranges: ranges.coarse().Flat()}
	for {
		news, err := x.news(inquiry)
		if err == nil {
			err = x.putAll(news.Items, inquiry.Ranges, call)
		}
		if err != nil || !news.More {
			return err
		}
		inquiry.After = news.Next
	}
}

// putAll puts others' runs among our own news, each with its lease.
func (x *Index) putAll(items []*pb.Item, ranges []uint64, call Call) error {
	items = slices.DeleteFunc(items, func(item *pb.Item) bool {
		return item.Run == nil || peer.ID(item.Publisher) == x.notary.member.Self().Peer
	})
	for _, item := range items {
		item.Lease = 0
	}
	for len(items) > 0 {
		reply, _ := x.fetch(items) // our own ranges are well-formed
		for _, parcel := range reply.Parcels {
			put := &pb.Put{Parcel: parcel, Ranges: ranges}
			if _, err := call(&pb.CatalogueRequest{Body: &pb.CatalogueRequest_Put{Put: put}}); err != nil {
				return err
			}
		}
		items = items[reply.Served:]
	}
	return nil
}

// Count returns for how many announced blocks in some ranges the member answers. It reads each.
func (x *Index) Count(ranges Ranges) (blocks int, err error) {
	for _, r := range ranges {
		err = errors.Join(err, x.db.eachEntry(r, func(shelfmark) bool {
			blocks++
			return true
		}))
	}
	return blocks, err
}
