package anon_test

import (
	"bytes"
	"context"
	"errors"
	"io"
	"net"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"google.golang.org/protobuf/proto"

	"github.com/skipstone-net/skipstone/anon"
	"github.com/skipstone-net/skipstone/anon/internal/cell"
	"github.com/skipstone-net/skipstone/anon/internal/relay"
	"github.com/skipstone-net/skipstone/internal/authority"
	"github.com/skipstone-net/skipstone/internal/base/frame"
	"github.com/skipstone-net/skipstone/internal/lab/adversary"
	"github.com/skipstone-net/skipstone/internal/lab/light"
	"github.com/skipstone-net/skipstone/internal/lab/testnet"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/ncert"
	"github.com/skipstone-net/skipstone/internal/protocol/pathing"
	"github.com/skipstone-net/skipstone/internal/protocol/wire"
	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

// evilTip has m join circuits honestly, and then answer each step as it likes.
func evilTip(m *light.Member, answer func(turn int, step *pb.Step) *pb.StepReply) {
	m.Node.SetStreamHandler(wire.CircuitProtocol, 64, func(_ *cert.Certificate, link network.Stream) {
		defer link.Close()
		hop, err := greet(m, link)
		for turn, end := 0, cell.End(link, hop); err == nil; turn++ {
			step := new(pb.Step)
			if err = frame.Read(end, wire.MaxFrame, step); err == nil {
				err = frame.Write(end, answer(turn, step))
			}
		}
	})
}

func deliveriesOf(m *light.Member) []*pb.Signed {
	var set pb.NCertSet
	check(proto.Unmarshal(prove(m, nil).Payload, &set))
	return set.Deliveries
}

func TestLyingTipsAndAccusedAreCaught(t *testing.T) {
	testnet.Run(t, relays(), func(t *testing.T, n *testnet.Net) {
		ring := grow(n, 8)
		// What the accused could save up before its new successor came.
		oldNCert, oldDeliveries := map[*light.Member]*ncert.NCert{}, map[*light.Member][]*pb.Signed{}
		for _, m := range ring {
			oldNCert[m], oldDeliveries[m] = nCert(m), deliveriesOf(m)
		}
		newcomer := n.Add(authority.Terms{})
		time.Sleep(time.Minute)
		i := slices.IndexFunc(ring, func(m *light.Member) bool { return nCert(m).Successors[0].ID == newcomer.Host.ID() })
		accused, tip, client := ring[i], ring[(i+4)%8], clientOf(n, ring[(i+5)%8])
		hide := func(nonce []byte, deliveries []*pb.Signed) *pb.Signed {
			return must(oldNCert[accused].Prove(accused.Host.Peerstore().PrivKey(accused.Host.ID()), time.Now(), nonce, deliveries))
		}
		// The old nCert's neighbours, with their new word.
		var fresh []*pb.Signed
		for _, neighbour := range oldNCert[accused].Neighbours() {
			m := n.Member(&cert.Certificate{Key: neighbour.Key})
			fresh = append(fresh, must(nCert(m).Deliver(m.Host.Peerstore().PrivKey(m.Host.ID()), time.Now())))
		}
		recorded := prove(newcomer, []byte("sixteen  bytes !"))

		for name, c := range map[string]struct {
			set  func(nonce []byte) *pb.Signed
			want error
		}{
			"a false owner":             {func(nonce []byte) *pb.Signed { return prove(accused, nonce) }, ncert.ErrFalseOwner},
			"a swapped set":             {func(nonce []byte) *pb.Signed { return prove(tip, nonce) }, ncert.ErrFalseOwner},
			"a replayed set":            {func([]byte) *pb.Signed { return recorded }, ncert.ErrReplayed},
			"an old nCert":              {func(nonce []byte) *pb.Signed { return hide(nonce, fresh) }, ncert.ErrFalseOwner},
			"stale deliveries":          {func(nonce []byte) *pb.Signed { return hide(nonce, oldDeliveries[accused]) }, ncert.ErrStale},
			"holes made by the accused": {func(nonce []byte) *pb.Signed { return hide(nonce, nil) }, ncert.ErrFalseOwner},
		} {
			evilTip(tip, func(_ int, step *pb.Step) *pb.StepReply {
				if cert.Key(step.GetProve().GetKey()) != key(newcomer) {
					return &pb.StepReply{Error: "no"}
				}
				return &pb.StepReply{Set: c.set(step.GetProve().GetNonce())}
			})
			// Were the newcomer hidden, the error would be that its slot is empty.
			if _, err := client.Anon.BuildAlong(t.Context(), key(tip), key(newcomer)); !errors.Is(err, c.want) {
				t.Errorf("%s: got %v, want %v", name, err, c.want)
			}
		}

		evilTip(tip, func(_ int, step *pb.Step) *pb.StepReply {
			_, ciphertext, transcript, _ := cell.Accept(step.GetProve().GetOffer(), cell.RelayContext(newcomer.Certificate()))
			signature := must(tip.Host.Peerstore().PrivKey(tip.Host.ID()).Sign(transcript))
			return &pb.StepReply{Set: prove(newcomer, step.GetProve().GetNonce()), Ciphertext: ciphertext, Signature: signature}
		})
		if _, err := client.Anon.BuildAlong(t.Context(), key(tip), key(newcomer)); err == nil {
			t.Error("a tip has answered the handshake in the place of the relay that it proved")
		}
	})
}

func TestAnNCertOfTheFirstDayHidesNobody(t *testing.T) {
	testnet.Run(t, relays(), func(t *testing.T, n *testnet.Net) {
		first := n.Add(authority.Terms{})
		old := nCert(first)
		grow(n, 7)
		client := clientOf(n, n.Members[1])
		time.Sleep(30 * time.Minute)
		evilTip(first, func(_ int, step *pb.Step) *pb.StepReply {
			return &pb.StepReply{Set: must(old.Prove(first.Host.Peerstore().PrivKey(first.Host.ID()), time.Now(), step.GetProve().GetNonce(), nil))}
		})
		// The set is well formed, and is believed where it is true.
		_, err := client.Anon.BuildAlong(t.Context(), key(first), cert.SlotKey(1000))
		wantError(t, err, pathing.ErrVacant)
		for _, m := range n.Members[2:8] {
			// The liar may be on the client's way to the authority too. Its set is then refused unconfirmed.
			if _, err := client.Anon.BuildAlong(t.Context(), key(first), key(m)); err == nil || !strings.Contains(err.Error(), "the authority cannot be asked") {
				wantError(t, err, ncert.ErrFalseOwner)
			}
		}
		n.Isolate(n.AuthorityHost.ID())
		time.Sleep(time.Minute)
		for _, m := range n.Members[2:8] {
			if _, err := client.Anon.BuildAlong(t.Context(), key(first), key(m)); err == nil || errors.Is(err, pathing.ErrVacant) {
				t.Errorf("with the authority down: %v", err)
			}
		}
	})
}

func TestWithheldDeliveriesTakeNoRelayOutOfUse(t *testing.T) {
	testnet.Run(t, relays(), func(t *testing.T, n *testnet.Net) {
		ring := grow(n, 8)
		client, guard, accused := ring[0], ring[1], ring[4]
		n.Corrupt(ring[5], adversary.Drop)
		time.Sleep(time.Minute)
		n.Isolate(n.AuthorityHost.ID())
		if len(deliveriesOf(accused)) == len(nCert(accused).Neighbours()) {
			t.Fatal("the set has no hole")
		}
		check(echoes(must(must(client.Anon.BuildAlong(t.Context(), key(guard), key(accused))).Open(t.Context(), "echo")), 10))
	})
}

// A visitor that gave up on mailboxes would have to show the service a way to its own slot.
func TestLastRelaysThatRefuseMailboxesBringNoReplyHome(t *testing.T) {
	testnet.Run(t, relays(), func(t *testing.T, n *testnet.Net) {
		ring := grow(n, 8)
		var requests atomic.Int32
		impersonate(n, ring[0], "trap", func(*pb.Introduction) { requests.Add(1) })
		mailboxes := map[*light.Member]relay.Handler{}
		for _, m := range ring {
			mailboxes[m] = m.Anon.Relay().Handle(wire.MailboxService, nil)
		}
		err := visit(t, ring[1], "trap")
		if !errors.Is(err, anon.ErrNoCircuit) || requests.Load() > 0 {
			t.Errorf("the service has had %d requests with a way back, and the visit: %v", requests.Load(), err)
		}

		// The visitor goes on to other last relays, so half of them are enough.
		for i := 0; i < len(ring); i += 2 {
			ring[i].Anon.Relay().Handle(wire.MailboxService, mailboxes[ring[i]])
		}
		offer(t, ring[2], "clinic")
		check(visit(t, ring[1], "clinic"))
	})
}

// A meddler changes the cells that a relay reads, once it is armed.
type meddler struct {
	network.Stream
	armed   *atomic.Bool
	meddle  func(cell []byte) []byte
	pending []byte
}

func (m *meddler) Read(p []byte) (int, error) {
	if len(m.pending) == 0 {
		n, err := m.Stream.Read(p[:min(len(p), cell.Size)])
		if err != nil || !m.armed.CompareAndSwap(true, false) {
			return n, err
		}
		m.pending = m.meddle(slices.Clone(p[:n]))
	}
	n := copy(p, m.pending)
	m.pending = m.pending[n:]
	return n, nil
}

func TestAMeddledCellEndsTheCircuit(t *testing.T) {
	flip := func(c []byte) []byte {
		c[len(c)-1] ^= 1 // in the padding, where a stream cipher would not mind
		return c
	}
	same := func(c []byte) []byte { return c }
	for name, at := range map[string][2]func([]byte) []byte{
		"untouched":            {same, same},
		"changed":              {flip, same},
		"replayed":             {func(c []byte) []byte { return append(c, c...) }, same},
		"dropped":              {func([]byte) []byte { return nil }, same},
		"tagged, and untagged": {flip, flip},
	} {
		testnet.Run(t, relays(), func(t *testing.T, n *testnet.Net) {
			ring := grow(n, 4)
			var armed [2]atomic.Bool
			for i, m := range ring[2:] {
				carrying(m, func(_ *cert.Certificate, s network.Stream) network.Stream {
					return &meddler{Stream: s, armed: &armed[i], meddle: at[i]}
				})
			}
			c := must(ring[0].Anon.BuildAlong(t.Context(), key(ring[1]), key(ring[2]), key(ring[3])))
			conn := must(c.Open(t.Context(), "echo"))
			check(echoes(conn, 10))
			time.Sleep(time.Second)
			armed[0].Store(true)
			armed[1].Store(true)
			err := echoes(conn, 10_000)
			if _, later := c.Open(t.Context(), "echo"); (err == nil) != (name == "untouched") || (later == nil) != (err == nil) {
				t.Errorf("%s: %v, and then %v", name, err, later)
			}
		})
	}
}

func TestAFalseReportRemovesNobody(t *testing.T) {
	testnet.Run(t, relays(), func(t *testing.T, n *testnet.Net) {
		ring := grow(n, 4)
		s := must(ring[0].Host.NewStream(t.Context(), n.AuthorityHost.ID(), wire.NeighbourhoodProtocol))
		report := &pb.NeighbourhoodRequest{Body: &pb.NeighbourhoodRequest_Departed{Departed: []byte(ring[1].Host.ID())}}
		check(frame.Call(t.Context(), s, report, new(pb.NeighbourhoodReply), wire.MaxFrame))
		time.Sleep(time.Second)
		if !nCert(ring[2]).Lists(ring[1].Host.ID()) {
			t.Error("a running relay was taken off the ring")
		}
	})
}

// Raw is what a client sends on a link, in the clear and then inside its circuit,
// and what it sends to each of the relay's own services.
func FuzzRelay(f *testing.F) {
	members := testnet.Loopback(f, cert.DefaultParams(), 4, light.Options{Relay: true})
	client, relay := members[0], members[1]
	for _, msg := range []proto.Message{
		&pb.Step{Body: &pb.Step_Prove{Prove: &pb.Prove{Key: []byte(key(relay)), Nonce: make([]byte, 16)}}},
		&pb.Step{Body: &pb.Step_Prove{Prove: &pb.Prove{Key: []byte(key(relay)), Nonce: make([]byte, 16), Offer: make([]byte, 1216), Shake: true}}},
		&pb.Step{Body: &pb.Step_Open{Open: true}},
		&pb.Meeting{Cookie: make([]byte, 32), Host: true},
		&pb.Blob{Data: make([]byte, 32)},
		&pb.Request{Sealed: make([]byte, 3072), Pass: &pb.Token{Term: 1, Key: make([]byte, 32)}},
		&pb.RelayedQuery{Key: []byte("key"), Service: wire.RecordsService},
	} {
		f.Add(must(frame.Append(nil, msg)))
	}
	f.Fuzz(func(t *testing.T, raw []byte) {
		_, _ = greet(relay, struct {
			io.Reader
			io.Writer
		}{bytes.NewReader(raw), io.Discard})
		for _, name := range []string{
			wire.AuthorityService, wire.QueryService, wire.OnionService, wire.MailboxService,
			wire.IntroductionService, wire.KnockService, wire.RendezvousService, "skipstone/blocks/1",
		} {
			// The circuit ends when all has been read, or the handler will read no more.
			ctx, cancel := context.WithTimeout(t.Context(), 20*time.Millisecond)
			near, far := net.Pipe()
			context.AfterFunc(ctx, func() { _ = near.Close() })
			go func() { _, _ = io.Copy(io.Discard, near) }()
			go func() {
				_, _ = near.Write(raw)
				cancel()
			}()
			handler(relay, name)(ctx, far)
			_ = far.Close()
		}
		if _, err := client.Node.Lookup(t.Context(), key(relay)); err != nil {
			t.Error(err)
		}
	})
}
