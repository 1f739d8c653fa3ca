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

	"github.com/skipstone-net/skipstone/authority"
	"github.com/skipstone-net/skipstone/authority/cert"
	"github.com/skipstone-net/skipstone/byzskip"
	"github.com/skipstone-net/skipstone/byzskip/core"
	"github.com/skipstone-net/skipstone/internal/base/frame"
	"github.com/skipstone-net/skipstone/internal/lab/adversary"
	"github.com/skipstone-net/skipstone/internal/lab/light"
	"github.com/skipstone-net/skipstone/internal/lab/testnet"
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
		for range 100 { // three times what its queue holds
			check(origin.Node.Multicast(t.Context(), byzskip.Prefix(""), "", make([]byte, byzskip.MaxPayload)))
			must(inbox.Next(t.Context()))
		}
		if took := time.Since(began); took > 100*2*testnet.Latency || len(origin.Table().Neighbours()) != 2 {
			t.Errorf("took %v in virtual time", took)
		}
	})
}

func TestAFloodOfLookupsIsPacedAndOthersAreServed(t *testing.T) {
	testnet.Run(t, small, func(t *testing.T, n *testnet.Net) {
		n.Grow(3, 0, "")
		victim, s := n.Members[0], newSpeaker(n)
		var handled atomic.Int32
		victim.Node.HandleQueries("slow", func(ctx context.Context, _ cert.Key, _ byzskip.Message) []byte {
			handled.Add(1)
			<-ctx.Done()
			return nil
		})
		self := cert.Contact{Certificate: s.certificate}
		encoder := wire.NewEncoder(self, func(peer.ID) *cert.Addresses { return nil })
		stream := must(frame.Open(t.Context(), s, peer.AddrInfo{ID: victim.Host.ID()}, wire.OverlayProtocol))
		defer stream.Close()
		check(frame.Write(stream, &pb.Hello{Contact: self.Bytes()}))
		var flood []byte
		for id := range uint64(3000) {
			request := &core.Request{Origin: s.certificate, ID: id + 1, Kind: core.Query, Service: "slow", Target: victim.Certificate().Key, Expires: time.Now().Add(30 * time.Second)}
			request.Signature = must(s.Peerstore().PrivKey(s.ID()).Sign(request.SignedBytes()))
			flood = must(frame.Append(flood, encoder.Encode(self, &core.Forward{Request: request, Hops: 1})))
		}
		must(stream.Write(flood))
		time.Sleep(time.Second)

		victim.Node.HandleQueries("quick", func(context.Context, cert.Key, byzskip.Message) []byte { return []byte("served") })
		result := must(n.Members[1].Node.Query(t.Context(), victim.Certificate().Key, "quick", nil, nil))
		if got := handled.Load(); got == 0 || got > 300 || !slices.ContainsFunc(result.Answers, func(m byzskip.Message) bool { return string(m.Data) == "served" }) {
			t.Errorf("%d of the flood are being handled, and another got %v", got, result.Answers)
		}
	})
}
