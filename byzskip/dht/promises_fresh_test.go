package dht_test

import (
	"bytes"
	"cmp"
	"context"
	"crypto/rand"
	"crypto/sha256"
	"encoding/binary"
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/ipfs/boxo/ipns"
	"github.com/ipfs/boxo/path"
	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/record"
	ma "github.com/multiformats/go-multiaddr"
	"github.com/multiformats/go-multihash"
	"google.golang.org/protobuf/encoding/protowire"
	"google.golang.org/protobuf/proto"

	"github.com/skipstone-net/skipstone/authority"
	"github.com/skipstone-net/skipstone/authority/cert"
	"github.com/skipstone-net/skipstone/byzskip"
	"github.com/skipstone-net/skipstone/byzskip/dht"
	"github.com/skipstone-net/skipstone/internal/base/frame"
	"github.com/skipstone-net/skipstone/internal/lab/light"
	"github.com/skipstone-net/skipstone/internal/lab/testnet"
	"github.com/skipstone-net/skipstone/internal/protocol/records"
	"github.com/skipstone-net/skipstone/internal/protocol/wire"
	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

func freshBlock(i int) cid.Cid {
	h, _ := multihash.Sum(fmt.Append(nil, "fresh", i), multihash.SHA2_256, -1)
	return cid.NewCidV1(cid.Raw, h)
}

func freshFind(m *light.Member, c cid.Cid, count int) (ids []peer.ID) {
	for p := range m.DHT.FindProvidersAsync(context.Background(), c, count) {
		ids = append(ids, p.ID)
	}
	return ids
}

func freshGrow(n *testnet.Net, members int) {
	n.Grow(members, 0, "")
	time.Sleep(time.Minute) // for the roster
}

// freshSign returns a draft as m has signed it, with padding behind the signature.
func freshSign(n *testnet.Net, m *light.Member, draft *pb.Record, padding int) *pb.Records {
	n.Must(wire.SignRecords(m.Host.Peerstore().PrivKey(m.Host.ID()), m.Certificate(), m.Node.Now().Add(48*time.Hour), []*pb.Record{draft}))
	draft.Signature = append(draft.Signature, make([]byte, padding)...)
	return &pb.Records{Publishers: [][]byte{m.Node.Self().Bytes()}, Records: []*pb.Record{draft}}
}

// freshPush puts one record at every member that takes it, and returns how many do.
func freshPush(n *testnet.Net, from *light.Member, packed *pb.Records) (held int) {
	for _, m := range n.Correct() {
		if m == from {
			continue
		}
		s, err := from.Node.NewStream(n.T.Context(), m.Host.ID(), wire.RecordsProtocol)
		n.Must(err)
		var reply pb.RecordsReply
		n.Must(frame.Call(n.T.Context(), s, &pb.RecordsRequest{Body: &pb.RecordsRequest_Put{Put: packed}}, &reply, 1<<20))
		if slices.Contains(reply.Held, true) {
			held++
		}
	}
	return held
}

// freshECDSAClient is a client whose signatures verify whatever follows them.
func freshECDSAClient(n *testnet.Net) *light.Member {
	key, _, err := crypto.GenerateECDSAKeyPair(rand.Reader)
	n.Must(err)
	h := n.HostWith(key)
	return n.Start(h, n.Enrol(h, authority.Terms{Client: true}), light.Options{})
}

func freshName(n *testnet.Net) (name string, version func(seq uint64) []byte) {
	key, _, err := crypto.GenerateEd25519Key(rand.Reader)
	n.Must(err)
	id, err := peer.IDFromPrivateKey(key)
	n.Must(err)
	return string(ipns.NameFromPeer(id).RoutingKey()), func(seq uint64) []byte {
		r, err := ipns.NewRecord(key, path.FromCid(freshBlock(int(seq))), seq, time.Now().Add(48*time.Hour), time.Minute)
		n.Must(err)
		raw, err := ipns.MarshalRecord(r)
		n.Must(err)
		return raw
	}
}

func TestFreshAPaddedSignatureErasesNoName(t *testing.T) {
	testnet.Run(t, testnet.Config{}, func(t *testing.T, n *testnet.Net) {
		freshGrow(n, 20)
		publisher, reader, attacker := n.Members[0], n.Members[1], freshECDSAClient(n)
		name, version := freshName(n)
		n.Must(publisher.DHT.PutValue(t.Context(), name, version(1)))
		time.Sleep(time.Second)
		value, err := attacker.DHT.GetValue(t.Context(), name)
		n.Must(err)
		held := freshPush(n, attacker, freshSign(n, attacker, &pb.Record{Kind: pb.RecordKind_VALUE, Key: []byte(records.KeyOf([]byte(name))), Name: []byte(name), Value: value}, 70<<10))
		if _, err := reader.DHT.GetValue(t.Context(), name); err != nil {
			t.Errorf("one client has put a padded copy at %d honest owners, and the name gives: %v", held, err)
		}
	})
}

func TestFreshAPaddedSignatureHidesNoProvider(t *testing.T) {
	testnet.Run(t, testnet.Config{}, func(t *testing.T, n *testnet.Net) {
		freshGrow(n, 20)
		publisher, reader, attacker, c := n.Members[0], n.Members[1], freshECDSAClient(n), freshBlock(0)
		n.Must(publisher.DHT.Provide(t.Context(), c, true))
		freshPush(n, attacker, freshSign(n, attacker, &pb.Record{Kind: pb.RecordKind_PROVIDER, Key: []byte(records.KeyOf(c.Hash()))}, 70<<10))
		missed := 0
		for range 40 {
			if !slices.Contains(freshFind(reader, c, 0), publisher.Host.ID()) {
				missed++
			}
		}
		if missed > 0 {
			t.Errorf("%d of 40 full lists lack the only true provider, with all members honest", missed)
		}
	})
}

func TestFreshAPaddedSignatureStopsNoHandOver(t *testing.T) {
	for _, padding := range []int{0, 600 << 10} {
		t.Run(fmt.Sprint(padding), func(t *testing.T) {
			testnet.Run(t, testnet.Config{}, func(t *testing.T, n *testnet.Net) {
				freshGrow(n, 2)
				attacker := freshECDSAClient(n)
				for i := range 50 {
					n.Must(n.Members[0].DHT.Provide(t.Context(), freshBlock(i), true))
				}
				freshPush(n, attacker, freshSign(n, attacker, &pb.Record{Kind: pb.RecordKind_PROVIDER, Key: make([]byte, 32)}, padding))
				newcomer := n.Add(authority.Terms{})
				time.Sleep(6 * time.Minute)
				if held, _ := newcomer.DHT.Held(); held < 50 {
					t.Errorf("after 6 minutes a new owner of 50 provider records holds %d records of any kind", held)
				}
			})
		})
	}
}

func TestFreshLiarsGetAtMostFiveOfTenProviders(t *testing.T) {
	testnet.Run(t, testnet.Config{}, func(t *testing.T, n *testnet.Net) {
		freshGrow(n, 36)
		c := freshBlock(0)
		key := records.KeyOf(c.Hash())
		var owners []*light.Member
		for p := range records.Places {
			at, _ := n.Owners(p.Of(key))
			owners = append(owners, at...)
		}
		others := slices.DeleteFunc(n.Correct(), func(m *light.Member) bool { return slices.Contains(owners, m) })
		publisher, reader := others[0], others[1]
		n.Must(publisher.DHT.Provide(t.Context(), c, true))

		// The six owners of the first place lie, and four of the second. Eight are honest.
		liars := owners[:10]
		for i := range liars {
			list := freshSign(n, liars[i], &pb.Record{Kind: pb.RecordKind_PROVIDER, Key: []byte(key)}, 0)
			reply, err := proto.Marshal(&pb.RecordsReply{Records: list})
			n.Must(err)
			liars[i].Node.HandleQueries(wire.RecordsService, func(context.Context, cert.Key, byzskip.Message) []byte { return reply })
		}
		for _, m := range owners[10:] { // the honest are 100 ms of round trip away
			for _, other := range n.Links.Peers() {
				for _, link := range n.Links.LinksBetweenPeers(m.Host.ID(), other) {
					o := link.Options()
					o.Latency = 50 * time.Millisecond
					link.SetOptions(o)
				}
			}
		}
		missed := 0
		for range 10 {
			found := freshFind(reader, c, 10)
			if at := slices.Index(found, publisher.Host.ID()); at < 0 {
				missed++
			} else if at > 5 {
				t.Errorf("%d false providers come before the true one", at)
			}
		}
		if missed > 0 {
			t.Errorf("%d of 10 searches for ten providers lack the true one, which 8 honest owners have named", missed)
		}
	})
}

func TestFreshRejoiningAfterTheLifetimeIsShortened(t *testing.T) {
	testnet.Run(t, testnet.Config{}, func(t *testing.T, n *testnet.Net) {
		freshGrow(n, 6)
		m, reader := n.Members[5], n.Members[0]
		name, version := freshName(n)
		n.Must(m.DHT.PutValue(t.Context(), name, version(1)))
		settings, err := n.Authority.Settings()
		n.Must(err)
		settings.CertificateLifetime = 24 * time.Hour
		n.Must(n.Authority.Configure(settings))
		_, err = m.DHT.Leave(t.Context())
		n.Must(err)
		n.Stop(m)
		time.Sleep(time.Minute)
		m = n.Start(m.Host, n.Enrol(m.Host, authority.Terms{Client: true}), light.Options{})
		for i, wait := range []time.Duration{time.Minute, 2 * time.Hour} {
			time.Sleep(wait)
			n.Must(m.DHT.Provide(t.Context(), freshBlock(i), true))
			if len(freshFind(reader, freshBlock(i), 0)) == 0 {
				t.Errorf("%v after joining again, an acknowledged provider record is found at no owner", wait)
			}
		}
	})
}

func TestFreshAddressesSignedWhileTheClockWasAheadAreReplaced(t *testing.T) {
	testnet.Run(t, testnet.Config{}, func(t *testing.T, n *testnet.Net) {
		freshGrow(n, 6)
		reader, m := n.Members[0], n.Add(authority.Terms{Client: true})
		// Virtual time cannot step back, so this is what cert.SignAddresses gave in an
		// earlier run, at another address and with the machine's clock ahead.
		old := ma.StringCast("/ip4/127.9.9.9/tcp/4001")
		ahead := uint64(time.Date(2200, 1, 1, 0, 0, 0, 0, time.UTC).UnixNano())
		envelope, err := record.Seal(&peer.PeerRecord{PeerID: m.Host.ID(), Addrs: []ma.Multiaddr{old}, Seq: ahead}, m.Host.Peerstore().PrivKey(m.Host.ID()))
		n.Must(err)
		raw, err := envelope.Marshal()
		n.Must(err)
		packed := freshSign(n, m, &pb.Record{Kind: pb.RecordKind_PEER, Key: []byte(records.KeyOf([]byte(m.Host.ID())))}, 0)
		packed.Publishers[0] = protowire.AppendBytes(protowire.AppendTag(cert.Contact{Certificate: m.Certificate()}.Bytes(), 2, protowire.BytesType), raw)
		freshPush(n, m, packed)

		credential := m.Node.Credential()
		n.Stop(m)
		m = n.Start(m.Host, credential, light.Options{})
		time.Sleep(time.Hour)
		n.Must(m.DHT.Provide(t.Context(), freshBlock(0), true))
		for p := range reader.DHT.FindProvidersAsync(t.Context(), freshBlock(0), 0) {
			if !slices.ContainsFunc(p.Addrs, m.Host.Addrs()[0].Equal) {
				t.Errorf("a new provider record names %v, and its publisher has been at %v for an hour", p.Addrs, m.Host.Addrs())
			}
		}
	})
}

func TestFreshALeaverStaysEndedAfterARestore(t *testing.T) {
	testnet.Run(t, testnet.Config{}, func(t *testing.T, n *testnet.Net) {
		freshGrow(n, 4)
		var backup bytes.Buffer
		n.Must(n.Authority.Backup(&backup))
		m := n.Add(authority.Terms{})
		time.Sleep(time.Minute)
		crt := m.Certificate()
		_, err := m.DHT.Leave(t.Context())
		n.Must(err)
		n.Stop(m)
		time.Sleep(time.Minute)
		if !n.Members[0].Node.Ended(crt) {
			t.Fatal("leaving has ended nothing")
		}
		restored, err := authority.Restore(t.TempDir(), &backup, false)
		n.Must(err)
		n.Serve(restored)
		time.Sleep(11 * time.Minute)
		err = restored.Revoke(crt.Peer) // as docs/operating.md says
		if time.Sleep(time.Minute); !n.Members[0].Node.Ended(crt) {
			t.Errorf("the leaver's certificate is good again, and revoking it gives: %v", err)
		}
	})
}

func TestFreshExpiredRecordsTakeNoQuota(t *testing.T) {
	options := light.Options{DHT: []dht.Option{dht.WithQuota(4 << 10), dht.WithLifetime(time.Minute)}}
	testnet.Run(t, testnet.Config{Options: options}, func(t *testing.T, n *testnet.Net) {
		freshGrow(n, 4)
		m := n.Members[0]
		for i := 0; m.DHT.Provide(t.Context(), freshBlock(i), true) == nil; i++ {
		}
		time.Sleep(30 * time.Minute)
		if err := m.DHT.Provide(t.Context(), freshBlock(-1), true); err != nil {
			t.Errorf("29 minutes after all of its provider records have expired: %v", err)
		}
	})
}

func TestFreshOneSlowOwnerCostsAListFiveSeconds(t *testing.T) {
	testnet.Run(t, testnet.Config{}, func(t *testing.T, n *testnet.Net) {
		freshGrow(n, 8)
		c := freshBlock(0)
		key := records.KeyOf(c.Hash())
		var all []*pb.Records
		for range 300 {
			private, public, err := crypto.GenerateEd25519Key(rand.Reader)
			n.Must(err)
			like := *n.Members[0].Certificate()
			like.PublicKey, like.Key, like.Client = public, "", true
			crt, err := cert.SignCertificate(n.Authority.Identity(), like)
			n.Must(err)
			r := []*pb.Record{{Kind: pb.RecordKind_PROVIDER, Key: []byte(key)}}
			n.Must(wire.SignRecords(private, crt, time.Now().Add(time.Hour), r))
			all = append(all, &pb.Records{Publishers: [][]byte{cert.Contact{Certificate: crt}.Bytes()}, Records: r})
		}
		pack := func(list []*pb.Records) *pb.Records {
			packed := new(pb.Records)
			for _, one := range list {
				proto.Merge(packed, one)
			}
			return packed
		}
		reader := n.Add(authority.Terms{Client: true})
		freshPush(n, reader, pack(all))
		began := time.Now()
		t.Logf("without a liar, %d providers take %v", len(freshFind(reader, c, 0)), time.Since(began))

		// One owner gives the shortest page that is taken, and late.
		owners, _ := n.Owners(key)
		owners[0].Node.HandleQueries(wire.RecordsService, func(_ context.Context, _ cert.Key, m byzskip.Message) []byte {
			var request pb.RecordsRequest
			_ = proto.Unmarshal(m.Data, &request)
			rank := func(r *pb.Records) uint64 {
				sum := sha256.Sum256(append(binary.BigEndian.AppendUint64(nil, request.Salt), r.Records[0].Publisher...))
				return binary.BigEndian.Uint64(sum[:]) | 1
			}
			rest := slices.DeleteFunc(slices.Clone(all), func(r *pb.Records) bool { return rank(r) <= request.After })
			slices.SortFunc(rest, func(a, b *pb.Records) int { return cmp.Compare(rank(a), rank(b)) })
			time.Sleep(1400 * time.Millisecond)
			raw, _ := proto.Marshal(&pb.RecordsReply{Records: pack(rest[:min(8, len(rest))]), More: true, Place: request.Place})
			return raw
		})
		began = time.Now()
		if found := freshFind(reader, c, 0); time.Since(began) > 7*time.Second {
			t.Errorf("with one slow owner, %d providers take %v", len(found), time.Since(began))
		}
	})
}

func TestFreshALeaverStrandsNothingOfItsOwn(t *testing.T) {
	testnet.Run(t, testnet.Config{}, func(t *testing.T, n *testnet.Net) {
		freshGrow(n, 6)
		m := n.Members[0]
		for i := range 20 {
			n.Must(m.DHT.Provide(t.Context(), freshBlock(i), true))
		}
		if stranded, err := m.DHT.Leave(t.Context()); stranded > 0 || err != nil {
			t.Errorf("leaving a healthy network strands %d records: %v", stranded, err)
		}
	})
}

func TestFreshClientOutlivesItsEntryMembers(t *testing.T) {
	testnet.Run(t, testnet.Config{}, func(t *testing.T, n *testnet.Net) {
		freshGrow(n, 5)
		client, old := n.Add(authority.Terms{Client: true}), n.Correct()
		freshGrow(n, 5)
		for _, m := range old {
			_, err := m.DHT.Leave(t.Context())
			n.Must(err)
			n.Stop(m)
		}
		began := time.Now()
		time.Sleep(50 * time.Second) // until it has dropped the last of them
		n.Eventually("the client publishes", time.Hour, func(ctx context.Context) bool { return client.DHT.Provide(ctx, freshBlock(0), true) == nil })
		if time.Since(began) > 2*time.Minute {
			t.Errorf("with the authority and five members running, the client is cut off for %v", time.Since(began))
		}
	})
}
