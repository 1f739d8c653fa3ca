package relays

import (
	"bytes"
	"crypto/ed25519"
	"encoding/binary"
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/skipstone-net/skipstone/internal/authority/internal/pb"
	"github.com/skipstone-net/skipstone/internal/authority/registry"
	"github.com/skipstone-net/skipstone/internal/authority/storage"
	"github.com/skipstone-net/skipstone/internal/protocol/ibe"
	"github.com/skipstone-net/skipstone/internal/protocol/sealed"
	"github.com/skipstone-net/skipstone/internal/protocol/token"
	"github.com/skipstone-net/skipstone/internal/protocol/wire"
	wirepb "github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

// This file keeps the names of hidden services. A name takes a token in each term, so a
// member can hold only so many, and we never learn whose they are.

const (
	// Renewals of one name.
	renewalsPerSecond = 0.1
	renewalBurst      = 100
	// A name outlasts its keys by leaseLifetimes certificate lifetimes, and by maxLeaseTail at most,
	// since a member gathers new names for as long as its old ones last unpaid.
	leaseLifetimes = 4
	maxLeaseTail   = 28 * 24 * time.Hour
)

// leased returns nil for a name that nobody has.
func leased(tx *storage.Tx, name string) *pb.NameState {
	state := new(pb.NameState)
	if name == "" || !tx.Get(storage.NamesBucket, name, state) || state.LeaseEnds <= time.Now().UnixMilli() {
		return nil
	}
	return state
}

// olderThanTokens reports whether a stored name needs none. Its owner may have more than tokens would pay for.
func olderThanTokens(name *pb.NameState) bool { return name.Term == 0 && !name.Pooled }

// register gives a name to the first who pays for it, and its keys to that owner alone.
func (r *Service) register(request *wirepb.Registration, c sealed.Context, reply *wirepb.SealedReply) error {
	if name, err := wire.ServiceName(request.GetName()); err != nil || name != request.GetName() {
		return errors.New("the name is malformed")
	}
	signed := slices.Concat(c.Binding, []byte(request.Name))
	if len(request.OwnerKey) != ed25519.PublicKeySize || !ed25519.Verify(request.OwnerKey, signed, request.Signature) {
		return errors.New("the owner key has not signed the request")
	}
	term := token.Name.TermAt(time.Now())
	issuer, err := r.tokens.issuer(series{token.Name, term})
	if err != nil {
		return err
	}
	shown := issuer.Verify(request.Token, c.Binding)

	// A transaction that runs again must not draw on these again.
	first := sync.OnceValue(func() bool { return r.repeats.For(string(c.Binding)).Allow() })
	mayRenew := sync.OnceValue(func() bool { return r.renewing.For(request.Name).Allow() })

	var until time.Time
	err = r.server.Update(func(tx *storage.Tx) error {
		until = time.Time{}
		reply.TokenSpent = false
		reply.TokenNeeded = nil
		current := leased(tx, request.Name)
		reply.Taken = current != nil && !bytes.Equal(current.OwnerKey, request.OwnerKey)
		if reply.Taken {
			return nil
		}
		next := &pb.NameState{OwnerKey: request.OwnerKey}
		switch {
		case current != nil && (token.Term(current.Term) >= term || olderThanTokens(current)):
			next.Term = current.Term
		case shown:
			next.Term = uint64(term)
			if !spend(tx, request.Token, request.Name) {
				reply.TokenSpent = true
				return nil
			}
		default:
			reply.TokenNeeded = issuer.Wire()
			return nil
		}
		// The relay that carried a request could use the name's renewals up by repeating it.
		if !first() {
			return errors.New("the request has come before")
		}
		// Renewals count by name, or one owner could use up what all relays may bring.
		if current != nil && !mayRenew() {
			return errors.New("too many registrations have come for this name: try again")
		}
		until = time.Now().Add(storage.Lifetime(tx))
		tail := leaseLifetimes * min(storage.Lifetime(tx), maxLeaseTail/leaseLifetimes)
		ends := registry.LastEpoch(tx.Charter, until).End(tx.Charter.Epoch).Add(tail + registry.ReuseMargin)
		next.LeaseEnds = max(ends.UnixMilli(), current.GetLeaseEnds()) // keys of a longer lifetime may be about
		tx.Put(storage.NamesBucket, request.Name, next)
		return nil
	})
	if err == nil && !until.IsZero() {
		reply.Keys = r.epochKeys(ibe.Service, request.Name, 0, until)
	}
	return err
}

// spend reports false if a token has paid for another name. It forgets those of past terms.
func spend(tx *storage.Tx, t *wirepb.Token, name string) bool {
	prefix := string(binary.BigEndian.AppendUint64(nil, t.Term))
	state := new(pb.SpentState)
	if tx.Get(storage.SpentBucket, prefix+string(t.Key), state) {
		return state.Name == name
	}
	var past []string
	for key := range tx.Around(storage.SpentBucket, "") {
		if key >= prefix {
			break
		}
		past = append(past, key)
	}
	for _, key := range past {
		tx.Delete(storage.SpentBucket, key)
	}
	tx.Put(storage.SpentBucket, prefix+string(t.Key), &pb.SpentState{Name: name})
	return true
}
