package token_test

import (
	"bytes"
	"slices"
	"testing"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/skipstone-net/skipstone/internal/protocol/token"
	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func secret(b byte) []byte { return bytes.Repeat([]byte{b}, 32) }

func TestATokenIsGoodUnderOneKeyForOnePurposeAndIsNotWhatWasSigned(t *testing.T) {
	issuer, other := must(token.NewIssuer(token.Name, 7, secret(1))), must(token.NewIssuer(token.Pass, 7, secret(2)))
	order := must(token.NewOrder(issuer.Key, secret(3)))
	answer := must(issuer.Sign(order.Request))
	shown := must(order.Finish(answer))[0].Show([]byte("this"))
	if !issuer.Verify(shown, []byte("this")) || issuer.Verify(shown, []byte("that")) || other.Verify(shown, []byte("this")) || issuer.Verify(nil, nil) {
		t.Error("it is refused for its purpose, or taken for another")
	}
	seen := slices.Concat(slices.Concat(order.Request.Blinded, answer.Blinded)...)
	if bytes.Contains(seen, shown.Key) || bytes.Contains(seen, shown.Signature) {
		t.Error("the authority has seen the token")
	}
	if !proto.Equal(order.Request, must(token.NewOrder(issuer.Key, secret(3))).Request) || proto.Equal(order.Request, must(token.NewOrder(issuer.Key, secret(4))).Request) {
		t.Error("an order does not follow from the member's secret")
	}
	answer.Blinded[0] = answer.Blinded[1]
	if _, err := order.Finish(answer); err == nil {
		t.Error("a bad signature was taken")
	}
	if _, err := issuer.Sign(&pb.Tokens{Blinded: slices.Repeat(order.Request.Blinded, 2)}); err == nil {
		t.Error("twice the allowance was signed")
	}
}

func TestTermsOverlapOnlyAtTheirEnds(t *testing.T) {
	midnight := time.Date(2030, 1, 2, 0, 0, 0, 0, time.UTC)
	term := token.Pass.TermAt(midnight)
	for after, want := range map[time.Duration]bool{-time.Hour: false, -time.Minute: true, 12 * time.Hour: true, 24*time.Hour + time.Minute: true, 25 * time.Hour: false} {
		if token.Pass.Current(term, midnight.Add(after)) != want {
			t.Errorf("at %v it is current: %t", after, !want)
		}
	}
	if early, late := token.Pass.Issued(midnight.Add(-2*time.Hour)), token.Pass.Issued(midnight.Add(-time.Minute)); slices.Contains(early, term) || !slices.Contains(late, term) {
		t.Errorf("issued: %v, and then %v", early, late)
	}
}

func BenchmarkIssuing(b *testing.B) {
	issuer := must(token.NewIssuer(token.Pass, 7, secret(1)))
	order := must(token.NewOrder(issuer.Key, secret(3)))
	for b.Loop() {
		must(issuer.Sign(order.Request))
	}
}
