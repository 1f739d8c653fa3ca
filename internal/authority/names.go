package authority

import (
	"bytes"
	"crypto/ed25519"
	"encoding/binary"
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipstone-net/skipstone/internal/authority/internal/pb"
	"github.com/skipstone-net/skipstone/internal/protocol/ibe"
	"github.com/skipstone-net/skipstone/internal/protocol/sealed"
	"github.com/skipstone-net/skipstone/internal/protocol/token"
	"github.com/skipstone-net/skipstone/internal/protocol/wire"
	wirepb "github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

// This file keeps the names of hidden services. A name takes a token in each term, so a
// member can hold only so many, and we never learn whose they are.

const (
	// Renewals of one name, and new names without a token that one relay may bring.
	namesPerSecond = 0.1
	nameBurst      = 100
	// A name outlasts its keys by leaseLifetimes certificate lifetimes, and by maxLeaseTail at most,
	// since a member gathers new names for as long as its old ones last unpaid.
	leaseLifetimes = 4
	maxLeaseTail   = 28 * 24 * time.Hour
)

var errPoolEmpty = errors.New("the names for members of the first release are used up: upgrade this member")

// leased returns nil for a name that nobody has.
func leased(tx *txn, name string) *pb.NameState {
	state := new(pb.NameState)
	if name == "" || !tx.Get(namesBucket, name, state) || state.LeaseEnds <= time.Now().UnixMilli() {
		return nil
	}
	return state
}

// register gives a name to the first who pays for it, and its keys to that owner alone.
func (r *ring) register(relay peer.ID, request *wirepb.Registration, c sealed.Context, reply *wirepb.SealedReply) error {
	if name, err := wire.ServiceName(request.GetName()); err != nil || name != request.GetName() {
		return errors.New("the name is malformed")
	}
	if len(request.OwnerKey) != ed25519.PublicKeySize || !ed25519.Verify(request.OwnerKey, slices.Concat(c.Binding, []byte(request.Name)), request.Signature) {
		return errors.New("the owner key has not signed the request")
	}
	term := token.Name.TermAt(time.Now())
	issuer, err := r.mint.issuer(series{token.Name, term})
	if err != nil {
		return err
	}
	shown := issuer.Verify(request.Token, c.Binding)

	// A transaction that runs again must not draw on these again.
	first := sync.OnceValue(func() bool { return r.repeats.For(string(c.Binding)).Allow() })
	mayRenew := sync.OnceValue(func() bool { return r.renewing.For(request.Name).Allow() })
	mayName := sync.OnceValue(func() bool { return r.naming.For(relay).Allow() })

	var until time.Time
	err = r.update(func(tx *txn) error {
		until, reply.TokenSpent, reply.TokenNeeded = time.Time{}, false, nil
		current := leased(tx, request.Name)
		if reply.Taken = current != nil && !bytes.Equal(current.OwnerKey, request.OwnerKey); reply.Taken {
			return nil
		}
		next := &pb.NameState{OwnerKey: request.OwnerKey}
		switch {
		case current != nil && (token.Term(current.Term) >= term || current.Term == 0 && !current.Pooled):
			next.Term = current.Term
		case shown:
			if next.Term = uint64(term); !spend(tx, request.Token, request.Name) {
				reply.TokenSpent = true
				return nil
			}
		case c.Large:
			reply.TokenNeeded = issuer.Wire()
			return nil
		default:
			next.Pooled = true
		}
		// The relay that carried a request could use the name's renewals up by repeating it.
		if !first() {
			return errors.New("the request has come before")
		}
		// Renewals count by name, or one owner could use up what all relays may bring.
		if current != nil && !mayRenew() || current == nil && next.Pooled && !mayName() {
			return errors.New("too many registrations have come for this name, or through one relay: try again")
		} else if next.Pooled && !current.GetPooled() && !r.poolHasRoom(tx) {
			return errPoolEmpty
		}
		until = time.Now().Add(lifetime(tx))
		tail := leaseLifetimes * min(lifetime(tx), maxLeaseTail/leaseLifetimes)
		ends := r.lastEpoch(until).End(tx.charter.Epoch).Add(tail + reuseMargin)
		next.LeaseEnds = max(ends.UnixMilli(), current.GetLeaseEnds()) // keys of a longer lifetime may be about
		tx.Put(namesBucket, request.Name, next)
		return nil
	})
	if err == nil && !until.IsZero() {
		reply.Keys = r.epochKeys(ibe.Service, request.Name, 0, until)
	}
	return err
}

// spend reports false if a token has paid for another name. It forgets those of past terms.
func spend(tx *txn, t *wirepb.Token, name string) bool {
	prefix, state := string(binary.BigEndian.AppendUint64(nil, t.Term)), new(pb.SpentState)
	if tx.Get(spentBucket, prefix+string(t.Key), state) {
		return state.Name == name
	}
	var past []string
	for key := range tx.Around(spentBucket, "") {
		if key >= prefix {
			break
		}
		past = append(past, key)
	}
	for _, key := range past {
		tx.Delete(spentBucket, key)
	}
	tx.Put(spentBucket, prefix+string(t.Key), &pb.SpentState{Name: name})
	return true
}

// poolHasRoom is for the first release, which knows no tokens. The members that have
// fetched none have their allowances in common.
func (r *ring) poolHasRoom(tx *txn) bool {
	room := 0
	for name := range tx.Around(namesBucket, "") {
		if leased(tx, name).GetPooled() {
			room--
		}
	}
	for id := range tx.Around(membersBucket, "") {
		if hasNameTokens(tx, peer.ID(id)) {
			continue
		}
		if m, err := r.member(tx, peer.ID(id)); err == nil && m.active() && !m.Expired(time.Now()) {
			if room += token.Allowance; room > 0 {
				return true
			}
		}
	}
	return false
}
