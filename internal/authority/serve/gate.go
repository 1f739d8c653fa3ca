package serve

import (
	"context"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"golang.org/x/time/rate"
	"google.golang.org/protobuf/proto"

	"github.com/skipstone-net/skipstone/internal/authority/internal/pb"
	"github.com/skipstone-net/skipstone/internal/authority/registry"
	"github.com/skipstone-net/skipstone/internal/authority/storage"
	"github.com/skipstone-net/skipstone/internal/base/limit"
	"github.com/skipstone-net/skipstone/internal/protocol/admission"
	"github.com/skipstone-net/skipstone/internal/protocol/member"
	callpb "github.com/skipstone-net/skipstone/internal/protocol/member/pb"
	wirepb "github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

// This file decides whose share of the authority a call takes. A peer ID costs nothing,
// so only a membership or an invitation earns a share, and all others have one together.

const (
	// Calls of one member or client that may write, on all protocols together.
	writesPerSecond = 1
	writeBurst      = 20

	// Calls of all strangers together, and of those at one address.
	strangersPerSecond = 20
	strangerBurst      = 100
	addressPerSecond   = 5
	addressBurst       = 25

	// Transactions that tell callers apart, and the callers in one.
	checksPerSecond = 100
	maxChecked      = 1024

	maxInvitations = 4096 // in use at once
	// MaxInvitees of one invitation are served at once, and leave most of a batch to others.
	MaxInvitees = maxBatch / 4
	// LobbySize is how many strangers' calls may wait at once.
	LobbySize = 256
	// lingering is longer than most handshakes and calls take.
	lingering = 2 * time.Second
)

// A gate has calls wait their turn. It is safe for concurrent use.
type gate struct {
	db        *storage.DB
	questions chan question
	lobby     limit.Lobby[admission.Address]

	writes      *limit.Rates[peer.ID]
	invitations *lru.Cache[string, chan struct{}] // whose turn it is, by invitation
	strangers   *rate.Limiter
	addresses   *limit.Rates[admission.Address]
}

// A question is about the store, and takes next to no time to answer.
type question struct {
	holds  func(*storage.Tx) bool
	answer chan bool
}

func newGate(db *storage.DB) *gate {
	invitations, _ := lru.New[string, chan struct{}](maxInvitations) // fails only for a size below 1
	return &gate{
		db: db, questions: make(chan question), invitations: invitations,
		lobby:     limit.Lobby[admission.Address]{Size: LobbySize, Lingering: lingering},
		writes:    limit.NewRates[peer.ID](writesPerSecond, writeBurst),
		strangers: rate.NewLimiter(strangersPerSecond, strangerBurst),
		addresses: limit.NewRates[admission.Address](addressPerSecond, addressBurst),
	}
}

// A Call has come as far as the gate.
type Call struct {
	Caller
	gate       *gate
	Stream     network.Stream
	Member     bool
	address    admission.Address // of one who is not
	leaveLobby func()
}

// open paces a member's call, and has any other wait in the lobby, which may end it.
func (g *gate) open(ctx context.Context, s network.Stream, pace *limit.Rates[peer.ID], end context.CancelFunc) (*Call, error) {
	call := &Call{Caller: callerOf(s), gate: g, Stream: s, leaveLobby: func() {}}
	call.Member = g.isMember(ctx, call.ID)
	if call.Member {
		return call, pace.For(call.ID).Wait(ctx)
	}
	if err := ctx.Err(); err != nil {
		return nil, err
	}
	call.address, _ = admission.AddressOf(call.Addr) // those who come through relays share the empty one
	call.leaveLobby = g.lobby.Enter(call.address, end)
	return call, nil
}

// Wait returns when it is the request's turn, with what to call once it has been served.
func (call *Call) Wait(ctx context.Context, request proto.Message) (done func(), err error) {
	g := call.gate
	done = func() {}
	shown, _ := request.(*callpb.Request)
	invitation := member.InvitationKey(shown.GetJoin().GetSecret())
	switch {
	case call.Member && !mayWrite(request):
		return done, nil
	case call.Member, shown.GetCheckIn() != nil && g.forgot(ctx, call.Caller, shown.GetCheckIn().GetContact()):
		call.leaveLobby()
		return done, g.writes.For(call.ID).Wait(ctx)
	case shown.GetJoin() != nil:
		if uses := g.usesLeft(ctx, invitation); uses > 0 {
			call.leaveLobby()
			return g.inviteesTurn(ctx, invitation, uses)
		}
	}
	return done, g.strangersTurn(ctx, call.address)
}

// mayWrite leaves out names and tokens, which have limits of their own, reports of departures,
// which only undo an enlistment, and returned pages, which change the state only once.
func mayWrite(request proto.Message) bool {
	switch request := request.(type) {
	case *callpb.Request:
		return true
	case *wirepb.NeighbourhoodRequest:
		return request.GetEnlist() != nil
	}
	return false
}

// keep answers all waiting questions in one transaction, so that no number of callers
// can keep the store busy. Nothing is cached, as other processes invite and revoke.
func (g *gate) keep(ctx context.Context) {
	pace := rate.NewLimiter(checksPerSecond, checksPerSecond)
	for pace.Wait(ctx) == nil {
		batch := nextBatch(ctx, g.questions, maxChecked)
		if batch == nil {
			return
		}
		answers := make([]bool, len(batch))
		_ = g.db.View(func(tx *storage.Tx) error { // the calls themselves report a failing store
			for i, q := range batch {
				answers[i] = q.holds(tx)
			}
			return nil
		})
		for i, q := range batch {
			q.answer <- answers[i]
		}
	}
}

func (g *gate) ask(ctx context.Context, holds func(*storage.Tx) bool) bool {
	q := question{holds, make(chan bool, 1)}
	select {
	case g.questions <- q:
		return <-q.answer
	case <-ctx.Done():
		return false
	}
}

// isMember counts clients too.
func (g *gate) isMember(ctx context.Context, id peer.ID) bool {
	return g.ask(ctx, func(tx *storage.Tx) bool { return registry.IsMember(tx, id) })
}

// usesLeft returns how many more joins a private invitation is good for.
func (g *gate) usesLeft(ctx context.Context, invitation string) uint32 {
	var inv pb.InvitationState
	if !g.ask(ctx, func(tx *storage.Tx) bool {
		return tx.Get(storage.InvitationsBucket, invitation, &inv) && !inv.Public && time.Now().UnixMilli() < inv.Expires
	}) {
		return 0
	}
	return inv.UsesLeft
}

// forgot reports whether the caller shows a certificate that a restore may have lost.
func (g *gate) forgot(ctx context.Context, c Caller, rawContact []byte) bool {
	var known pb.MemberState
	restored := g.ask(ctx, func(tx *storage.Tx) bool {
		tx.Get(storage.MembersBucket, string(c.ID), &known)
		return registry.UnderWay(registry.StoredRecovery(tx))
	})
	if !restored || known.Revoked {
		return false
	}
	contact, err := g.db.Latest().Verifier.Contact(rawContact)
	return err == nil && contact.Peer == c.ID && contact.Issued.UnixMilli() > known.Ended
}

// inviteesTurn lets the holders of an invitation in a few at a time, and no more than it had
// uses when the first came. There is no rate, as the operator has said how many writes they may have.
func (g *gate) inviteesTurn(ctx context.Context, invitation string, uses uint32) (done func(), err error) {
	turn := make(chan struct{}, min(uses, MaxInvitees))
	first, ok, _ := g.invitations.PeekOrAdd(invitation, turn)
	if ok {
		turn = first
	}
	select {
	case turn <- struct{}{}:
		return func() { <-turn }, nil
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}

// strangersTurn takes from the address first, so that one cannot use up the whole.
func (g *gate) strangersTurn(ctx context.Context, address admission.Address) error {
	if err := g.addresses.For(address).Wait(ctx); err != nil {
		return err
	}
	return g.strangers.Wait(ctx)
}
