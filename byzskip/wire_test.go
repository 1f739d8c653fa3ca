package byzskip_test

import (
	"context"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipstone-net/skipstone/byzskip"
	"github.com/skipstone-net/skipstone/internal/authority"
	"github.com/skipstone-net/skipstone/internal/base/frame"
	"github.com/skipstone-net/skipstone/internal/lab/adversary"
	"github.com/skipstone-net/skipstone/internal/lab/light"
	"github.com/skipstone-net/skipstone/internal/lab/testnet"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/core"
	"github.com/skipstone-net/skipstone/internal/protocol/wire"
	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

// A speaker writes the wire protocol by hand.
type speaker struct {
	host.Host
	certificate *cert.Certificate
}

func newSpeaker(n *testnet.Net) speaker {
	h := n.Host()
	return speaker{h, n.Enrol(h, authority.Terms{}).Certificate}
}

// say opens a stream with the given hello, and sends a message to the victim
// that it has signed itself in the name of origin. It returns how many arrive.
func (s speaker) say(t *testing.T, victim *light.Member, hello, origin []byte) int {
	inbox := victim.Node.Subscribe("")
	defer inbox.Close()
	request := &core.Request{
		Origin: s.certificate, ID: uint64(time.Now().UnixNano()), Kind: core.Unicast,
		Target: victim.Certificate().Key, Expires: time.Now().Add(30 * time.Second),
	}
	request.Signature = must(s.Peerstore().PrivKey(s.ID()).Sign(request.SignedBytes()))
	self := cert.Contact{Certificate: s.certificate}
	f := wire.NewEncoder(self, func(peer.ID) *cert.Addresses { return nil }).Encode(self, &core.Forward{Request: request, Hops: 1})
	f.GetForward().Origin = &pb.Ref{Slot: 1, Contact: origin}

	stream := must(frame.Open(t.Context(), s, peer.AddrInfo{ID: victim.Host.ID()}, wire.OverlayProtocol))
	defer stream.Close()
	check(frame.Write(stream, &pb.Hello{Contact: hello}))
	_ = frame.Write(stream, f) // the victim may have hung up
	return len(received(inbox))
}

func TestBadCertificatesAreDropped(t *testing.T) {
	testnet.Run(t, small, func(t *testing.T, n *testnet.Net) {
		n.Grow(2, 0, "")
		victim, s := n.Members[0], newSpeaker(n)
		contact := func(c *cert.Certificate) []byte { return cert.Contact{Certificate: c}.Bytes() }
		genuine := contact(s.certificate)

		forged := slices.Clone(genuine)
		forged[slices.Index(forged, '0')+10] ^= 1
		stale := *s.certificate
		stale.Expires = time.Now().Add(-time.Second)
		stranger, _, _ := crypto.GenerateEd25519Key(nil)
		for name, bad := range map[string][]byte{
			"forged":         forged,
			"expired":        contact(must(cert.SignCertificate(n.Authority.Identity(), stale))),
			"foreign":        contact(must(cert.SignCertificate(stranger, *s.certificate))),
			"another peer's": contact(n.Members[1].Certificate()),
		} {
			if s.say(t, victim, bad, genuine) != 0 {
				t.Errorf("a link with a %s certificate was believed", name)
			}
			if s.say(t, victim, genuine, bad) != 0 {
				t.Errorf("a request with a %s certificate was delivered", name)
			}
			if s.say(t, victim, genuine, genuine) != 1 {
				t.Fatal("the control was not delivered")
			}
		}
	})
}

func TestANeighbourThatStopsReadingDelaysNobody(t *testing.T) {
	testnet.Run(t, small, func(t *testing.T, n *testnet.Net) {
		n.Grow(3, 0, "")
		origin, deaf, listener := n.Members[0], n.Corrupt(n.Members[1], adversary.Stall), n.Members[1]
		hold, release := context.WithCancel(t.Context())
		defer release()
		n.Settle()
		deaf.Host.SetStreamHandler(wire.OverlayProtocol, func(s network.Stream) {
			<-hold.Done()
			_ = s.Reset()
		})
		for _, conn := range origin.Host.Network().ConnsToPeer(deaf.Host.ID()) {
			for _, s := range conn.GetStreams() {
				if s.Stat().Direction == network.DirOutbound {
					_ = s.Reset()
				}
			}
		}

		inbox, began := listener.Node.Subscribe(""), time.Now()
		for range 100 { // three times what its queue holds, and each also goes to the deaf owner
			check(origin.Node.Send(t.Context(), listener.Certificate().Key, "", make([]byte, byzskip.MaxPayload)))
			must(inbox.Next(t.Context()))
		}
		if took := time.Since(began); took > 100*2*testnet.Latency || len(origin.Table().Neighbours()) != 2 {
			t.Errorf("took %v in virtual time", took)
		}
	})
}

// pour sends the victim messages in one write, on a stream that stays open.
func (s speaker) pour(t *testing.T, victim *light.Member, messages []core.Message) {
	self := cert.Contact{Certificate: s.certificate}
	encoder := wire.NewEncoder(self, func(peer.ID) *cert.Addresses { return nil })
	flood := must(frame.Append(nil, &pb.Hello{Contact: self.Bytes()}))
	for _, m := range messages {
		flood = must(frame.Append(flood, encoder.Encode(self, m)))
	}
	stream := must(frame.Open(t.Context(), s, peer.AddrInfo{ID: victim.Host.ID()}, wire.OverlayProtocol))
	go func() { _, _ = stream.Write(flood) }() // it ends with the network
}

func (s speaker) queries(victim *light.Member, service string, count int) (messages []core.Message) {
	for id := range uint64(count) {
		request := &core.Request{Origin: s.certificate, ID: id + 1, Kind: core.Query, Service: service, Target: victim.Certificate().Key, Expires: time.Now().Add(30 * time.Second)}
		request.Signature = must(s.Peerstore().PrivKey(s.ID()).Sign(request.SignedBytes()))
		messages = append(messages, &core.Forward{Request: request, Hops: 1})
	}
	return messages
}

func wantServed(t *testing.T, victim, other *light.Member) {
	t.Helper()
	victim.Node.HandleQueries("quick", func(context.Context, cert.Key, byzskip.Message) []byte { return []byte("served") })
	result := must(other.Node.Query(t.Context(), victim.Certificate().Key, "quick", nil, nil))
	if !slices.ContainsFunc(result.Answers, func(m byzskip.Message) bool { return string(m.Data) == "served" }) {
		t.Errorf("another got %v", result.Answers)
	}
}

func TestAFloodOfMessagesIsPacedAndOthersAreServed(t *testing.T) {
	const burst, perSecond = 8192, 2000
	testnet.Run(t, small, func(t *testing.T, n *testnet.Net) {
		n.Grow(3, 0, "")
		victim := n.Members[0]
		var reached atomic.Bool
		victim.Node.HandleQueries("last", func(context.Context, cert.Key, byzskip.Message) []byte {
			reached.Store(true)
			return nil
		})
		// Answers to nothing meet no other limit, and the query behind them shows how far it has read.
		for count, paced := range map[int]bool{burst / 2: false, burst + 3*perSecond: true} {
			reached.Store(false)
			s := newSpeaker(n)
			s.pour(t, victim, append(slices.Repeat([]core.Message{&core.Tell{Nonce: 1}}, count), s.queries(victim, "last", 1)...))
			time.Sleep(time.Second)
			if reached.Load() == paced {
				t.Errorf("%d messages were read in a second: %t", count, reached.Load())
			}
			wantServed(t, victim, n.Members[1])
			n.Eventually("all are read", 10*time.Second, func(context.Context) bool { return reached.Load() })
		}
	})
}

func TestOneOriginHoldsOnlyItsShareOfHandlers(t *testing.T) {
	const share = 128
	testnet.Run(t, small, func(t *testing.T, n *testnet.Net) {
		n.Grow(3, 0, "")
		victim := n.Members[0]
		// The same queries, in small batches, to a handler that returns and to one that does not.
		for service, want := range map[string]int32{"returns": share + 32, "stalls": share} {
			var handled atomic.Int32
			victim.Node.HandleQueries(service, func(ctx context.Context, _ cert.Key, _ byzskip.Message) []byte {
				if handled.Add(1); service == "stalls" {
					<-ctx.Done()
				}
				return nil
			})
			s := newSpeaker(n)
			for batch := range slices.Chunk(s.queries(victim, service, share+32), share/2) {
				s.pour(t, victim, batch)
				time.Sleep(time.Second)
			}
			if handled.Load() != want {
				t.Errorf("a handler that %s got %d queries, and should get %d", service, handled.Load(), want)
			}
			wantServed(t, victim, n.Members[1])
		}
	})
}
