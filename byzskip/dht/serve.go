package dht

import (
	"context"
	"errors"
	"io"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"google.golang.org/protobuf/proto"

	"github.com/skipstone-net/skipstone/authority/cert"
	"github.com/skipstone-net/skipstone/byzskip"
	"github.com/skipstone-net/skipstone/internal/base/frame"
	"github.com/skipstone-net/skipstone/internal/protocol/catalogue"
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
	pageBytes = maxPage / 2
	maxPage   = catalogue.MaxMessage
	// blindDelay is how long the reply to one that has left takes at least, so that its
	// time does not show whether a record had to be written.
	blindDelay = 50 * time.Millisecond
)

var errEnded = errors.New("its certificate has ended, and it asks what we hold")

func (d *DHT) serveQuery(ctx context.Context, key cert.Key, m byzskip.Message) (answer []byte) {
	d.whileOpen(func() {
		var asksForProviders bool
		answer, asksForProviders = d.index.Answer(key, m.Data)
		if !asksForProviders {
			table, _ := d.node.Table()
			answer = d.store.Answer(ctx, table, key, m.Data)
		}
	})
	return answer
}

// serveEach reads one request after another from a stream into request, and writes answer's reply to each.
func (d *DHT) serveEach(s network.Stream, request proto.Message, answer func(context.Context) (proto.Message, error)) {
	serve := func(ctx context.Context) error {
		for {
			err := frame.Read(s, maxPage, request)
			if errors.Is(err, io.EOF) {
				return nil
			}
			if err != nil {
				return err
			}
			reply, err := answer(ctx)
			if err != nil {
				return err
			}
			if err := frame.Write(s, reply); err != nil {
				return err
			}
		}
	}
	served := d.whileOpen(func() {
		if err := frame.Serve(d.work, s, streamTimeout, serve); err != nil {
			log.Debugw("a transfer failed", "peer", s.Conn().RemotePeer(), "err", err)
		}
	})
	if !served {
		_ = s.Reset()
	}
}

func (d *DHT) serveStream(from *cert.Certificate, s network.Stream) {
	request := new(pb.RecordsRequest)
	d.serveEach(s, request, func(ctx context.Context) (proto.Message, error) {
		if !d.node.Book().Live(from) {
			return d.serveBlindly(ctx, request)
		}
		return d.servePage(ctx, request)
	})
}

func (d *DHT) serveCatalogues(from *cert.Certificate, s network.Stream) {
	request := new(pb.CatalogueRequest)
	d.serveEach(s, request, func(context.Context) (proto.Message, error) {
		if d.node.Book().Live(from) {
			return d.serveCatalogue(from.Peer, request)
		}
		if request.GetPut() == nil {
			return nil, errEnded
		}
		due := time.After(blindDelay)
		_, _ = d.serveCatalogue(from.Peer, request) // it is told nothing
		<-due
		return new(pb.CatalogueReply), nil
	})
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
		return nil, errEnded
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
