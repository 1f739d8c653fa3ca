package relays

import (
	"context"
	"iter"
	"time"

	"google.golang.org/protobuf/types/known/emptypb"

	"github.com/skipstone-net/skipstone/internal/authority/internal/pb"
	"github.com/skipstone-net/skipstone/internal/authority/serve"
	"github.com/skipstone-net/skipstone/internal/authority/storage"
	"github.com/skipstone-net/skipstone/internal/base/frame"
	"github.com/skipstone-net/skipstone/internal/base/metrics"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/ncert"
	"github.com/skipstone-net/skipstone/internal/protocol/wire"
	wirepb "github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

func relayAt(tx *storage.Tx, key string) (*wirepb.Neighbour, *pb.RelayState) {
	entry := new(pb.RelayState)
	tx.Get(storage.RelaysBucket, key, entry)
	return &wirepb.Neighbour{Key: []byte(key), Peer: entry.Peer, Addrs: entry.Addrs}, entry
}

// neighbours returns up to side relays on each side of key, nearest first.
func neighbours(tx *storage.Tx, key cert.Key, side int) (before, after []*wirepb.Neighbour) {
	take := func(keys iter.Seq[string]) (list []*wirepb.Neighbour) {
		for other := range keys {
			if len(list) == side {
				break
			}
			if other != string(key) {
				n, _ := relayAt(tx, other)
				list = append(list, n)
			}
		}
		return list
	}
	return take(tx.Before(storage.RelaysBucket, string(key))), take(tx.Around(storage.RelaysBucket, string(key)))
}

// issue signs the nCert of the relay at key, if there is one. It is the i-th of n
// whose deliveries are to be spread over the interval.
func (r *Service) issue(tx *storage.Tx, key cert.Key, i, n int) (*wirepb.Signed, ncert.Neighbour, error) {
	self, entry := relayAt(tx, string(key))
	var holder pb.MemberState
	if len(entry.Peer) == 0 || !tx.Get(storage.MembersBucket, string(entry.Peer), &holder) {
		return nil, ncert.Neighbour{}, nil
	}
	var state pb.RingState
	tx.Get(storage.MetaBucket, storage.RingKey, &state)
	settings := storage.StoredSettings(tx)
	now := time.Now().UnixMilli()
	body := &wirepb.NCert{
		Certificate: holder.Certificate, Addrs: entry.Addrs, Serial: state.Serial, Issued: now, ClockOffset: entry.ClockOffset,
		FirstDelivery: now + settings.DeliveryInterval*int64(i+1)/int64(n), Interval: settings.DeliveryInterval,
	}
	if entry.Observed != nil {
		body.Observed = &wirepb.Subnet{Address: entry.Observed}
	}
	body.Predecessors, body.Successors = neighbours(tx, key, int(settings.Neighbourhood))
	signed, err := ncert.Sign(tx.Key, tx.Charter.Network, body)
	tx.After(metrics.NCertsIssued.Inc)
	return signed, ncert.Neighbours([]*wirepb.Neighbour{self})[0], err
}

// push reports whether the relay has taken its nCert.
func (r *Service) push(ctx context.Context, to ncert.Neighbour, signed *wirepb.Signed) bool {
	ctx, cancel := context.WithTimeout(ctx, serve.ProbeTimeout)
	defer cancel()
	s, err := frame.Open(ctx, r.server.Host, to.AddrInfo, wire.NCertProtocol)
	return err == nil && frame.Call(ctx, s, signed, &emptypb.Empty{}, serve.MaxRequest) == nil
}
