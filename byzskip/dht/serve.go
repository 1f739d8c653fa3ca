package dht

import (
	"bytes"
	"context"
	"errors"
	"io"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/protocol"
	"google.golang.org/protobuf/proto"

	"github.com/skipstone-net/skipstone/authority/cert"
	"github.com/skipstone-net/skipstone/byzskip"
	"github.com/skipstone-net/skipstone/internal/base/frame"
	"github.com/skipstone-net/skipstone/internal/protocol/wire"
	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

// This file is the node's work as an owner.

const (
	service                = wire.RecordsService
	protocolID protocol.ID = wire.RecordsProtocol

	streamsPerPeer = 8
	streamTimeout  = 5 * time.Minute
	// A page is one put or offer on a stream.
	pageRecords = 1024
	pageBytes   = 512 << 10
	maxPage     = 2 * pageBytes

	maxProviders = 32 // in one answer
)

func (d *DHT) serveQuery(ctx context.Context, key cert.Key, m byzskip.Message) []byte {
	var request pb.RecordsRequest
	if proto.Unmarshal(m.Data, &request) != nil || !d.enter() {
		return nil
	}
	defer d.work.Done()
	var found []record
	reply := new(pb.RecordsReply)
	switch body := request.Body.(type) {
	case *pb.RecordsRequest_Get:
		var err error
		if found, err = d.store.get(ctx, body.Get, key, maxProviders); err != nil {
			log.Errorw("cannot read records", "err", err)
		}
	case *pb.RecordsRequest_Put:
		reply.Held, found = d.accept(ctx, body.Put)
	}
	for ; ; found = found[:len(found)/2] {
		reply.Records = d.codec.pack(found)
		if raw, err := proto.Marshal(reply); err != nil || len(raw) <= byzskip.MaxPayload {
			return raw
		}
	}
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
			var reply pb.RecordsReply
			switch body := request.Body.(type) {
			case *pb.RecordsRequest_Put:
				reply.Held, _ = d.accept(ctx, body.Put)
			case *pb.RecordsRequest_Offer:
				if len(body.Offer.Summaries) > pageRecords {
					return errors.New("too many summaries")
				}
				for _, summary := range body.Offer.Summaries {
					reply.Held = append(reply.Held, d.store.has(ctx, summary))
				}
			}
			if err := frame.Write(s, &reply); err != nil {
				return err
			}
		}
	})
	if err != nil {
		log.Debugw("a transfer failed", "peer", from.Peer, "err", err)
	}
}

// accept stores the records that verify and that we own. It returns which we
// now hold, and the values that we hold in the place of others.
func (d *DHT) accept(ctx context.Context, packed *pb.Records) (held []bool, better []record) {
	table, _ := d.node.Table()
	verified, places := d.codec.unpack(packed)
	var ours []record
	for i, r := range verified {
		if table.Owns(r.key()) {
			places[len(ours)], ours = places[i], append(ours, r)
		}
	}
	stored, err := d.store.put(ctx, ours)
	if err != nil {
		log.Errorw("cannot store records", "err", err)
		return nil, nil
	}
	held = make([]bool, min(len(packed.GetRecords()), pageRecords))
	for i, r := range stored {
		if held[places[i]] = r.Record != nil; r.Record != nil && !bytes.Equal(r.Value, ours[i].Value) {
			better = append(better, r)
		}
	}
	return held, better
}
