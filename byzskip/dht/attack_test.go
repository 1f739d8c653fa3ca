package dht_test

import (
	"context"
	"slices"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/routing"
	mocknet "github.com/libp2p/go-libp2p/p2p/net/mock"
	"google.golang.org/protobuf/proto"

	"github.com/skipstone-net/skipstone/byzskip"
	"github.com/skipstone-net/skipstone/internal/base/frame"
	"github.com/skipstone-net/skipstone/internal/lab/adversary"
	"github.com/skipstone-net/skipstone/internal/lab/light"
	"github.com/skipstone-net/skipstone/internal/lab/testnet"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/wire"
	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

// signedBy returns a record that signer has signed in publisher's name.
func signedBy(signer *light.Member, publisher cert.Contact, life time.Duration, r *pb.Record) *pb.Records {
	key := signer.Host.Peerstore().PrivKey(signer.Host.ID())
	check(wire.SignRecord(key, publisher.Certificate, time.Now().Add(life), r))
	return &pb.Records{Publishers: [][]byte{publisher.Bytes()}, Records: []*pb.Record{r}}
}

// moveTo gives a record the contents of another, and leaves its proof.
func moveTo(other *pb.Record) func(*pb.Record) {
	return func(r *pb.Record) { r.Key, r.Name, r.Value = other.Key, other.Name, other.Value }
}

func TestForgedRecordsAreNeitherStoredNorBelieved(t *testing.T) {
	testnet.Run(t, small, func(t *testing.T, n *testnet.Net) {
		n.Grow(3, 0, "") // so all three own every key
		ctx, forger, victim, reader := t.Context(), n.Members[0], n.Members[1], n.Members[2]
		time.Sleep(time.Minute)
		self, ipnsName := forger.Node.Self(), newName()
		key, public := keyValue()
		genuine := func() *pb.Record { return keyRecord(key, public) }
		value := func(under, of name) *pb.Record {
			return &pb.Record{Kind: pb.RecordKind_VALUE, Key: []byte(keyOf(under.String())), Name: []byte(ipnsName.String()), Value: of.version(9)}
		}
		changed := func(r *pb.Records, change func(*pb.Record)) *pb.Records {
			change(r.Records[0])
			return r
		}
		certified := func(by crypto.PrivKey, expires time.Time) cert.Contact {
			c := *self.Certificate
			c.Expires = expires
			return cert.Contact{Certificate: must(cert.SignCertificate(by, c))}
		}

		// accepted reports whether another owner stores the records, and whether a
		// reader who gets them from the forger believes them.
		accepted := func(records *pb.Records) (stored, believed bool) {
			forger.Node.HandleQueries(wire.RecordsService, func(context.Context, cert.Key, byzskip.Message) []byte {
				return must(proto.Marshal(&pb.RecordsReply{Records: records}))
			})
			_, err := reader.DHT.GetValue(ctx, ipnsName.String())
			_, keyErr := reader.DHT.GetValue(ctx, key)
			believed = keyErr == nil || err == nil
			before, _ := victim.DHT.Held()
			put := must(proto.Marshal(&pb.RecordsRequest{Body: &pb.RecordsRequest_Put{Put: records}}))
			must(forger.Node.Query(ctx, cert.Key(records.Records[0].Key), wire.RecordsService, put, nil))
			after, _ := victim.DHT.Held()
			return after > before, believed
		}
		for what, records := range map[string]*pb.Records{
			"in another's name":         signedBy(forger, victim.Node.Self(), time.Hour, genuine()),
			"moved from another key":    changed(signedBy(victim, victim.Node.Self(), time.Hour, keyRecord(keyValue())), moveTo(genuine())),
			"with its life extended":    changed(signedBy(victim, victim.Node.Self(), -time.Second, genuine()), func(r *pb.Record) { r.Expires += 1e6 }),
			"expired":                   signedBy(victim, victim.Node.Self(), -time.Second, genuine()),
			"for ever":                  signedBy(forger, self, 100*time.Hour, genuine()),
			"by a stranger":             signedBy(forger, certified(newName().key, self.Expires), time.Hour, genuine()),
			"by a former member":        signedBy(forger, certified(n.Authority.Identity(), time.Now().Add(-48*time.Hour)), time.Hour, genuine()),
			"for another's peer ID":     signedBy(forger, self, time.Hour, &pb.Record{Kind: pb.RecordKind_PEER, Key: []byte(keyOf(victim.Host.ID()))}),
			"IPNS by another key":       signedBy(forger, self, time.Hour, value(ipnsName, newName())),
			"IPNS under another's name": signedBy(forger, self, time.Hour, value(newName(), ipnsName)),
		} {
			if stored, believed := accepted(records); stored || believed {
				t.Errorf("a record %s: stored %v, believed %v", what, stored, believed)
			}
		}
		if stored, believed := accepted(signedBy(forger, self, time.Hour, genuine())); !stored || !believed {
			t.Errorf("the control: stored %v, believed %v", stored, believed)
		}
		if err := victim.DHT.PutValue(ctx, ipnsName.String(), newName().version(1)); err == nil {
			t.Error("put a value signed by another key")
		}
	})
}

// An owner remembers which signatures it has checked.
func TestAForgeryCannotFollowInAGenuineRecordsSteps(t *testing.T) {
	testnet.Run(t, small, func(t *testing.T, n *testnet.Net) {
		n.Grow(3, 0, "") // so all three own every key
		forger, victim, owner := n.Members[0], n.Members[1], n.Members[2]
		key := victim.Host.Peerstore().PrivKey(victim.Host.ID())
		for what, forge := range map[string]func(*pb.Record){
			"the control": nil,
			"key":         moveTo(keyRecord(keyValue())),
			"life":        func(r *pb.Record) { r.Expires++ },
			"publisher":   func(r *pb.Record) { r.Publisher = []byte(forger.Host.ID()) },
			"signature":   func(r *pb.Record) { r.Signature = make([]byte, len(r.Signature)) },
		} {
			batch := make([]*pb.Record, 3)
			for i := range batch {
				batch[i] = keyRecord(keyValue())
				check(wire.SignRecord(key, victim.Certificate(), time.Now().Add(time.Hour), batch[i]))
			}
			batch = append(batch, proto.CloneOf(batch[2]))
			if forge != nil {
				forge(batch[3])
			}
			put, reply := &pb.Records{Publishers: [][]byte{victim.Node.Self().Bytes(), forger.Node.Self().Bytes()}, Records: batch}, new(pb.RecordsReply)
			s := must(forger.Node.NewStream(t.Context(), owner.Host.ID(), wire.RecordsProtocol))
			check(frame.Call(t.Context(), s, &pb.RecordsRequest{Body: &pb.RecordsRequest_Put{Put: put}}, reply, 1<<10))
			if !slices.Equal(reply.Held, []bool{true, true, true, forge == nil}) {
				t.Errorf("%s: the owner holds %v", what, reply.Held)
			}
		}
	})
}

// setLatency changes all of a member's links.
func setLatency(n *testnet.Net, m *light.Member, latency time.Duration) {
	for _, other := range n.Links.Peers() {
		for _, link := range n.Links.LinksBetweenPeers(m.Host.ID(), other) {
			link.SetOptions(mocknet.LinkOptions{Latency: latency})
		}
	}
}

func TestFiveQuickLiarsLoseToOneSlowHonestOwner(t *testing.T) {
	for _, attack := range []adversary.Attack{adversary.Lie, adversary.Collude, adversary.Mixed} {
		testnet.Run(t, testnet.Config{}, func(t *testing.T, n *testnet.Net) {
			n.Grow(14, 0, "")
			ctx, ipnsName := t.Context(), newName()
			owners, others := n.Owners(keyOf(ipnsName.String()))
			for i, m := range owners[1:] {
				n.Corrupt(m, attack.Of(i))
			}
			n.Settle()
			setLatency(n, owners[0], 10*testnet.Latency)
			sameOwners := 0
			for ; !slices.Equal(n.Graph().Owners(keyOf(block(sameOwners).Hash())), n.Graph().Owners(keyOf(ipnsName.String()))); sameOwners++ {
			}

			writer, reader := others[0], others[1]
			_, err := reader.DHT.GetValue(ctx, ipnsName.String())
			wantError(t, err, routing.ErrNotFound)
			check(writer.DHT.Provide(ctx, block(sameOwners), true))
			for seq := range 7 {
				value := ipnsName.version(seq)
				check(writer.DHT.PutValue(ctx, ipnsName.String(), value))
				wantValue(t, reader, ipnsName, value)
				wantProvider(t, reader, block(sameOwners), writer)
			}
		})
	}
}

func TestEmptyAnswersDoNotHideARecordWhoseHoldersAreBusy(t *testing.T) {
	testnet.Run(t, testnet.Config{}, func(t *testing.T, n *testnet.Net) {
		n.Grow(14, 0, "")
		n.Settle()
		owners, others := n.Owners(keyOf(block(0).Hash()))
		writer, reader := others[0], others[1]
		check(writer.DHT.Provide(t.Context(), block(0), true))
		showProviders(&pb.RecordsReply{Found: new(pb.Found)}, owners[:2]...)
		// The holders hear nothing until just after one lookup has settled for two answers.
		for _, m := range owners[2:] {
			setLatency(n, m, time.Second)
			time.AfterFunc(500*time.Millisecond, func() { setLatency(n, m, testnet.Latency) })
		}
		wantProvider(t, reader, block(0), writer)
	})
}

func FuzzRequestsAndReplies(f *testing.F) {
	record := &pb.Record{Kind: pb.RecordKind_VALUE, Key: make([]byte, 32), Name: []byte("/ipns/x"), Expires: 1 << 40}
	records := &pb.Records{Publishers: [][]byte{{1}}, Records: []*pb.Record{record}}
	f.Add(must(proto.Marshal(&pb.RecordsRequest{Body: &pb.RecordsRequest_Put{Put: records}})))
	f.Add(must(proto.Marshal(&pb.RecordsRequest{Body: &pb.RecordsRequest_Get{Get: pb.RecordKind_PEER}})))
	f.Add(must(proto.Marshal(&pb.RecordsRequest{Body: &pb.RecordsRequest_Offer{Offer: &pb.Offer{Summaries: []*pb.Summary{{}}}}})))
	f.Add(must(proto.Marshal(&pb.RecordsReply{Records: records, Held: []bool{true}})))
	f.Add(must(proto.Marshal(&pb.RecordsRequest{Body: &pb.RecordsRequest_Find{Find: &pb.Find{First: 1, Last: 2}}})))
	unsigned := &pb.Parcel{Publisher: []byte{1}, Runs: []*pb.Excerpt{{Statement: &pb.Statement{Count: 1}, Slices: []*pb.Slice{{}}}}}
	f.Add(must(proto.Marshal(&pb.RecordsReply{Found: &pb.Found{Parcels: []*pb.Parcel{unsigned}}})))
	f.Fuzz(func(t *testing.T, raw []byte) {
		raw = raw[:min(len(raw), byzskip.MaxPayload)]
		testnet.Run(t, small, func(t *testing.T, n *testnet.Net) {
			n.Grow(2, 0, "")
			time.Sleep(2 * time.Second)
			attacker, victim := n.Members[0], n.Members[1]
			// Give the records a publisher that verifies, so that they get further.
			var request pb.RecordsRequest
			if proto.Unmarshal(raw, &request) == nil && request.GetPut() != nil {
				request.GetPut().Publishers = [][]byte{attacker.Node.Self().Bytes()}
				for _, r := range request.GetPut().Records {
					r.Publisher, r.Expires = []byte(attacker.Host.ID()), time.Now().Add(time.Hour).UnixMilli()
				}
			}
			before, _ := victim.DHT.Held()
			_, _ = attacker.Node.Query(t.Context(), "key", wire.RecordsService, raw, nil)
			s := must(attacker.Node.NewStream(t.Context(), victim.Host.ID(), wire.RecordsProtocol))
			_ = frame.Call(t.Context(), s, &request, new(pb.RecordsReply), wire.MaxFrame)
			attacker.Node.HandleQueries(wire.RecordsService, func(context.Context, cert.Key, byzskip.Message) []byte { return raw })
			if after, _ := victim.DHT.Held(); after != before || len(providers(victim, block(1))) > 0 {
				t.Error("an unsigned record was accepted")
			}
		})
	})
}
