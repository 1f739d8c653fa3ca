// Package token rations things to members without telling anyone which member uses
// them. In each term the authority signs a few keys of each member's blindly
// (RFC 9474), so it cannot tell afterwards whose a token is, and nobody else can either.
package token

import (
	"crypto/ed25519"
	"crypto/hkdf"
	"crypto/rsa"
	"crypto/sha256"
	"errors"
	"fmt"
	"math/big"
	"math/rand/v2"
	"slices"
	"time"

	"filippo.io/keygen"
	"github.com/cloudflare/circl/blindsign/blindrsa"
	lru "github.com/hashicorp/golang-lru/v2"

	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

const (
	keyBits  = 2048
	exponent = 65537
	// The messages are random keys, so they need no random prefix.
	variant     = blindrsa.SHA384PSSDeterministic
	proofDomain = "skipstone/token/1"
	// grace is how long outside its term a token is still taken, for clocks' sake.
	grace = 5 * time.Minute
)

// A Kind is what a token is good for.
type Kind uint32

const (
	// Pass puts the requests of one visit ahead of a flood.
	Pass Kind = 1
	// Name pays for one name of a hidden service, for the term.
	Name Kind = 2
)

// Kinds are all kinds.
var Kinds = []Kind{Pass, Name}

// Allowance is how many tokens of each kind a member gets in a term.
const Allowance = 16

// Period returns the length of a term.
func (k Kind) Period() time.Duration {
	if k == Name {
		return 30 * 24 * time.Hour
	}
	return 24 * time.Hour
}

// A Term counts periods since 1970.
type Term uint64

// TermAt returns the term of a time.
func (k Kind) TermAt(t time.Time) Term { return Term(t.UnixMilli() / k.Period().Milliseconds()) }

// Issued returns the terms whose tokens are given out at a time. The next term's come
// early, so that nobody has to fetch one just before using it.
func (k Kind) Issued(t time.Time) []Term {
	return slices.Compact([]Term{k.TermAt(t), k.TermAt(t.Add(k.Period() / 24))})
}

// Current reports whether a term's tokens are taken at a time.
func (k Kind) Current(term Term, t time.Time) bool {
	return term == k.TermAt(t.Add(-grace)) || term == k.TermAt(t.Add(grace))
}

// A Key is the authority's public key for one kind and term.
type Key struct {
	Kind    Kind
	Term    Term
	Modulus []byte
}

// KeyOf reads a key, which may be nil, off the wire.
func KeyOf(k *pb.TokenKey) Key { return Key{Kind(k.GetKind()), Term(k.GetTerm()), k.GetModulus()} }

// Wire is the inverse of [KeyOf].
func (k Key) Wire() *pb.TokenKey {
	return &pb.TokenKey{Kind: uint32(k.Kind), Term: uint64(k.Term), Modulus: k.Modulus}
}

func (k Key) client() (blindrsa.Client, error) {
	n := new(big.Int).SetBytes(k.Modulus)
	if n.BitLen() != keyBits {
		return blindrsa.Client{}, fmt.Errorf("the key for tokens has %d bits, not %d", n.BitLen(), keyBits)
	}
	return blindrsa.NewClient(variant, &rsa.PublicKey{N: n, E: exponent})
}

// Verify reports whether a token is under this key, and was shown for the purpose.
func (k Key) Verify(t *pb.Token, purpose []byte) bool {
	client, err := k.client()
	return err == nil && len(t.GetKey()) == ed25519.PublicKeySize && Term(t.Term) == k.Term &&
		client.Verify(t.Key, t.Signature) == nil && ed25519.Verify(t.Key, slices.Concat([]byte(proofDomain), purpose), t.Proof)
}

// A Token is a member's secret.
type Token struct {
	Term            Term
	Seed, Signature []byte
}

// Show returns what proves that we hold the token, for one purpose and no other.
func (t Token) Show(purpose []byte) *pb.Token {
	key := ed25519.NewKeyFromSeed(t.Seed)
	return &pb.Token{Term: uint64(t.Term), Key: key[ed25519.SeedSize:], Signature: t.Signature, Proof: ed25519.Sign(key, slices.Concat([]byte(proofDomain), purpose))}
}

// An Order is a member's request for its allowance.
type Order struct {
	// Request is what to send to the authority.
	Request *pb.Tokens
	client  blindrsa.Client
	tokens  []Token
	states  []blindrsa.State
}

// NewOrder depends only on its arguments. The authority signs the same order again, so
// a member that has lost the answer, or its state, gets the same tokens back.
func NewOrder(key Key, secret []byte) (*Order, error) {
	client, err1 := key.client()
	seed, err2 := hkdf.Key(sha256.New, secret, key.Modulus, proofDomain, 32)
	if err := errors.Join(err1, err2); err != nil {
		return nil, err
	}
	o, random := &Order{Request: &pb.Tokens{Kind: uint32(key.Kind), Term: uint64(key.Term)}, client: client}, rand.NewChaCha8([32]byte(seed))
	for range Allowance {
		t := Token{Term: key.Term, Seed: make([]byte, ed25519.SeedSize)}
		_, _ = random.Read(t.Seed) // it never fails
		blinded, state, err := client.Blind(random, ed25519.NewKeyFromSeed(t.Seed)[ed25519.SeedSize:])
		if err != nil {
			return nil, err
		}
		o.Request.Blinded, o.tokens, o.states = append(o.Request.Blinded, blinded), append(o.tokens, t), append(o.states, state)
	}
	return o, nil
}

// Finish verifies the authority's answer, and returns the tokens.
func (o *Order) Finish(answer *pb.Tokens) (tokens []Token, err error) {
	if len(answer.GetBlinded()) != len(o.tokens) {
		return nil, errors.New("the authority has sent the wrong number of tokens")
	}
	tokens = slices.Clone(o.tokens)
	for i, blinded := range answer.Blinded {
		if tokens[i].Signature, err = o.client.Finalize(o.states[i], blinded); err != nil {
			return nil, fmt.Errorf("the authority has sent a bad token: %w", err)
		}
	}
	return tokens, nil
}

// An Issuer is the authority's private key for one kind and term.
type Issuer struct {
	Key
	signer blindrsa.Signer
}

// NewIssuer derives a key from a secret that serves nothing else. It takes a good part
// of a second.
func NewIssuer(kind Kind, term Term, secret []byte) (*Issuer, error) {
	private, err := keygen.RSA(keyBits, secret)
	if err != nil {
		return nil, err
	}
	return &Issuer{Key{kind, term, private.N.Bytes()}, blindrsa.NewSigner(private)}, nil
}

// signed is the latest blind signatures, which are no secret. They are slow to make, and a
// member that restarts without its state orders the same again.
var signed, _ = lru.New[[sha256.Size]byte, []byte](4096) // fails only for a size below 1

// Sign answers an order. The caller sees to it that a member has only one in a term.
func (i *Issuer) Sign(order *pb.Tokens) (*pb.Tokens, error) {
	if len(order.Blinded) != Allowance {
		return nil, fmt.Errorf("a member gets %d such tokens", Allowance)
	}
	answer := &pb.Tokens{Kind: order.Kind, Term: order.Term}
	for _, blinded := range order.Blinded {
		digest := sha256.Sum256(slices.Concat(i.Modulus, blinded))
		signature, known := signed.Get(digest)
		if !known {
			var err error
			if signature, err = i.signer.BlindSign(blinded); err != nil {
				return nil, err
			}
			signed.Add(digest, signature)
		}
		answer.Blinded = append(answer.Blinded, signature)
	}
	return answer, nil
}
