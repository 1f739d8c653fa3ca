package sim

import (
	"github.com/ipfs/boxo/ipns"
	"google.golang.org/protobuf/proto"

	"github.com/skipstone-net/skipstone/internal/base/ordered"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/core"
	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

// RunWithNaiveOwners is a control. Its owners keep one value under a key for all
// publishers, and let the validator choose it by its encoding.
func (r Records) RunWithNaiveOwners() RecordStats {
	type shelf struct {
		*keeper
		key cert.Key
	}
	values := map[shelf]*pb.Records{}
	naive := properConduct()
	naive.answer = func(k *keeper, d core.Delivery) []byte {
		var request pb.RecordsRequest
		_ = proto.Unmarshal(d.Payload, &request)
		at, put := shelf{k, d.Target}, request.GetPut()
		if held := values[at]; held != nil && held.Records[0].Expires <= k.Now().UnixMilli() {
			delete(values, at)
		}
		var reply pb.RecordsReply
		switch {
		case request.GetGet() == pb.RecordKind_VALUE:
			reply.Records = values[at]
		case len(put.GetRecords()) == 1 && put.Records[0].Kind == pb.RecordKind_VALUE:
			reply.Held = []bool{true}
			if values[at] == nil || outranks(put.Records[0], values[at].Records[0]) {
				values[at] = put
			}
		default:
			return k.answer(d)
		}
		raw, _ := proto.Marshal(&reply)
		return raw
	}
	return r.runWith(naive)
}

// RunWithForgetfulOwners is a control. An owner that is sent an older lease than its own starts afresh with that.
func (r Records) RunWithForgetfulOwners() RecordStats {
	forgetful := properConduct()
	forgetful.serve = func(k *keeper, from *Member, request *pb.CatalogueRequest) (*pb.CatalogueReply, error) {
		reply, err := k.serve(from, request)
		lease := request.GetPut().GetParcel().GetLease()
		if lease == nil || reply.GetReceipt().GetLease() <= lease.Statement.Number {
			return reply, err
		}
		k.db = new(ordered.Memory)
		k.openIndex()
		return k.serve(from, request)
	}
	return r.runWith(forgetful)
}

// RunWithCredulousMembers is a control, in which any signature on a run, a lease or a record will do.
func (r Records) RunWithCredulousMembers() RecordStats {
	credulous := properConduct()
	credulous.verify = func(*cert.Certificate, []byte, []byte) bool { return true }
	return r.runWith(credulous)
}

func outranks(a, b *pb.Record) bool {
	best, _ := ipns.Validator{}.Select("", [][]byte{b.Value, a.Value})
	return best == 1
}
