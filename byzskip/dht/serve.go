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

func (d *DHT) serveQuery(ctx context.Context, key cert.Key, m byzskip.Message) (answer []byte) {
	d.whileOpen(func() {
		table, _ := d.node.Table()
		answer = d.store.Answer(ctx, table, key, m.Data)
	})
	return answer
}

func (d *DHT) serveStream(from *cert.Certificate, s network.Stream) {
	served := d.whileOpen(func() {
		err := frame.Serve(d.work, s, streamTimeout, func(ctx context.Context) error { return d.servePages(ctx, s) })
		if err != nil {
			log.Debugw("a transfer failed", "peer", from.Peer, "err", err)
		}
	})
	if !served {
		_ = s.Reset()
	}
}

func (d *DHT) servePages(ctx context.Context, s network.Stream) error {
	for {
		var request pb.RecordsRequest
		err := frame.Read(s, maxPage, &request)
		if errors.Is(err, io.EOF) {
			return nil
		}
		if err != nil {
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
}

func (d *DHT) accept(ctx context.Context, packed *pb.Records) *pb.RecordsReply {
	table, _ := d.node.Table()
	return d.store.Accept(ctx, table, packed)
}
