package sim

import (
	"context"
	"testing"

	"google.golang.org/protobuf/proto"

	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/records"
	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

// A relay chooses when its query expires, and with it the owner's time to read.
func TestAnOwnerThatIsHurriedSignsNoDenial(t *testing.T) {
	n := Scenario{Config: Config{Params: cert.DefaultParams()}, Nodes: 2, Settled: true}.Build()
	owner, table := newBatch(n, properConduct()).keeper(n.Members[0]), n.Table(n.Members[0])
	signed, _ := owner.codec.Sign(versions(records.KeyOf(nil))[0], records.MaxLifetime)
	owner.store.Accept(t.Context(), table, owner.codec.Pack([]records.Record{signed}))
	query, _ := proto.Marshal(&pb.RecordsRequest{Body: &pb.RecordsRequest_Get{Get: pb.RecordKind_VALUE}, Nonce: []byte{1}})
	expired, cancel := context.WithCancel(t.Context())
	cancel()
	for _, ctx := range []context.Context{t.Context(), expired} {
		var reply pb.RecordsReply
		_ = proto.Unmarshal(owner.store.Answer(ctx, table, signed.At(0), query), &reply)
		if len(reply.Asked) > 0 && len(reply.Records.GetRecords()) == 0 {
			t.Errorf("with %v, it denies what it holds", ctx.Err())
		}
	}
}
