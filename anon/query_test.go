package anon_test

import (
	"context"
	"errors"
	"fmt"
	"net"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/ipfs/boxo/ipns"
	"github.com/ipfs/boxo/path"
	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/routing"
	"google.golang.org/protobuf/proto"

	"github.com/skipstone-net/skipstone/anon"
	"github.com/skipstone-net/skipstone/byzskip"
	"github.com/skipstone-net/skipstone/internal/authority"
	"github.com/skipstone-net/skipstone/internal/base/frame"
	"github.com/skipstone-net/skipstone/internal/lab/light"
	"github.com/skipstone-net/skipstone/internal/lab/testnet"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/core"
	"github.com/skipstone-net/skipstone/internal/protocol/records"
	"github.com/skipstone-net/skipstone/internal/protocol/wire"
	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

// A story is a name that has been published twice.
type story struct {
	name   string
	key    cert.Key
	newest []byte
	// earlier has the owners' signed answers from between the two, by place.
	earlier map[cert.Key][]*core.Answer
}

func getValue(p records.Place, nonce string) []byte {
	get := &pb.RecordsRequest_Get{Get: pb.RecordKind_VALUE}
	return must(proto.Marshal(&pb.RecordsRequest{Body: get, Place: uint32(p), Nonce: []byte(nonce)}))
}

func publishTwice(ctx context.Context, writer *light.Member) *story {
	private, _, _ := crypto.GenerateEd25519Key(nil)
	name := ipns.NameFromPeer(must(peer.IDFromPrivateKey(private))).RoutingKey()
	s := &story{name: string(name), key: records.KeyOf(name), earlier: map[cert.Key][]*core.Answer{}}
	publish := func(sequence uint64) {
		record := must(ipns.NewRecord(private, must(path.NewPath("/ipfs/bafkqaaa")), sequence, time.Now().Add(time.Hour), time.Minute))
		s.newest = must(ipns.MarshalRecord(record))
		check(writer.DHT.PutValue(ctx, s.name, s.newest))
	}
	publish(0)
	for p := range records.Places {
		at := p.Of(s.key)
		check(writer.Node.Errand(ctx, at, getValue(p, "earlier"), func(a *core.Answer) { s.earlier[at] = append(s.earlier[at], a) }))
	}
	publish(1)
	return s
}

// staleReply is what an owner that has kept the first version replies to a query.
func (s *story) staleReply(at cert.Key, request []byte) []byte {
	var reply pb.RecordsReply
	check(proto.Unmarshal(s.earlier[s.key][0].Payload, &reply))
	reply.Asked = records.Asked(at, request)
	return must(proto.Marshal(&reply))
}

func (s *story) read(ctx context.Context, reader *light.Member, label string) error {
	value, err := reader.DHT.Via(reader.Anon).GetValue(anon.Isolate(ctx, label), s.name)
	if err == nil && !slices.Equal(value, s.newest) {
		return errors.New("a stale value")
	}
	return err
}

// A tale is what a last relay sends for a query.
type tale func(ctx context.Context, relay *light.Member, q *pb.RelayedQuery) []*pb.RelayedAnswer

func telling(tell tale, relays ...*light.Member) {
	for _, m := range relays {
		m.Anon.Handle(wire.QueryService, func(ctx context.Context, conn net.Conn) {
			var q pb.RelayedQuery
			if frame.Read(conn, wire.MaxFrame, &q) == nil {
				for _, f := range tell(ctx, m, &q) {
					_ = frame.Write(conn, f)
				}
			}
		})
	}
}

func proven(answers []*core.Answer) (frames []*pb.RelayedAnswer) {
	encoder := wire.NewRelayedEncoder()
	for _, a := range answers {
		frames = append(frames, encoder.Encode(a))
	}
	return frames
}

// signedBy returns the answers of members who name only each other.
func signedBy(members []*light.Member, payload []byte) (answers []*core.Answer) {
	var window []*cert.Certificate
	for _, m := range members {
		window = append(window, m.Certificate())
	}
	for _, m := range members {
		a := &core.Answer{Responder: m.Certificate(), Window: window, Payload: payload}
		a.Signature = m.Node.Book().Sign(a.SignedBytes())
		answers = append(answers, a)
	}
	return answers
}

func nothingFor(q *pb.RelayedQuery) []byte {
	return must(proto.Marshal(&pb.RecordsReply{Asked: records.Asked(cert.Key(q.Key), q.Payload)}))
}

// countQueries counts those that last relays are asked to make.
func countQueries(relays []*light.Member) *atomic.Int32 {
	count := new(atomic.Int32)
	for _, m := range relays {
		serve := handler(m, wire.QueryService)
		m.Anon.Handle(wire.QueryService, func(ctx context.Context, conn net.Conn) {
			count.Add(1)
			serve(ctx, conn)
		})
	}
	return count
}

// Six of 15 members lie as last relays, among them one owner of each place, which answers stale.
// The first two relays of each read are theirs.
func TestAnAnonymousReaderGetsTheNewestName(t *testing.T) {
	testnet.Run(t, relays(), func(t *testing.T, n *testnet.Net) {
		ring := grow(n, 15)
		s, reader := publishTwice(t.Context(), ring[0]), n.Add(authority.Terms{Client: true})
		block := cid.NewCidV1(cid.Raw, peer.ToCid(ring[0].Host.ID()).Hash())
		provider := n.Add(authority.Terms{Client: true})
		n.Must(provider.DHT.Provide(t.Context(), block, true))
		var liars []*light.Member
		others, stale := slices.Clone(ring), map[cert.Key][]*light.Member{}
		for p := range records.Places {
			owners, _ := n.Owners(p.Of(s.key))
			liars, stale[p.Of(s.key)] = append(liars, owners[1]), owners[1:2]
			others = slices.DeleteFunc(others, func(m *light.Member) bool { return slices.Contains(owners, m) })
			owners[1].Node.HandleQueries(wire.RecordsService, func(_ context.Context, at cert.Key, q byzskip.Message) []byte {
				return s.staleReply(at, q.Data)
			})
		}
		posers := others[:3]
		liars = append(liars, posers...)

		for what, lie := range map[string]func(at cert.Key, q *pb.RelayedQuery) []*pb.RelayedAnswer{
			"a bare stale value": func(at cert.Key, q *pb.RelayedQuery) []*pb.RelayedAnswer {
				return []*pb.RelayedAnswer{{Payload: s.staleReply(at, q.Payload)}}
			},
			"a bare denial": func(_ cert.Key, q *pb.RelayedQuery) []*pb.RelayedAnswer {
				return []*pb.RelayedAnswer{{Payload: nothingFor(q)}}
			},
			"earlier answers": func(at cert.Key, _ *pb.RelayedQuery) []*pb.RelayedAnswer { return proven(s.earlier[at]) },
			"the stale owner": func(at cert.Key, q *pb.RelayedQuery) []*pb.RelayedAnswer {
				return proven(signedBy(stale[at], s.staleReply(at, q.Payload)))
			},
			"accomplices": func(_ cert.Key, q *pb.RelayedQuery) []*pb.RelayedAnswer {
				return proven(signedBy(posers, nothingFor(q)))
			},
		} {
			tell := func(_ context.Context, _ *light.Member, q *pb.RelayedQuery) []*pb.RelayedAnswer {
				return lie(cert.Key(q.Key), q)
			}
			telling(tell, liars...)
			label := endingAt(t.Context(), reader, what, liars)
			if err := s.read(t.Context(), reader, label); err != nil {
				t.Errorf("among relays that show %s: %v", what, err)
			}
			if what == "a bare denial" {
				found := <-reader.DHT.Via(reader.Anon).FindProvidersAsync(anon.Isolate(t.Context(), label), block, 1)
				if found.ID != provider.Host.ID() {
					t.Errorf("among relays that show %s, the provider is %q", what, found.ID)
				}
			}
		}
	})
}

// endingAt returns a label whose first two circuits end at some of the relays.
func endingAt(ctx context.Context, reader *light.Member, prefix string, relays []*light.Member) string {
	ends := func(c *anon.Circuit) bool {
		return slices.ContainsFunc(relays, func(m *light.Member) bool { return key(m) == c.Relays()[2].Key })
	}
	for i := 0; ; i++ {
		label := fmt.Sprint(prefix, i)
		first := must(reader.Anon.Circuit(anon.Isolate(ctx, label)))
		if ends(first) && ends(must(reader.Anon.Circuit(anon.Isolate(ctx, label), first))) {
			return label
		}
	}
}

func TestOnlyOwnersTellAnAnonymousReaderThatThereIsNothing(t *testing.T) {
	testnet.Run(t, relays(), func(t *testing.T, n *testnet.Net) {
		ring := grow(n, 7)
		s, reader := publishTwice(t.Context(), ring[0]), n.Add(authority.Terms{Client: true})
		wantError(t, (&story{name: "/pk/nobody"}).read(t.Context(), reader, "honest"), routing.ErrNotFound)

		telling(func(_ context.Context, _ *light.Member, q *pb.RelayedQuery) []*pb.RelayedAnswer {
			_, others := n.Owners(cert.Key(q.Key))
			return append(proven(signedBy(others[:3], nothingFor(q))), &pb.RelayedAnswer{Payload: nothingFor(q)})
		}, ring...)
		wantError(t, s.read(t.Context(), reader, "posers"), byzskip.ErrUnanswered)

		telling(func(_ context.Context, _ *light.Member, q *pb.RelayedQuery) []*pb.RelayedAnswer {
			return []*pb.RelayedAnswer{{Payload: nothingFor(q), Proof: &pb.Answer{Responder: &pb.Ref{}, Window: []*pb.Ref{{}}}}}
		}, ring...)
		if err := s.read(t.Context(), reader, "bare"); !errors.Is(err, byzskip.ErrUnanswered) || !strings.Contains(err.Error(), "signed") {
			t.Errorf("with no proof: %v", err)
		}

		telling(func(ctx context.Context, m *light.Member, q *pb.RelayedQuery) (frames []*pb.RelayedAnswer) {
			_ = m.Node.Errand(ctx, cert.Key(q.Key), q.Payload, func(a *core.Answer) {
				frames = append(frames, &pb.RelayedAnswer{Payload: a.Payload})
			})
			return frames
		}, ring...)
		if err := s.read(t.Context(), reader, "unproven"); err != nil {
			t.Errorf("a record that comes without proof does not count: %v", err)
		}
	})
}

func TestFurtherRelaysAreAskedOnlyForMissingOwners(t *testing.T) {
	testnet.Run(t, relays(), func(t *testing.T, n *testnet.Net) {
		ring := grow(n, 8)
		s, reader := publishTwice(t.Context(), ring[0]), n.Add(authority.Terms{Client: true})
		owners, _ := n.Owners(s.key)
		asked := countQueries(ring)
		query := func(label string) (result byzskip.Result, relays int32, first, took time.Duration) {
			ctx := anon.Isolate(t.Context(), label)
			must(reader.Anon.Circuit(ctx, must(reader.Anon.Circuit(ctx))))
			began := time.Now()
			result = must(reader.Anon.Query(ctx, s.key, wire.RecordsService, getValue(0, ""), func(m byzskip.Message) {
				if first == 0 {
					first = time.Since(began)
				}
				if m.From == nil {
					t.Error("an answer has no sender")
				}
			}))
			took = time.Since(began)
			time.Sleep(time.Second)
			t.Logf("%s: %d relays, the first answer after %v, and the end after %v", label, asked.Load(), first, took)
			return result, asked.Swap(0), first, took
		}
		result, relays, _, took := query("healthy")
		if relays != 2 || len(result.Answers) != 3 || len(result.Attested) != 3 || took > 100*time.Millisecond {
			t.Errorf("%+v", result)
		}
		owners[0].Node.HandleQueries(wire.RecordsService, nil)
		var early atomic.Int32 // before any relay has given the owner up
		time.AfterFunc(1500*time.Millisecond, func() { early.Store(asked.Load()) })
		result, relays, first, took := query("one owner is silent")
		if relays != 4 || early.Load() != 4 || len(result.Answers) != 2 || first > 100*time.Millisecond || took > 3200*time.Millisecond {
			t.Errorf("%d relays were asked early, for %+v", early.Load(), result)
		}
	})
}

func TestAnAnonymousReaderRepairsNothing(t *testing.T) {
	var tap testnet.Tap
	cfg := relays()
	cfg.Wrap = tap.Wrap
	testnet.Run(t, cfg, func(t *testing.T, n *testnet.Net) {
		ring := grow(n, 5)
		s, reader := publishTwice(t.Context(), ring[0]), n.Add(authority.Terms{Client: true})
		owners, _ := n.Owners(s.key)
		var repaired atomic.Bool
		owners[0].Node.HandleQueries(wire.RecordsService, func(_ context.Context, at cert.Key, q byzskip.Message) []byte {
			if strings.Contains(string(q.Data), string(s.newest)) {
				repaired.Store(true)
			}
			return s.staleReply(at, q.Data)
		})
		showsTheKey := func(read func() error) bool {
			tap.Take()
			n.Must(read())
			time.Sleep(5 * time.Second)
			return slices.ContainsFunc(tap.Take(), func(r testnet.Read) bool {
				return r.From == reader.Host.ID() && strings.Contains(string(r.Data), string(s.key[8:]))
			})
		}
		if showsTheKey(func() error { return s.read(t.Context(), reader, "") }) || repaired.Load() {
			t.Errorf("the reader has sent the name's key in the clear, or has repaired it: %v", repaired.Load())
		}
		direct := func() error {
			_, err := reader.DHT.GetValue(t.Context(), s.name)
			return err
		}
		if !showsTheKey(direct) || !repaired.Load() {
			t.Error("a direct read and its repair go unseen")
		}
	})
}

// To the reader's yamux, a circuit that is cut looks much like a relay that has finished.
func TestAGuardThatCutsQueriesGainsOneDrawForEach(t *testing.T) {
	testnet.Run(t, relays(), func(t *testing.T, n *testnet.Net) {
		ring := grow(n, 6)
		reader := clientOf(n, ring[0])
		var (
			mu    sync.Mutex
			links []network.Stream
			asked atomic.Int32
		)
		carrying(ring[0], func(from *cert.Certificate, link network.Stream) network.Stream {
			mu.Lock()
			defer mu.Unlock()
			if from.Peer == reader.Host.ID() {
				links = append(links, link)
			}
			return link
		})
		telling(func(ctx context.Context, _ *light.Member, _ *pb.RelayedQuery) []*pb.RelayedAnswer {
			asked.Add(1)
			<-ctx.Done()
			return nil
		}, ring...)
		time.AfterFunc(2*time.Second, func() {
			mu.Lock()
			defer mu.Unlock()
			for _, link := range links {
				_ = link.Close()
			}
		})
		ctx, cancel := context.WithTimeout(t.Context(), 10*time.Second)
		defer cancel()
		_, err := reader.Anon.Query(ctx, "key", wire.RecordsService, getValue(0, ""), nil)
		if !errors.Is(err, context.DeadlineExceeded) || asked.Load() != 4 {
			t.Errorf("two cuts have had %d relays asked: %v", asked.Load(), err)
		}
	})
}

// Each of 24 queries wants six further circuits, which is more than a guard is given.
func TestMissingOwnersMoveNoGuard(t *testing.T) {
	testnet.Run(t, relays(), func(t *testing.T, n *testnet.Net) {
		ring := grow(n, 8)
		reader := clientOf(n, ring[0])
		telling(func(_ context.Context, _ *light.Member, q *pb.RelayedQuery) []*pb.RelayedAnswer {
			time.Sleep(2 * time.Second)
			_, others := n.Owners(cert.Key(q.Key))
			return proven(signedBy(others[:1], nothingFor(q)))
		}, ring...)
		var queries sync.WaitGroup
		for range 24 {
			queries.Go(func() { must(reader.Anon.Query(t.Context(), "key", wire.RecordsService, getValue(0, ""), nil)) })
		}
		queries.Wait()
		time.Sleep(2 * time.Minute)
		if all := reader.Anon.Client().Memory().Guards; len(all) != 1 || all[0].Score > 0 || len(reader.Anon.Circuits()) > 4 {
			t.Errorf("the guards are %+v, and %d circuits are open", all, len(reader.Anon.Circuits()))
		}
	})
}
