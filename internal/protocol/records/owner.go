package records

import (
	"context"
	"crypto/sha256"
	"encoding/binary"
	"slices"

	"google.golang.org/protobuf/proto"

	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/core"
	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

// This file is a member's work as an owner.

// Answer returns the reply to a query that has come to a member with the given table.
func (s *Store) Answer(ctx context.Context, table *core.Table, target cert.Key, query []byte) []byte {
	var request pb.RecordsRequest
	if proto.Unmarshal(query, &request) != nil || Place(request.Place) >= Places {
		return nil
	}
	var found []Record
	reply := new(pb.RecordsReply)
	switch body := request.Body.(type) {
	case *pb.RecordsRequest_Get:
		var err error
		switch key := Place(request.Place).origin(target); body.Get {
		case pb.RecordKind_VALUE:
			found, err = s.Value(ctx, key)
		case pb.RecordKind_PEER:
			found, err = s.addresses(ctx, key)
		}
		reply.Place = request.Place
		if err != nil {
			s.complaints.Do(func() { log.Errorw("cannot read records", "err", err) })
			return nil // a relay can cut our time short, and must not get a signed denial for it
		}
	case *pb.RecordsRequest_Put:
		reply, found = s.accept(ctx, table, body.Put)
	}
	if len(request.Nonce) > 0 {
		reply.Asked = Asked(target, query)
	}
	for {
		reply.Records = s.codec.Pack(found)
		if raw, err := proto.Marshal(reply); err != nil || len(raw) <= core.MaxPayload {
			return raw
		}
		found = found[:len(found)/2]
	}
}

// Asked returns the digest by which a reply shows which query it answers.
func Asked(target cert.Key, query []byte) []byte {
	sum := sha256.Sum256(slices.Concat(binary.AppendUvarint(nil, uint64(len(target))), []byte(target), query))
	return sum[:]
}

// Accept stores the records that verify and that we own at some place.
func (s *Store) Accept(ctx context.Context, table *core.Table, packed *pb.Records) *pb.RecordsReply {
	reply, _ := s.accept(ctx, table, packed)
	return reply
}

// accept also returns the values that we hold and that supersede those put.
func (s *Store) accept(ctx context.Context, table *core.Table, packed *pb.Records) (reply *pb.RecordsReply, proofs []Record) {
	verified, indices := s.codec.unpack(packed, OwnerSlack)
	ours := verified[:0]
	var p Place // where the last was ours, as a sweep's next will be
	now := s.codec.member.Now()
	for i, r := range verified {
		if forgotten(r.Record, now) {
			continue
		}
		for range Places {
			if table.Owns(r.At(p)) {
				indices[len(ours)] = indices[i]
				ours = append(ours, r)
				break
			}
			p = (p + 1) % Places
		}
	}
	stored, err := s.put(ctx, ours)
	if err != nil {
		s.complaints.Do(func() { log.Errorw("cannot store records", "err", err) })
		return new(pb.RecordsReply), nil
	}
	reply = &pb.RecordsReply{Held: make([]bool, min(len(packed.GetRecords()), PageRecords))}
	for i, r := range stored {
		reply.Held[indices[i]] = r.Record != nil
		if r.Record == nil {
			reply.Full = true
		} else if s.codec.newer(r.Record, ours[i].Record) > 0 {
			proofs = append(proofs, r)
		}
	}
	return reply, proofs
}
