package dht_test

import (
	"context"
	"fmt"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/routing"
	"google.golang.org/protobuf/encoding/protowire"
	"google.golang.org/protobuf/proto"

	"github.com/skipstone-net/skipstone/byzskip/dht"
	"github.com/skipstone-net/skipstone/internal/authority"
	"github.com/skipstone-net/skipstone/internal/base/frame"
	"github.com/skipstone-net/skipstone/internal/lab/light"
	"github.com/skipstone-net/skipstone/internal/lab/testnet"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/wire"
	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

// swept is long enough for the news of an ending to spread, and for a sweep.
const swept = 6 * time.Minute

// bulky pads a protobuf message with a field that nobody reads.
func bulky(message []byte) []byte {
	return protowire.AppendBytes(protowire.AppendTag(message, 99, protowire.BytesType), make([]byte, 8000))
}

// keyValue returns a public key as a value, and what it is looked up by.
func keyValue() (key string, value []byte) {
	public := newName().key.GetPublic()
	return routing.KeyForPublicKey(must(peer.IDFromPublicKey(public))), must(crypto.MarshalPublicKey(public))
}

func bulkyKey() (key string, value []byte) {
	key, value = keyValue()
	return key, bulky(value)
}

func keyRecord(key string, value []byte) *pb.Record {
	return &pb.Record{Kind: pb.RecordKind_VALUE, Key: []byte(keyOf(key)), Name: []byte(key), Value: value}
}

// putKey has a member put a new value, which ends with the member's lifetime.
func putKey(ctx context.Context, m *light.Member, draw func() (string, []byte)) error {
	key, value := draw()
	return m.DHT.PutValue(ctx, key, value)
}

// askOn sends one request on a stream of records.
func askOn(ctx context.Context, s network.Stream, request *pb.RecordsRequest) (*pb.RecordsReply, error) {
	reply := new(pb.RecordsReply)
	return reply, frame.Call(ctx, s, request, reply, wire.MaxFrame)
}

// handTo has from bring records to an owner, and returns the reply.
func handTo(ctx context.Context, from, owner *light.Member, packed *pb.Records) *pb.RecordsReply {
	s := must(from.Node.NewStream(ctx, owner.Host.ID(), wire.RecordsProtocol))
	return must(askOn(ctx, s, &pb.RecordsRequest{Body: &pb.RecordsRequest_Put{Put: packed}}))
}

func TestACopyByAVoidPeerHidesNoValue(t *testing.T) {
	for what, proposal := range map[string]authority.Proposal{"a lock": {Lock: true}, "a theft": {Stolen: true}} {
		t.Run(what, func(t *testing.T) {
			testnet.Run(t, small, func(t *testing.T, n *testnet.Net) {
				n.Grow(3, 0, "")
				ctx, stewards, copied, moved := t.Context(), testnet.NewStewards(t, 2, 3), newName(), newName()
				n.Must(n.Authority.Propose(authority.Proposal{Council: &stewards.Council}))
				publisher, client, value := n.Members[0], n.Add(authority.Terms{Client: true}), copied.version(1)
				key, public := keyValue()
				check(publisher.DHT.PutValue(ctx, copied.String(), value))
				check(publisher.DHT.PutValue(ctx, key, public))
				check(publisher.DHT.PutValue(ctx, moved.String(), moved.version(1)))
				check(client.DHT.PutValue(ctx, moved.String(), moved.version(2)))
				for _, m := range n.Correct() {
					for _, draft := range []*pb.Record{copied.draft(value), keyRecord(key, public)} {
						if !handTo(ctx, client, m, signedBy(client, client.Node.Self(), dht.MaxLifetime+30*time.Second, draft)).Held[0] {
							t.Fatal("the copy was not even taken")
						}
					}
				}
				n.Stop(client)
				n.Must(n.Authority.Revoke(client.Host.ID()))
				stewards.Enact(n.Authority, proposal)
				if proposal.Stolen {
					n.AuthorityHost = n.HostWith(n.Authority.Identity())
					n.Serve(n.Authority)
				}
				for _, reader := range n.Members[1:] { // the first before the sweep, and the second after it
					n.Eventually("it hears of the amendment", 15*time.Minute, func(context.Context) bool {
						return !reader.Node.Charter().Honours(client.Certificate())
					})
					wantTarget(t, reader, copied, 1)
					wantTarget(t, reader, moved, 2)
					if _, err := reader.DHT.GetValue(ctx, key); err != nil {
						t.Errorf("the key is hidden: %v", err)
					}
					time.Sleep(swept)
				}
			})
		})
	}
}

func TestFloodersWhoAreGoneLeaveRoom(t *testing.T) {
	const capacity = 1 << 20 // for records, which have a quarter
	bulkyName := func() (string, []byte) {
		nm := newName()
		return nm.String(), bulky(nm.signedFor(1, century))
	}
	revoke := func(n *testnet.Net, m *light.Member) { n.Must(n.Authority.Revoke(m.Host.ID())) }
	leave := func(n *testnet.Net, m *light.Member) { n.Must(m.Node.Credential().Leave(n.T.Context(), m.Host)) }
	for what, c := range map[string]struct {
		flood func() (string, []byte)
		end   func(*testnet.Net, *light.Member)
		keep  int64 // of the flood, at most
	}{
		"keys, revoked":  {bulkyKey, revoke, 0},
		"names, revoked": {bulkyName, revoke, 0},
		"keys, left":     {bulkyKey, leave, capacity / 4},
		"names, left":    {bulkyName, leave, capacity / 4},
	} {
		t.Run(what, func(t *testing.T) {
			cfg := small
			cfg.Options.DHT = []dht.Option{dht.WithQuota(128 << 10), dht.WithCapacity(4 * capacity)}
			testnet.Run(t, cfg, func(t *testing.T, n *testnet.Net) {
				n.Grow(2, 0, "")
				ctx, owner, legacy := t.Context(), n.Members[0], newName()
				archive, founder := n.Add(authority.Terms{Client: true}), n.Add(authority.Terms{Client: true})
				for range 3 { // beyond its share
					check(putKey(ctx, archive, bulkyKey))
				}
				check(founder.DHT.PutValue(ctx, legacy.String(), legacy.signedFor(1, century)))
				n.Stop(founder)
				leave(n, founder)
				_, before := owner.DHT.Held()

				var flooders []*light.Member
				for range 5 {
					m := n.Add(authority.Terms{Client: true})
					flooders = append(flooders, m)
					for err := error(nil); err == nil; {
						key, value := c.flood()
						err = m.DHT.PutValue(ctx, key, value)
					}
					n.Stop(m)
				}
				publish := func() error {
					key, value := bulkyName()
					return archive.DHT.PutValue(ctx, key, value)
				}
				wantError(t, publish(), dht.ErrNoRoom)
				time.Sleep(swept) // so that no refusal is left to cause a sweep
				for _, m := range flooders {
					c.end(n, m)
				}
				time.Sleep(swept)
				if _, after := owner.DHT.Held(); after > before+c.keep+1<<10 {
					t.Errorf("the owner held %d KiB before the flood, and holds %d", before>>10, after>>10)
				}
				check(publish())
				wantTarget(t, archive, legacy, 1)
			})
		})
	}
}

func TestRevokingWhoPutTheNewestVersionRollsNothingBack(t *testing.T) {
	testnet.Run(t, small, func(t *testing.T, n *testnet.Net) {
		n.Grow(3, 0, "")
		ctx, former, later := t.Context(), n.Members[0], n.Add(authority.Terms{Client: true})
		var moved []name
		for range 4 { // more than the 16 KiB that are kept of a revoked peer
			nm := newName()
			moved = append(moved, nm)
			check(former.DHT.PutValue(ctx, nm.String(), nm.version(1)))
			check(later.DHT.PutValue(ctx, nm.String(), bulky(nm.version(2))))
		}
		own := newName()
		check(later.DHT.PutValue(ctx, own.String(), own.version(2)))
		n.Stop(later)
		n.Must(n.Authority.Revoke(later.Host.ID()))
		time.Sleep(swept)
		replaceOwners(n)
		for _, nm := range append(moved, own) {
			wantError(t, n.Members[0].DHT.PutValue(ctx, nm.String(), nm.version(1)), dht.ErrSuperseded)
			wantTarget(t, n.Members[1], nm, 2)
		}
	})
}

func TestReplayingOldRecordsUsesUpNobodysQuota(t *testing.T) {
	const quota = 32 << 10
	cfg := small
	cfg.Options.DHT = []dht.Option{dht.WithQuota(quota)}
	testnet.Run(t, cfg, func(t *testing.T, n *testnet.Net) {
		n.Grow(2, 0, "")
		ctx, victim, attacker := t.Context(), n.Add(authority.Terms{Client: true}), n.Add(authority.Terms{Client: true})
		for range 100 {
			nm := newName()
			old := signedBy(victim, victim.Node.Self(), -time.Hour, nm.draft(nm.signedFor(1, century)))
			for _, m := range n.Correct() {
				handTo(ctx, attacker, m, old)
			}
		}
		if _, held := n.Members[0].DHT.Held(); held < quota || held > quota+2<<10 {
			t.Errorf("the owner holds %d bytes", held)
		}
		for range 3 { // most of its quota
			check(putKey(ctx, victim, bulkyKey))
		}
	})
}

func TestOneThatHasLeftLearnsNothingByHandingOver(t *testing.T) {
	for _, private := range []bool{false, true} {
		t.Run(fmt.Sprint("private ", private), func(t *testing.T) {
			cfg := testnet.Config{Params: small.Params, Wrap: testnet.Fenced}
			cfg.Options.DHT = []dht.Option{dht.WithQuota(4 << 10)}
			testnet.Run(t, cfg, func(t *testing.T, n *testnet.Net) {
				n.Must(n.Authority.SetPrivate(private))
				n.Grow(3, 0, "")
				ctx, owner, held := t.Context(), n.Members[1], newName()
				key, _, _ := crypto.GenerateEd25519Key(nil)
				h := n.HostWith(key)
				former := n.Start(h, n.Enrol(h, authority.Terms{Client: true}), light.Options{})
				check(n.Members[0].DHT.PutValue(ctx, held.String(), held.version(2)))
				offer := &pb.RecordsRequest{Body: &pb.RecordsRequest_Offer{Offer: &pb.Offer{Summaries: []*pb.Summary{{}}}}}
				open := func() network.Stream { return must(former.Node.NewStream(ctx, owner.Host.ID(), wire.RecordsProtocol)) }
				must(askOn(ctx, open(), offer))

				early := open()
				n.Must(former.Node.Credential().Leave(ctx, h))
				n.Eventually("the owner hears of it", 2*time.Minute, func(context.Context) bool { return owner.Node.Book().Ended(former.Certificate()) })
				if _, err := askOn(ctx, early, offer); err == nil {
					t.Error("an offer on a stream that was open is answered")
				}
				time.Sleep(time.Minute)
				if _, err := askOn(ctx, open(), offer); err == nil {
					t.Error("an offer is answered")
				}

				// A version that has no room would be acknowledged only where a newer one is held.
				put := func(nm name, value []byte) *pb.RecordsReply {
					return handTo(ctx, former, owner, signedBy(former, former.Node.Self(), time.Hour, nm.draft(value)))
				}
				absent, brought := newName(), newName()
				if a, b := put(held, bulky(held.version(1))), put(absent, bulky(absent.version(1))); !proto.Equal(a, b) {
					t.Errorf("of a name that is held it is told %v, and of another %v", a, b)
				}
				value := brought.version(1)
				put(brought, value)
				wantValue(t, owner, brought, value, routing.Offline)
			})
		})
	}
}

func TestAStreamThatWasOpenBringsNothingOnceItsCertificateHasEnded(t *testing.T) {
	testnet.Run(t, small, func(t *testing.T, n *testnet.Net) {
		n.Grow(2, 0, "")
		server, client := n.Members[0], n.Add(authority.Terms{Client: true})
		server.Node.SetStreamHandler("/echo", 2, func(_ *cert.Certificate, s network.Stream) {
			var request pb.RecordsRequest
			if frame.Read(s, 1<<10, &request) == nil {
				_ = frame.Write(s, new(pb.RecordsReply))
			}
			_ = s.Close()
		})
		open := func() network.Stream { return must(client.Node.NewStream(t.Context(), server.Host.ID(), "/echo")) }
		early := open()
		must(askOn(t.Context(), open(), new(pb.RecordsRequest)))
		n.Must(client.Node.Credential().Leave(t.Context(), client.Host))
		n.Eventually("the server hears of it", 2*time.Minute, func(context.Context) bool { return server.Node.Book().Ended(client.Certificate()) })
		if _, err := askOn(t.Context(), early, new(pb.RecordsRequest)); err == nil {
			t.Error("it is answered")
		}
	})
}
