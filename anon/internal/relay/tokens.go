package relay

import (
	"errors"
	"slices"

	"github.com/skipstone-net/skipstone/anon/internal/state"
	"github.com/skipstone-net/skipstone/internal/protocol/token"
	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

// Every node fetches all its tokens as soon as they are issued, needed or not. Fetching
// them on demand would tell the authority who is about to use one.

// maxWallets is more than there can be at the turn of two terms.
const maxWallets = 8

// withKeys returns the wallets that are still of use, and one for each new key. A term
// keeps its first key: an authority that changes it could tell members apart.
func (s *Standing) withKeys(saved state.Saved, keys []*pb.TokenKey) []state.Wallet {
	saved.Wallets = slices.DeleteFunc(slices.Clone(saved.Wallets), func(w state.Wallet) bool {
		return w.Term < w.Kind.TermAt(s.view.Now()) && !w.Kind.Current(w.Term, s.view.Now())
	})
	for _, raw := range keys {
		if key := token.KeyOf(raw); slices.Contains(token.Kinds, key.Kind) && saved.Wallet(key.Kind, key.Term) < 0 && len(saved.Wallets) < maxWallets {
			saved.Wallets = append(saved.Wallets, state.Wallet{Key: key})
		}
	}
	return saved.Wallets
}

// unfetched returns the keys of the wallets that have never been filled, and still can be.
func (s *Standing) unfetched() (keys []token.Key) {
	for _, w := range s.view.State.Read().Wallets {
		if !w.Fetched && w.Term >= w.Kind.TermAt(s.view.Now()) {
			keys = append(keys, w.Key)
		}
	}
	return keys
}

func (s *Standing) fetchTokens() (err error) {
	for _, key := range s.unfetched() {
		err = errors.Join(err, s.fetch(key))
	}
	return err
}

func (s *Standing) fetch(key token.Key) error {
	secret, err := s.key.Raw()
	if err != nil {
		return err
	}
	order, err := token.NewOrder(key, secret)
	if err != nil {
		return err
	}
	reply, err := s.callAuthority(s.work, &pb.NeighbourhoodRequest{Body: &pb.NeighbourhoodRequest_Tokens{Tokens: order.Request}})
	if err != nil {
		return err
	}
	tokens, err := order.Finish(reply.Tokens)
	if err == nil {
		s.view.State.UpdateOrLog(func(v *state.Saved) {
			if i := v.Wallet(key.Kind, key.Term); i >= 0 { // or else a rotation has taken it
				v.Wallets = slices.Clone(v.Wallets)
				v.Wallets[i] = state.Wallet{Key: key, Fetched: true, Tokens: tokens}
			}
		})
	}
	return err
}
