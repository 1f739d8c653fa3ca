package ncert_test

import (
	"errors"
	"math/rand/v2"
	"strings"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/crypto"
	"google.golang.org/protobuf/proto"

	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/ncert"
	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

// A world is the paper's: nodes named by letters, two neighbours on each side, and
// a delivery interval of 100. Each node's clock is hours from the next one's.
type world struct {
	*ncert.Verifier
	charter *cert.Charter
}

func keyOf(node byte) crypto.PrivKey {
	key, _, _ := crypto.GenerateEd25519Key(rand.NewChaCha8([32]byte{node}))
	return key
}

func at(seconds int) time.Time { return time.Unix(1e9+int64(seconds), 0) }

func offset(node byte) time.Duration { return time.Duration(int(node)-'C') * 5 * time.Hour }

func newWorld() world {
	charter := must(cert.SignCharter(keyOf(0), cert.DefaultParams()))
	return world{must(ncert.NewVerifier(charter)), charter}
}

func (w world) certificate(node byte) *cert.Certificate {
	c := cert.Certificate{PublicKey: keyOf(node).GetPublic(), Key: cert.Key(node), Vector: cert.Vector(strings.Repeat("0", cert.VectorSize)), Expires: at(1000)}
	return must(cert.SignCertificate(keyOf(0), c))
}

// nCert is that of a node on the given ring, whose length serves as its serial.
func (w world) nCert(ring string, node byte) *ncert.NCert {
	body := &pb.NCert{Certificate: w.certificate(node).Bytes(), Serial: uint64(len(ring)), ClockOffset: offset(node).Milliseconds(), Interval: 100_000}
	neighbour := func(step int) *pb.Neighbour {
		other := ring[(strings.IndexByte(ring, node)+step+len(ring))%len(ring)]
		return &pb.Neighbour{Key: []byte{other}, Peer: []byte(w.certificate(other).Peer)}
	}
	body.Predecessors, body.Successors = []*pb.Neighbour{neighbour(-1), neighbour(-2)}, []*pb.Neighbour{neighbour(1), neighbour(2)}
	return must(w.NCert(must(ncert.Sign(keyOf(0), w.charter.Network, body))))
}

func (w world) delivery(ring string, node byte, seconds int) *pb.Signed {
	return must(w.nCert(ring, node).Deliver(keyOf(node), at(seconds).Add(-offset(node))))
}

// set is C's, made at time 210 from deliveries at the given times.
func (w world) set(ring string, times map[byte]int, more ...*pb.Signed) *pb.Signed {
	for node, seconds := range times {
		more = append(more, w.delivery(ring, node, seconds))
	}
	return must(w.nCert(ring, 'C').Prove(keyOf('C'), at(210), []byte("nonce"), more))
}

func (w world) verify(set *pb.Signed, key cert.Key) (ncert.Proof, error) {
	return w.Set(set, key, []byte("nonce"), at(209), at(211))
}

const ring = "ABCEFGH"

// A's delivery is at 110 and not figure 5's 100, which would be stale, although the
// paper's text calls it fresh.
func TestThePapersFigures(t *testing.T) {
	const ring = "ABCDEFG"
	w := newWorld()
	if p, err := w.verify(w.set(ring, map[byte]int{'A': 110, 'B': 120, 'D': 160, 'E': 180}), "C"); err != nil || p.Owner.Key != "C" || p.Holes != 0 {
		t.Errorf("figure 5: %+v, %v", p, err)
	}
	if _, err := w.verify(w.set(ring, map[byte]int{'A': 110, 'B': 120, 'D': 60, 'E': 180}), "C"); !errors.Is(err, ncert.ErrStale) {
		t.Errorf("figure 8: %v", err)
	}
	if p, err := w.verify(w.set(ring, map[byte]int{'A': 110, 'D': 160, 'E': 180}), "C"); err != nil || p.Holes != 1 {
		t.Errorf("figure 9: %+v, %v", p, err)
	}
}

func TestWhoseKeyItIs(t *testing.T) {
	w := newWorld()
	set := w.set(ring, map[byte]int{'A': 200, 'B': 200, 'E': 200, 'F': 200})
	for key, want := range map[cert.Key]cert.Key{"C": "C", "D": "C", "B!": "B", "B": "", "E": "", "Z": ""} {
		if p, err := w.verify(set, key); p.Owner.Key != want || errors.Is(err, ncert.ErrFalseOwner) != (want == "") {
			t.Errorf("%s: owner %q, %v", string(key), string(p.Owner.Key), err)
		}
	}
}

func TestOneHonestNeighbourExposesAHiddenNewcomer(t *testing.T) {
	w := newWorld()
	accomplices := map[byte]int{'A': 200, 'B': 200, 'F': 200}
	if _, err := w.verify(w.set(ring, accomplices, w.delivery("ABCDEFGH", 'E', 200)), "D"); !errors.Is(err, ncert.ErrFalseOwner) {
		t.Errorf("got %v", err)
	}
	// A neighbour that has yet to hear of a departure blames nobody.
	if _, err := w.verify(w.set(ring+"IJ", accomplices, w.delivery("ABCDEFGH", 'E', 200)), "D"); err != nil {
		t.Errorf("got %v", err)
	}
}

func TestForgeriesAndReplays(t *testing.T) {
	w := newWorld()
	others := map[byte]int{'A': 200, 'B': 200, 'F': 200}
	for name, delivery := range map[string]*pb.Signed{
		"signed by the accused": must(w.nCert(ring, 'E').Deliver(keyOf('C'), at(200).Add(-offset('E')))),
		"twice":                 w.delivery(ring, 'A', 199),
		"a stranger's":          w.delivery(ring, 'H', 200),
	} {
		if _, err := w.verify(w.set(ring, others, delivery), "C"); !errors.Is(err, cert.ErrForged) {
			t.Errorf("a delivery %s: %v", name, err)
		}
	}
	if _, err := w.verify(w.set(ring, others, w.delivery(ring, 'E', 900)), "C"); !errors.Is(err, ncert.ErrStale) {
		t.Errorf("a delivery dated ahead: %v", err)
	}
	if _, err := w.Set(w.set(ring, others), "C", []byte("another"), at(209), at(211)); !errors.Is(err, ncert.ErrReplayed) {
		t.Errorf("another nonce: %v", err)
	}
	if _, err := w.Set(w.set(ring, others), "C", []byte("nonce"), at(400), at(401)); !errors.Is(err, ncert.ErrStale) {
		t.Errorf("a set dated back to suit its deliveries: %v", err)
	}
}

func FuzzSet(f *testing.F) {
	w := newWorld()
	f.Add(w.set(ring, map[byte]int{'A': 200, 'E': 200}).Payload)
	f.Fuzz(func(t *testing.T, payload []byte) {
		var body pb.NCertSet
		if proto.Unmarshal(payload, &body) != nil {
			return
		}
		// The accused signs whatever it likes.
		set := must(w.nCert(ring, 'C').Prove(keyOf('C'), time.UnixMilli(body.Time), body.Nonce, body.Deliveries))
		_, _ = w.Peek(&pb.Signed{Payload: payload})
		if p, err := w.verify(set, "D"); err == nil && (p.Holes < 2 || p.Owner.Key != "C") {
			t.Errorf("it proves more than was signed: %+v", p)
		}
	})
}
