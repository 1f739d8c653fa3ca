package dht

import (
	"cmp"
	"context"
	"fmt"
	"slices"

	"google.golang.org/protobuf/proto"

	"github.com/skipstone-net/skipstone/authority/cert"
	"github.com/skipstone-net/skipstone/byzskip"
	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

// This file is the gets and puts that ride on a lookup.

// ask puts a request to the owners of a key. It calls each for every reply, with
// the verified records in it that are of the given kind and under that key.
func (d *DHT) ask(ctx context.Context, kind pb.RecordKind, key cert.Key, request *pb.RecordsRequest,
	each func(from *cert.Certificate, reply *pb.RecordsReply, records []record),
) (byzskip.Result, error) {
	raw, err := proto.Marshal(request)
	if err != nil {
		return byzskip.Result{}, err
	}
	return d.via.Query(ctx, key, service, raw, func(m byzskip.Message) {
		var reply pb.RecordsReply
		if proto.Unmarshal(m.Data, &reply) != nil || len(reply.Records.GetRecords()) > maxProviders {
			return
		}
		records, _ := d.codec.unpack(reply.Records)
		each(cmp.Or(m.From, new(cert.Certificate)), &reply, slices.DeleteFunc(records, func(r record) bool { return r.Kind != kind || r.key() != key }))
	})
}

// get asks for the records under a key. It asks once more if it has only a minority's
// word that there are none: those may be new owners or liars, and the rest just busy.
func (d *DHT) get(ctx context.Context, kind pb.RecordKind, key cert.Key, each func(from *cert.Certificate, records []record)) (byzskip.Result, error) {
	request := &pb.RecordsRequest{Body: &pb.RecordsRequest_Get{Get: kind}}
	found := false
	take := func(from *cert.Certificate, _ *pb.RecordsReply, records []record) {
		found = found || len(records) > 0
		each(from, records)
	}
	result, err := d.ask(ctx, kind, key, request, take)
	if silent := len(result.Owners) - len(result.Answers); !found && silent > 0 && silent >= len(result.Answers) {
		return d.ask(ctx, kind, key, request, take)
	}
	return result, err
}

// publish signs a draft and puts it.
func (d *DHT) publish(ctx context.Context, draft *pb.Record) error {
	if d.indirect() {
		return errIndirect
	}
	if err := d.node.Wait(ctx); err != nil { // so as to sign by the right clock
		return err
	}
	records, err := d.codec.sign([]*pb.Record{draft}, d.lifetime)
	if err != nil {
		return err
	}
	return d.put(ctx, records[0])
}

func (d *DHT) put(ctx context.Context, r record) error {
	request := &pb.RecordsRequest{Body: &pb.RecordsRequest_Put{Put: d.codec.pack([]record{r})}}
	holds, superseded := map[cert.Key]bool{}, false
	result, err := d.ask(ctx, r.Kind, r.key(), request, func(from *cert.Certificate, reply *pb.RecordsReply, others []record) {
		holds[from.Key] = len(reply.Held) == 1 && reply.Held[0]
		// It takes a valid value that wins to refuse ours, and not an owner's word.
		superseded = superseded || slices.ContainsFunc(others, func(other record) bool {
			return !slices.Equal(other.Value, r.Value) && !d.codec.better(r.Record, other.Record)
		})
	})
	switch {
	case err != nil:
		return fmt.Errorf("%w: %w", ErrNotStored, err)
	case superseded:
		return fmt.Errorf("%w: get it, and put one that supersedes it", ErrSuperseded)
	case !slices.ContainsFunc(result.Owners, func(owner *cert.Certificate) bool { return holds[owner.Key] && d.counts(owner, result.Owners) }):
		return fmt.Errorf("%w: its %d owners are silent, have no room or disagree with this machine's clock; try again", ErrNotStored, len(result.Owners))
	}
	return nil
}

// counts reports whether an owner's receipt shows that a record is in the
// network. Our own does not, unless there is nobody else: we may be cut off.
func (d *DHT) counts(owner *cert.Certificate, owners []*cert.Certificate) bool {
	return owner.Peer != d.node.Host().ID() || len(owners) == 1 && d.Ready()
}
