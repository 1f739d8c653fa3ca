package dht

import (
	"context"
	"errors"
	"io"
	"time"

	"github.com/libp2p/go-libp2p/core/network"

	"github.com/skipstone-net/skipstone/authority/cert"
	"github.com/skipstone-net/skipstone/byzskip"
	"github.com/skipstone-net/skipstone/internal/base/frame"
	"github.com/skipstone-net/skipstone/internal/protocol/records"
	"github.com/skipstone-net/skipstone/internal/protocol/wire"
	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

// This file is the node's work as an owner.

const (
	service = wire.RecordsService

	streamsPerPeer = 8
	streamTimeout  = 5 * time.Minute
	// A page is one put or offer on a stream.
	pageBytes = 512 << 10
	maxPage   = 2 * pageBytes
)

func (d *DHT) serveQuery(ctx context.Context, key cert.Key, m byzskip.Message) []byte {
	if !d.enter() {
		return nil
	}
	defer d.work.Done()
	table, _ := d.node.Table()
	return d.store.Answer(ctx, table, key, m.Data)
}

func (d *DHT) serveStream(from *cert.Certificate, s network.Stream) {
	if !d.enter() {
		_ = s.Reset()
		return
	}
	defer d.work.Done()
	err := frame.Serve(d.ctx, s, streamTimeout, func(ctx context.Context) error {
		for {
			var request pb.RecordsRequest
			if err := frame.Read(s, maxPage, &request); errors.Is(err, io.EOF) {
				return nil
			} else if err != nil {
				return err
			}
			reply := new(pb.RecordsReply)
			switch body := request.Body.(type) {
			case *pb.RecordsRequest_Put:
				reply = d.accept(ctx, body.Put)
			case *pb.RecordsRequest_Offer:
				if len(body.Offer.Summaries) > records.PageRecords {
					return errors.New("too many summaries")
				}
				for _, summary := range body.Offer.Summaries {
					reply.Held = append(reply.Held, d.store.Has(ctx, summary))
				}
			}
			if err := frame.Write(s, reply); err != nil {
				return err
			}
		}
	})
	if err != nil {
		log.Debugw("a transfer failed", "peer", from.Peer, "err", err)
	}
}

func (d *DHT) accept(ctx context.Context, packed *pb.Records) *pb.RecordsReply {
	table, _ := d.node.Table()
	return d.store.Accept(ctx, table, packed)
}
