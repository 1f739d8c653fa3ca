package names

import (
	"context"
	"errors"

	"github.com/ipfs/boxo/ipns"
	"github.com/ipfs/boxo/routing/offline"
	"github.com/ipfs/go-datastore"
	"github.com/ipfs/go-datastore/query"
	p2precord "github.com/libp2p/go-libp2p-record"
	recordpb "github.com/libp2p/go-libp2p-record/pb"
	"github.com/libp2p/go-libp2p/core/routing"
	"google.golang.org/protobuf/proto"
)

// Home is a node's copy of the values that it has put. It is where Kubo looks when it
// is offline, and for a gateway with NoFetch.
type Home struct {
	routing.ValueStore
	ds        datastore.Datastore
	validator p2precord.Validator
}

// NewHome returns the copy that ds holds, in the layout of boxo's offline router.
func NewHome(ds datastore.Datastore, v p2precord.Validator) *Home {
	return &Home{offline.NewOfflineRouter(ds, v), ds, v}
}

// sweep removes the records that have expired, which the offline router only hides.
func (h *Home) sweep(ctx context.Context) {
	h.remove(ctx, func(key string, value []byte) bool {
		return errors.Is(h.validator.Validate(key, value), ipns.ErrExpiredRecord)
	})
}

// Follow replaces a name's record by one that supersedes it, or removes it if that one has expired.
func (h *Home) Follow(ctx context.Context, name ipns.Name, newer []byte) {
	if h.validator.Validate(string(name.RoutingKey()), newer) == nil {
		_ = h.PutValue(ctx, string(name.RoutingKey()), newer) // which refuses an older one
		return
	}
	h.remove(ctx, func(key string, value []byte) bool {
		if key != string(name.RoutingKey()) {
			return false
		}
		best, err := h.validator.Select(key, [][]byte{value, newer})
		return err == nil && best == 1
	})
}

func (h *Home) remove(ctx context.Context, unwanted func(key string, value []byte) bool) {
	for entry, err := range datastore.QueryIter(ctx, h.ds, query.Query{Prefix: ipns.NamespacePrefix}) {
		var r recordpb.Record
		if err == nil && proto.Unmarshal(entry.Value, &r) == nil && unwanted(string(r.Key), r.Value) {
			err = h.ds.Delete(ctx, datastore.RawKey(entry.Key))
		}
		if err != nil {
			log.Debugw("cannot remove old names", "err", err)
			return
		}
	}
}
