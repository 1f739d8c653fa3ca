package multipath

import (
	"crypto/hkdf"
	"crypto/rand"
	"crypto/sha256"
	"fmt"
	"slices"

	"github.com/cloudflare/circl/group"

	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

// Both Diffie-Hellman values are kept secret, and that is what stops an
// interceptor: without the other side's value it cannot confirm any key.

var curve = group.Ristretto255

// A secret is one side's ephemeral scalar.
type secret struct{ x group.Scalar }

func newSecret() secret { return secret{curve.RandomNonZeroScalar(rand.Reader)} }

func (s secret) value() group.Element { return curve.NewElement().MulGen(s.x) }

func randomSession() []byte {
	id := make([]byte, sessionSize)
	rand.Read(id)
	return id
}

func encode(e group.Element) []byte {
	raw, _ := e.MarshalBinary() // never fails
	return raw
}

func abscissa(index uint32) group.Scalar { return curve.NewScalar().SetUint64(uint64(index) + 1) }

// split returns n shares of the public value. If all are needed they sum to it, as
// in the paper. Otherwise they are Shamir's, in the exponent.
func (s secret) split(n, threshold int) [][]byte {
	coefficients := []group.Scalar{s.x.Copy()}
	for range threshold - 1 {
		coefficients = append(coefficients, curve.RandomScalar(rand.Reader))
		if threshold == n {
			coefficients[0].Sub(coefficients[0], coefficients[len(coefficients)-1])
		}
	}
	shares := make([][]byte, n)
	for i := range shares {
		share := curve.NewScalar()
		if threshold == n {
			share = coefficients[i]
		} else {
			for _, c := range slices.Backward(coefficients) {
				share.Add(share.Mul(share, abscissa(uint32(i))), c)
			}
		}
		shares[i] = encode(curve.NewElement().MulGen(share))
	}
	return shares
}

// combine undoes split, given the threshold of shares by their indices.
func combine(shares map[uint32]group.Element, n int) group.Element {
	value := curve.Identity()
	for i, share := range shares {
		if len(shares) < n {
			above, below := curve.NewScalar().SetUint64(1), curve.NewScalar().SetUint64(1)
			for j := range shares {
				if j != i {
					above.Mul(above, abscissa(j))
					below.Mul(below, curve.NewScalar().Sub(abscissa(j), abscissa(i)))
				}
			}
			share = curve.NewElement().Mul(share, above.Mul(above, curve.NewScalar().Inv(below)))
		}
		value.Add(value, share)
	}
	return value
}

type keys struct {
	secret               *[32]byte
	answer, confirmation []byte
}

// derive binds the keys to both values and to all that the answer says.
func (s secret) derive(theirs group.Element, answer *pb.Share, initiator bool) keys {
	values := [2][]byte{encode(theirs), encode(s.value())}
	if initiator {
		values[0], values[1] = values[1], values[0]
	}
	transcript := fmt.Sprintf("skipstone/multipath/1 %x %x %x %d %d %x",
		answer.Session, answer.Initiator, answer.Responder, answer.Shares, answer.Threshold, values)
	b, _ := hkdf.Key(sha256.New, encode(curve.NewElement().Mul(theirs, s.x)), nil, transcript, 96) // fails only for a size above 8160
	return keys{(*[32]byte)(b), b[32:64], b[64:]}
}
