package dht

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"
	"github.com/multiformats/go-multistream"
	"google.golang.org/protobuf/proto"

	"github.com/skipstone-net/skipstone/byzskip"
	"github.com/skipstone-net/skipstone/internal/base/frame"
	"github.com/skipstone-net/skipstone/internal/protocol/catalogue"
	"github.com/skipstone-net/skipstone/internal/protocol/wire"
	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

// A line is a stream to a member that is opened by the first call. It is not safe for concurrent use.
type line struct {
	node     *byzskip.Node
	to       peer.ID
	protocol protocol.ID
	stream   network.Stream
}

func (l *line) call(ctx context.Context, timeout time.Duration, request, reply proto.Message) (err error) {
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	if l.stream == nil {
		l.stream, err = l.node.NewStream(ctx, l.to, l.protocol)
	}
	if err != nil {
		return err
	}
	return frame.Exchange(ctx, l.stream, request, reply, maxPage)
}

func (l *line) close() {
	if l.stream != nil {
		_ = l.stream.Close()
	}
}

// callCatalogues returns the calls of one stream to a member, each with a time limit, and what ends it.
func (d *DHT) callCatalogues(ctx context.Context, to peer.ID, timeout time.Duration) (call catalogue.Call, hangUp func()) {
	l := &line{node: d.node, to: to, protocol: wire.CataloguesProtocol}
	return func(request *pb.CatalogueRequest) (*pb.CatalogueReply, error) {
		if to == d.node.Host().ID() {
			return d.serveCatalogue(to, proto.CloneOf(request))
		}
		reply := new(pb.CatalogueReply)
		err := l.call(ctx, timeout, request, reply)
		if errors.Is(err, multistream.ErrNotSupported[protocol.ID]{}) || err != nil && d.lacksCatalogues(to) {
			err = fmt.Errorf("%w: %w", catalogue.ErrTooOld, err)
		}
		return reply, err
	}, l.close
}

// lacksCatalogues goes by the protocols that a peer has named. It resets an eager stream before its refusal can be read.
func (d *DHT) lacksCatalogues(id peer.ID) bool {
	named, _ := d.node.Host().Peerstore().SupportsProtocols(id, wire.RecordsProtocol, wire.CataloguesProtocol)
	return len(named) == 1 && named[0] == wire.RecordsProtocol
}
