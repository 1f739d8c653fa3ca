package dht

import (
	"context"
	"errors"
	"io"
	"slices"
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
	// blindDelay is how long the reply to one that has left takes at least, so that its
	// time does not show whether a record had to be written.
	blindDelay = 50 * time.Millisecond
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
		err := frame.Serve(d.work, s, streamTimeout, func(ctx context.Context) error { return d.servePages(ctx, from, s) })
		if err != nil {
			log.Debugw("a transfer failed", "peer", from.Peer, "err", err)
		}
	})
	if !served {
		_ = s.Reset()
	}
}

func (d *DHT) servePages(ctx context.Context, from *cert.Certificate, s network.Stream) error {
	for {
		var request pb.RecordsRequest
		err := frame.Read(s, maxPage, &request)
		if errors.Is(err, io.EOF) {
			return nil
		}
		if err != nil {
			return err
		}
		serve := d.servePage
		if !d.node.Book().Live(from) {
			serve = d.serveBlindly
		}
		reply, err := serve(ctx, &request)
		if err != nil {
			return err
		}
		if err := frame.Write(s, reply); err != nil {
			return err
		}
	}
}

func (d *DHT) servePage(ctx context.Context, request *pb.RecordsRequest) (*pb.RecordsReply, error) {
	if put := request.GetPut(); put != nil {
		return d.accept(ctx, put), nil
	}
	summaries := request.GetOffer().GetSummaries()
	if len(summaries) > records.PageRecords {
		return nil, errors.New("too many summaries")
	}
	reply := new(pb.RecordsReply)
	for _, summary := range summaries {
		reply.Held = append(reply.Held, d.store.Has(ctx, summary))
	}
	return reply, nil
}

// serveBlindly takes the records that one who has left hands over. The reply says only that they have arrived.
func (d *DHT) serveBlindly(ctx context.Context, request *pb.RecordsRequest) (*pb.RecordsReply, error) {
	put := request.GetPut()
	if put == nil {
		return nil, errors.New("its certificate has ended, and it asks what we hold")
	}
	due := time.After(blindDelay)
	d.accept(ctx, put)
	<-due
	return &pb.RecordsReply{Held: slices.Repeat([]bool{true}, min(len(put.Records), records.PageRecords))}, nil
}

func (d *DHT) accept(ctx context.Context, packed *pb.Records) *pb.RecordsReply {
	table, _ := d.node.Table()
	return d.store.Accept(ctx, table, packed)
}
