package service

import (
	"bytes"
	"context"
	"crypto/ed25519"
	"errors"
	"fmt"
	"slices"

	"github.com/skipstone-net/skipstone/anon/internal/state"
	"github.com/skipstone-net/skipstone/internal/base/clock"
	"github.com/skipstone-net/skipstone/internal/base/task"
	"github.com/skipstone-net/skipstone/internal/protocol/ibe"
	"github.com/skipstone-net/skipstone/internal/protocol/pathing"
	"github.com/skipstone-net/skipstone/internal/protocol/sealed"
	"github.com/skipstone-net/skipstone/internal/protocol/token"
	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

// This file gets a service its name from the authority, and keeps it.

// ErrNameTaken means that a name is registered under another owner key.
var ErrNameTaken = errors.New("the name is taken")

func (l *Listener) saved() state.Service { return l.view.State.Read().Services[l.name] }

func (l *Listener) save(change func(*state.Saved, *state.Service)) error {
	return l.view.State.Update(func(v *state.Saved) {
		service := v.Services[l.name]
		change(v, &service)
		v.Services = state.With(v.Services, l.name, service)
	})
}

func (l *Listener) nameKeys() []ibe.Key { return l.view.CurrentKeys(l.saved().Keys) }

func (l *Listener) ownerKey() ed25519.PublicKey { return ed25519.PublicKey(l.owner[ed25519.SeedSize:]) }

// claim returns once we have a key for the name.
func (l *Listener) claim(ctx context.Context) error {
	// The owner key is on disk before any name is registered under it.
	err := l.save(func(_ *state.Saved, s *state.Service) {
		if len(s.OwnerSeed) != ed25519.SeedSize {
			*s = state.Service{OwnerSeed: pathing.RandomBytes(ed25519.SeedSize)}
		}
	})
	if err := errors.Join(err, l.home.Wait(ctx)); err != nil {
		return err
	}
	l.owner = ed25519.NewKeyFromSeed(l.saved().OwnerSeed)
	registered, rekeyed := len(l.nameKeys()) == 0, l.view.State.Rekeyed()
	if registered { // with a key in hand, we need not wait for the authority
		if err := l.register(ctx); err != nil {
			return err
		}
	}
	l.work.Go(func() { l.keepRegistered(registered, rekeyed) })
	return nil
}

func (l *Listener) keepRegistered(registered bool, rekeyed <-chan struct{}) {
	interval := l.view.Charter().Epoch / 2
	wait, pauses := interval, task.Backoff(minRetry, 10*maxRetry)
	if !registered {
		wait = 0
	}
	for clock.SleepOr(l.life, wait, rekeyed) {
		select {
		case <-rekeyed: // which all services hear at once, so it says nothing of where this one is
			rekeyed = l.view.State.Rekeyed()
			pauses.Reset()
		default:
		}
		err := l.register(l.life)
		l.mu.Lock()
		l.renewal = err
		l.mu.Unlock()
		if err == nil {
			wait = interval
			pauses.Reset()
		} else if l.life.Err() == nil {
			log.Warnw("cannot renew a service's name", "err", err)
			wait = min(interval, pauses.NextBackOff())
		}
	}
}

// register shows a token only when the authority says that it needs one. A token that was
// shown for a name that is taken could not go to another without linking the two.
func (l *Listener) register(ctx context.Context) error {
	if err := l.home.WaitForTokens(ctx); err != nil {
		return err
	}
	var shown token.Token
	for {
		reply, err := l.circuits.Ask(ctx, l.registration(shown))
		switch {
		case err != nil:
		case reply.Taken:
			return fmt.Errorf("%s: %w by another owner; choose another", l.name, ErrNameTaken)
		case reply.TokenSpent:
			shown, err = l.payment(shown.Term, true)
		case reply.TokenNeeded != nil:
			shown, err = l.firstPayment(token.KeyOf(reply.TokenNeeded), shown)
		default:
			return l.save(func(_ *state.Saved, s *state.Service) { s.Keys = s.Keys.With(reply.Keys, l.view.Epoch(0)) })
		}
		if err != nil {
			return fmt.Errorf("registering %s: %w", l.name, err)
		}
	}
}

func (l *Listener) registration(shown token.Token) func(sealed.Context) *pb.SealedRequest {
	return func(c sealed.Context) *pb.SealedRequest {
		r := &pb.Registration{
			Name: l.name, OwnerKey: l.ownerKey(), Signature: ed25519.Sign(l.owner, slices.Concat(c.Binding, []byte(l.name))),
		}
		if shown.Seed != nil {
			r.Token = shown.Show(c.Binding)
		}
		return &pb.SealedRequest{Body: &pb.SealedRequest_Register{Register: r}}
	}
}

// firstPayment compares the key that we were given in our own name with the one that is
// asked of a stranger. An authority with a key for each member would know us by our token.
func (l *Listener) firstPayment(needed token.Key, shown token.Token) (token.Token, error) {
	saved := l.view.State.Read()
	switch i := saved.Wallet(token.Name, needed.Term); {
	case i < 0 || !saved.Wallets[i].Fetched:
		return shown, errors.New("this node has not had its tokens for names yet: try again")
	case !bytes.Equal(saved.Wallets[i].Modulus, needed.Modulus):
		return shown, errors.New("the authority has signed this node's tokens with a key of their own, by which it could know them")
	case shown.Term == needed.Term:
		return shown, errors.New("the authority does not take its own token")
	}
	return l.payment(needed.Term, false)
}

// payment returns the name's token for a term. It is on disk before it is shown.
func (l *Listener) payment(term token.Term, another bool) (t token.Token, err error) {
	has := true
	err = l.save(func(v *state.Saved, s *state.Service) {
		if another || s.Token.Term != term {
			s.Token, has = v.Take(token.Name, term)
		}
		t = s.Token
	})
	if !has {
		err = fmt.Errorf("this node has used all %d names that a member gets in %d days",
			token.Allowance, int(token.Name.Period().Hours())/24)
	}
	return t, err
}
