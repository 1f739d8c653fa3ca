package relays

import (
	"bytes"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
	"golang.org/x/sync/semaphore"

	"github.com/skipstone-net/skipstone/internal/authority/internal/pb"
	"github.com/skipstone-net/skipstone/internal/authority/serve"
	"github.com/skipstone-net/skipstone/internal/authority/storage"
	"github.com/skipstone-net/skipstone/internal/base/limit"
	"github.com/skipstone-net/skipstone/internal/protocol/token"
	wirepb "github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

const (
	// An order takes a tenth of a second. They are signed one at a time, so that they
	// leave the other cores to the rest, and only as many wait as will not time out.
	maxOrders       = 32
	ordersPerSecond = 1.0 / 300 // of one member
	orderBurst      = 8
)

// A tokenSigner gives each member its tokens. Its keys follow from the authority's own, and are
// not stored.
type tokenSigner struct {
	server  *serve.Server
	orders  *limit.Rates[peer.ID]
	waiting limit.Quota
	signing *semaphore.Weighted

	mu      sync.Mutex
	issuers map[series]func() (*token.Issuer, error)
}

// A series is the tokens of one kind and term.
type series struct {
	kind token.Kind
	term token.Term
}

func (s series) past() bool { return s.term+1 < s.kind.TermAt(time.Now()) }

func newTokenSigner(s *serve.Server) *tokenSigner {
	return &tokenSigner{
		server: s, orders: limit.NewRates[peer.ID](ordersPerSecond, orderBurst), waiting: limit.Quota{PerPeer: 1, Total: maxOrders},
		signing: semaphore.NewWeighted(1), issuers: map[series]func() (*token.Issuer, error){},
	}
}

// issuer must be asked only for terms that are current or being issued.
func (ts *tokenSigner) issuer(s series) (*token.Issuer, error) {
	ts.mu.Lock()
	maps.DeleteFunc(ts.issuers, func(s series, _ func() (*token.Issuer, error)) bool { return s.past() })
	derive := ts.issuers[s]
	if derive == nil {
		derive = sync.OnceValues(func() (*token.Issuer, error) {
			return token.NewIssuer(s.kind, s.term, ts.server.Began.Secret(fmt.Sprint("tokens ", s.kind, " ", s.term)))
		})
		ts.issuers[s] = derive
	}
	ts.mu.Unlock()
	return derive()
}

// keys returns the public keys of the tokens that are being issued.
func (ts *tokenSigner) keys() (keys []*wirepb.TokenKey, err error) {
	if ts.server.Founding.NamedKeys {
		return nil, nil
	}
	for _, kind := range token.Kinds {
		for _, term := range kind.Issued(time.Now()) {
			issuer, err := ts.issuer(series{kind, term})
			if err != nil {
				return nil, err
			}
			keys = append(keys, issuer.Wire())
		}
	}
	return keys, nil
}

// issue signs one order of each member for each series, as often as that is asked for.
func (ts *tokenSigner) issue(ctx context.Context, id peer.ID, order *wirepb.Tokens) (*wirepb.Tokens, error) {
	s := series{token.Kind(order.GetKind()), token.Term(order.GetTerm())}
	if !slices.Contains(token.Kinds, s.kind) || !slices.Contains(s.kind.Issued(time.Now()), s.term) {
		return nil, errors.New("no such tokens are being issued")
	}
	if !ts.waiting.Take(id) {
		return nil, errors.New("too many members are asking for tokens: try again")
	}
	defer ts.waiting.Release(id)
	if !ts.orders.For(id).Allow() {
		return nil, errors.New("this member has asked for tokens too often")
	}
	if err := ts.signing.Acquire(ctx, 1); err != nil {
		return nil, err
	}
	defer ts.signing.Release(1)
	digest := sha256.Sum256(slices.Concat(order.Blinded...))
	if err := ts.server.Update(func(tx *storage.Tx) error { return noteOrder(tx, id, s, digest[:]) }); err != nil {
		return nil, err
	}
	issuer, err := ts.issuer(s)
	if err != nil {
		return nil, err
	}
	return issuer.Sign(order)
}

// wait returns once the order that is being signed is done. The server's context must have ended.
func (ts *tokenSigner) wait() {
	_ = ts.signing.Acquire(context.Background(), 1) // it fails only for its context
	ts.signing.Release(1)
}

func seriesOf(b *pb.AllowanceState_Batch) series {
	return series{token.Kind(b.Kind), token.Term(b.Term)}
}

func noteOrder(tx *storage.Tx, id peer.ID, s series, digest []byte) error {
	var state pb.AllowanceState
	tx.Get(storage.AllowancesBucket, string(id), &state)
	for _, b := range state.Batches {
		if seriesOf(b) == s && bytes.Equal(b.Digest, digest) {
			return nil
		}
		if seriesOf(b) == s {
			return errors.New("this member has had its tokens for the term")
		}
	}
	state.Batches = slices.DeleteFunc(state.Batches, func(b *pb.AllowanceState_Batch) bool { return seriesOf(b).past() })
	state.Batches = append(state.Batches, &pb.AllowanceState_Batch{Kind: uint32(s.kind), Term: uint64(s.term), Digest: digest})
	tx.Put(storage.AllowancesBucket, string(id), &state)
	return nil
}
