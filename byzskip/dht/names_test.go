package dht_test

import (
	"context"
	"slices"
	"testing"
	"time"

	"github.com/ipfs/boxo/ipns"
	ipnspb "github.com/ipfs/boxo/ipns/pb"
	"github.com/ipfs/boxo/path"
	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"
	"google.golang.org/protobuf/proto"

	"github.com/skipstone-net/skipstone/byzskip"
	"github.com/skipstone-net/skipstone/byzskip/dht"
	"github.com/skipstone-net/skipstone/internal/authority"
	"github.com/skipstone-net/skipstone/internal/lab/adversary"
	"github.com/skipstone-net/skipstone/internal/lab/light"
	"github.com/skipstone-net/skipstone/internal/lab/testnet"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/records"
	"github.com/skipstone-net/skipstone/internal/protocol/wire"
	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

func (n name) draft(value []byte) *pb.Record {
	return &pb.Record{Kind: pb.RecordKind_VALUE, Key: []byte(keyOf(n.String())), Name: []byte(n.String()), Value: value}
}

// putRaw puts a value at all places as m, and fails unless owners at each take it.
func putRaw(t *testing.T, m *light.Member, n name, value []byte, life time.Duration) {
	t.Helper()
	put := must(proto.Marshal(&pb.RecordsRequest{Body: &pb.RecordsRequest_Put{Put: signedBy(m, m.Node.Self(), life, n.draft(value))}}))
	for p := range records.Places {
		var reply pb.RecordsReply
		check(proto.Unmarshal(must(m.Node.Query(t.Context(), p.Of(keyOf(n.String())), wire.RecordsService, put, nil)).Answers[0].Data, &reply))
		if !slices.Equal(reply.Held, []bool{true}) {
			t.Fatal("the attacker's put was not even taken")
		}
	}
}

// wantTarget fails unless a name resolves to the i-th block, in whatever encoding.
func wantTarget(t *testing.T, reader *light.Member, n name, i int) {
	t.Helper()
	value, err := reader.DHT.GetValue(t.Context(), n.String())
	if err != nil {
		t.Fatalf("the name is gone: %v", err)
	}
	if got := must(must(ipns.UnmarshalRecord(value)).Value()); got.String() != path.FromCid(block(i)).String() {
		t.Fatalf("the name points to %v, and not to block %d", got, i)
	}
}

func TestOnlyItsPublisherEndsOrReplacesAName(t *testing.T) {
	testnet.Run(t, small, func(t *testing.T, n *testnet.Net) {
		n.Grow(10, 0, "")
		writer, reader, attacker := n.Members[0], n.Members[1], n.Add(authority.Terms{Client: true})
		// Each attack has the first three versions, of which the second has been published. It returns the newest that it has put.
		for what, attack := range map[string]func(nm name, v [3][]byte) int{
			"a re-encoding that lapses": func(nm name, v [3][]byte) int {
				putRaw(t, attacker, nm, adversary.Reencode(v[1]), time.Second)
				return 2
			},
			"a newer one that lapses": func(nm name, v [3][]byte) int {
				putRaw(t, attacker, nm, v[2], time.Second)
				return 3
			},
			"a copy that is withdrawn": func(nm name, v [3][]byte) int {
				putRaw(t, attacker, nm, adversary.Reencode(v[1]), dht.MaxLifetime+time.Second)
				putRaw(t, attacker, nm, v[2], time.Second)
				return 3
			},
		} {
			t.Log(what)
			nm := newName()
			v := [3][]byte{nm.version(1), nm.version(2), nm.version(3)}
			check(writer.DHT.PutValue(t.Context(), nm.String(), v[0]))
			check(writer.DHT.PutValue(t.Context(), nm.String(), v[1]))
			newest := attack(nm, v)
			time.Sleep(2 * time.Second)
			wantTarget(t, reader, nm, newest)
			putRaw(t, attacker, nm, v[0], 47*time.Hour)
			wantTarget(t, reader, nm, newest)
		}
	})
}

func TestAnEncodingDoesNotChooseBetweenTwoRecordsOfOneSequence(t *testing.T) {
	testnet.Run(t, small, func(t *testing.T, n *testnet.Net) {
		n.Grow(4, 0, "")
		nm, eol := newName(), time.Now().Add(time.Hour)
		var values [][]byte
		for i := range 2 {
			values = append(values, must(ipns.MarshalRecord(must(ipns.NewRecord(nm.key, path.FromCid(block(i)), 1, eol, time.Minute)))))
			putRaw(t, n.Members[i], nm, values[i], time.Hour)
		}
		winner := slices.IndexFunc(values, func(v []byte) bool { return slices.Equal(v, must(n.Members[3].DHT.GetValue(t.Context(), nm.String()))) })
		promoted := append([]byte{0xf8, 0x06, 1}, values[1-winner]...) // an unknown field in front
		if must((ipns.Validator{}).Select("", [][]byte{values[winner], promoted})) != 1 {
			t.Fatal("the encoding does not even sway the validator")
		}
		putRaw(t, n.Members[2], nm, promoted, 2*time.Hour)
		wantTarget(t, n.Members[3], nm, winner)
	})
}

func TestACopyThatOnlyOwnersCanVerifyHidesNoName(t *testing.T) {
	testnet.Run(t, small, func(t *testing.T, n *testnet.Net) {
		n.Grow(3, 0, "")
		key, public, err := crypto.GenerateECDSAKeyPair(nil) // too long to be part of its name
		check(err)
		for _, m := range n.Members {
			check(m.Host.Peerstore().AddPubKey(must(peer.IDFromPublicKey(public)), public))
		}
		nm, stripped := name{key}, new(ipnspb.IpnsRecord)
		value := nm.version(1)
		putRaw(t, n.Members[0], nm, value, time.Hour)
		check(proto.Unmarshal(value, stripped))
		stripped.PubKey = nil
		putRaw(t, n.Members[1], nm, must(proto.Marshal(stripped)), 2*time.Hour)
		wantTarget(t, n.Add(authority.Terms{Client: true}), nm, 1)
	})
}

func TestOnlyANewerValueRefusesAPublish(t *testing.T) {
	testnet.Run(t, small, func(t *testing.T, n *testnet.Net) {
		n.Grow(8, 0, "")
		nm := newName()
		owners, others := n.Owners(keyOf(nm.String()))
		refuseWith := func(value []byte) {
			owners[0].Node.HandleQueries(wire.RecordsService, func(context.Context, cert.Key, byzskip.Message) []byte {
				return must(proto.Marshal(&pb.RecordsReply{Records: signedBy(owners[0], owners[0].Node.Self(), time.Hour, nm.draft(value))}))
			})
		}
		value := nm.version(1)
		refuseWith(adversary.Reencode(value))
		check(others[0].DHT.PutValue(t.Context(), nm.String(), value))
		refuseWith(nm.version(2))
		wantError(t, others[0].DHT.PutValue(t.Context(), nm.String(), value), dht.ErrSuperseded)
	})
}
