package authority_test

import (
	"crypto/ecdh"
	"crypto/ed25519"
	"crypto/hpke"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/host"
	"google.golang.org/protobuf/proto"

	"github.com/skipstone-net/skipstone/internal/authority"
	"github.com/skipstone-net/skipstone/internal/base/frame"
	"github.com/skipstone-net/skipstone/internal/lab/rig"
	"github.com/skipstone-net/skipstone/internal/lab/testnet"
	"github.com/skipstone-net/skipstone/internal/protocol/sealed"
	"github.com/skipstone-net/skipstone/internal/protocol/token"
	"github.com/skipstone-net/skipstone/internal/protocol/wire"
	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

// A registrant is a client that carries its own sealed requests.
type registrant struct {
	n     *testnet.Net
	host  host.Host
	sizes map[int]bool // of the sealed replies
}

func newRegistrant(n *testnet.Net) *registrant {
	r := &registrant{n, n.Host(), map[int]bool{}}
	n.Enrol(r.host, authority.Terms{Client: true})
	return r
}

func (r *registrant) call(request *pb.NeighbourhoodRequest) *pb.NeighbourhoodReply {
	time.Sleep(100 * time.Millisecond) // to stay within a member's rate
	s, err := r.host.NewStream(r.n.T.Context(), r.n.AuthorityHost.ID(), wire.NeighbourhoodProtocol)
	r.n.Must(err)
	reply := new(pb.NeighbourhoodReply)
	r.n.Must(frame.Call(r.n.T.Context(), s, request, reply, wire.MaxFrame))
	return reply
}

func (r *registrant) keys() *pb.NeighbourhoodReply {
	return r.call(&pb.NeighbourhoodRequest{Body: &pb.NeighbourhoodRequest_Enlist{Enlist: new(pb.Enlist)}})
}

func (r *registrant) order(secret string) ([]token.Token, string) {
	keys := r.keys().TokenKeys
	order, err := token.NewOrder(token.KeyOf(keys[slices.IndexFunc(keys, func(k *pb.TokenKey) bool { return token.Kind(k.Kind) == token.Name })]), []byte(secret))
	r.n.Must(err)
	reply := r.call(&pb.NeighbourhoodRequest{Body: &pb.NeighbourhoodRequest_Tokens{Tokens: order.Request}})
	tokens, _ := order.Finish(reply.Tokens)
	return tokens, reply.Error
}

func (r *registrant) ask(fill func(sealed.Context) *pb.SealedRequest) *pb.SealedReply {
	box, secrets, err := sealed.Seal(r.keys().SealingKey, fill)
	r.n.Must(err)
	answer := r.call(&pb.NeighbourhoodRequest{Body: &pb.NeighbourhoodRequest_Sealed{Sealed: box}}).Sealed
	r.sizes[len(answer)] = true
	reply, err := secrets.OpenReply(answer)
	r.n.Must(err)
	return reply
}

var owner = ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize))

// register says in a word what became of a registration.
func (r *registrant) register(name string, alter func(*pb.Registration, sealed.Context)) string {
	switch reply := r.ask(func(c sealed.Context) *pb.SealedRequest {
		request := &pb.Registration{Name: name, OwnerKey: owner[32:], Signature: ed25519.Sign(owner, slices.Concat(c.Binding, []byte(name)))}
		if alter != nil {
			alter(request, c)
		}
		return &pb.SealedRequest{Body: &pb.SealedRequest_Register{Register: request}}
	}); {
	case len(reply.Keys) > 0:
		return "registered"
	case reply.TokenSpent:
		return "spent"
	case reply.TokenNeeded != nil:
		return "needed"
	default:
		return reply.Error
	}
}

func paying(t token.Token) func(*pb.Registration, sealed.Context) {
	return func(r *pb.Registration, c sealed.Context) { r.Token = t.Show(c.Binding) }
}

func TestANameTakesATokenInEachTerm(t *testing.T) {
	termEnds := time.UnixMilli(700 * token.Name.Period().Milliseconds())
	testnet.Run(t, testnet.Config{Start: termEnds.Add(-10 * time.Minute)}, func(t *testing.T, n *testnet.Net) {
		r := newRegistrant(n)
		tokens, _ := r.order("a secret")
		if _, refusal := r.order("another"); !strings.Contains(refusal, "has had its tokens") {
			t.Errorf("a second order: %q", refusal)
		}
		forged := tokens[1]
		forged.Seed = make([]byte, ed25519.SeedSize)
		want := func(what, got, want string) {
			if t.Helper(); !strings.Contains(got, want) {
				t.Errorf("%s: got %q, want %q", what, got, want)
			}
		}
		want("with none", r.register("a", nil), "needed")
		want("with a forged one", r.register("a", paying(forged)), "needed")
		want("with one shown for something else", r.register("a", func(r *pb.Registration, _ sealed.Context) { r.Token = tokens[0].Show(nil) }), "needed")
		want("with one", r.register("a", paying(tokens[0])), "registered")
		want("again", r.register("a", nil), "registered")
		want("without the owner key", r.register("a", func(r *pb.Registration, _ sealed.Context) { r.Signature[0]++ }), "has not signed")
		want("another name with the same", r.register("b", paying(tokens[0])), "spent")

		time.Sleep(time.Until(termEnds))
		want("in the next term", r.register("a", paying(tokens[1])), "needed")
		tokens, _ = r.order("a secret")
		want("with that term's", r.register("a", paying(tokens[0])), "registered")

		r.ask(func(sealed.Context) *pb.SealedRequest {
			return &pb.SealedRequest{Body: &pb.SealedRequest_Exists{Exists: "a"}}
		})
		r.ask(func(sealed.Context) *pb.SealedRequest { return &pb.SealedRequest{Body: &pb.SealedRequest_Sector{}} })
		if len(r.sizes) != 1 {
			t.Errorf("a relay sees replies of the sizes %v", r.sizes)
		}
	})
}

// Nodes of edbd4f4 padded to 256 bytes, which has no room for a token, and were given names without one.
func TestAShortRequestGetsNoName(t *testing.T) {
	testnet.Run(t, testnet.Config{}, func(t *testing.T, n *testnet.Net) {
		const info = "skipstone/sealed/1"
		r := newRegistrant(n)
		key := must(hpke.DHKEM(ecdh.X25519()).NewPublicKey(r.keys().SealingKey))
		enc, sender, err := hpke.NewSender(key, hpke.HKDFSHA256(), hpke.AES256GCM(), []byte(info))
		n.Must(err)
		signed := slices.Concat([]byte(info), must(sender.Export("binding", 32)), []byte("a"))
		request := &pb.Registration{Name: "a", OwnerKey: owner[32:], Signature: ed25519.Sign(owner, signed)}
		raw := must(proto.Marshal(&pb.SealedRequest{Body: &pb.SealedRequest_Register{Register: request}}))
		padded := slices.Concat([]byte{byte(len(raw))}, raw, make([]byte, 255-len(raw)))
		box := slices.Concat(enc, must(sender.Seal(nil, padded)))

		reply := r.call(&pb.NeighbourhoodRequest{Body: &pb.NeighbourhoodRequest_Sealed{Sealed: box}})
		rig.Contains(t, reply.Error, "damaged")
		rig.Equal(t, "the name is taken", r.taken("a"), false)
	})
}

func (r *registrant) taken(name string) bool {
	return r.ask(func(sealed.Context) *pb.SealedRequest {
		return &pb.SealedRequest{Body: &pb.SealedRequest_Exists{Exists: name}}
	}).Taken
}

func TestAPooledNamePaysAtItsRenewalAndOneOlderThanTokensDoesNot(t *testing.T) {
	testnet.Run(t, testnet.Config{}, func(t *testing.T, n *testnet.Net) {
		r := newRegistrant(n)
		tokens, _ := r.order("a secret")
		for _, name := range []string{"early", "pooled"} {
			n.Must(authority.StoreUnpaidName(n.Authority, name, owner[32:], name == "pooled"))
			rig.Equal(t, "it is taken", r.taken(name), true)
		}
		rig.Equal(t, "the early one, without a token", r.register("early", nil), "registered")
		rig.Equal(t, "the pooled one, without a token", r.register("pooled", nil), "needed")
		rig.Equal(t, "and with one", r.register("pooled", paying(tokens[0])), "registered")
	})
}
