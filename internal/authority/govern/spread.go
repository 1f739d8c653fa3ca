package govern

import (
	"bytes"
	"context"
	"errors"

	"github.com/libp2p/go-libp2p/core/peer"
	"golang.org/x/sync/errgroup"

	"github.com/skipstone-net/skipstone/internal/authority/internal/pb"
	"github.com/skipstone-net/skipstone/internal/authority/serve"
	"github.com/skipstone-net/skipstone/internal/authority/storage"
	"github.com/skipstone-net/skipstone/internal/base/clock"
	"github.com/skipstone-net/skipstone/internal/base/task"
	"github.com/skipstone-net/skipstone/internal/protocol/amendments"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/member"
)

// This file exchanges amendments with members.

const maxCalls = 64 // at once

// A Spreader gives members the amendments, and takes back any that the state lacks. It is safe for concurrent use.
type Spreader struct {
	server    *serve.Server
	exchanges *amendments.Server
	amended   chan struct{}
}

// NewSpreader returns one that calls nobody until [Spreader.Spread].
func NewSpreader(s *serve.Server) *Spreader {
	return &Spreader{server: s, exchanges: amendments.NewServer(), amended: make(chan struct{}, 1)}
}

// Wake says that there is a new amendment.
func (s *Spreader) Wake() { clock.Nudge(s.amended) }

// Serve exchanges amendments with a caller.
func (s *Spreader) Serve(ctx context.Context, call *serve.Call) error {
	if _, err := call.Wait(ctx, nil); err != nil {
		return err
	}
	ours := s.server.Latest() // which the gate has just read
	later, err := s.exchanges.Serve(call.Stream, ours.Charter, func([]byte) bool {
		return call.Member || ours.Charter.OpenAdmission // where a newcomer needs them for its ticket
	})
	return errors.Join(s.learn(ours.Charter, later, err), err)
}

// learn takes back amendments that a restore has lost, and keeps the proof of a fork.
func (s *Spreader) learn(ours, later *cert.Charter, failure error) error {
	fork, _ := errors.AsType[*cert.Fork](failure)
	if later == ours && fork == nil {
		return nil
	}
	return s.server.Update(func(tx *storage.Tx) error {
		if fork != nil && SeenFork(tx) == nil {
			tx.Put(storage.MetaBucket, storage.ForkKey, &pb.AmendmentState{Signed: fork.Theirs.Bytes()})
			tx.After(func() { log.Errorw("a member is on the other side of a fork", "err", fork) })
		}
		if merged, err := tx.Charter.Follow(later); err == nil && merged != tx.Charter {
			return enact(tx, merged)
		}
		return nil
	})
}

// Spread calls on every member until it has checked in with the latest. They pass
// amendments on, but a thief who has revoked them all has cut their links.
func (s *Spreader) Spread(ctx context.Context) {
	var head cert.Digest
	pauses := task.Backoff(serve.AdminPoll, member.CheckInInterval)
	for {
		var charter *cert.Charter
		var behind []peer.AddrInfo
		err := s.server.View(func(tx *storage.Tx) error {
			charter = tx.Charter
			behind = uninformed(tx)
			return nil
		})
		if err == nil && charter.Head() != head {
			head = charter.Head()
			pauses.Reset()
		}
		var calls errgroup.Group
		calls.SetLimit(maxCalls)
		for _, to := range behind {
			calls.Go(func() error {
				later, err := amendments.Caller{Charter: charter}.Call(ctx, s.server.Host, to)
				return s.learn(charter, later, err)
			})
		}
		if err := errors.Join(err, calls.Wait()); err != nil {
			s.server.Complain("cannot spread the amendments", err)
		}
		if !clock.SleepOr(ctx, pauses.NextBackOff(), s.amended) {
			return
		}
	}
}

func uninformed(tx *storage.Tx) (members []peer.AddrInfo) {
	head := amendments.Head(tx.Charter)
	if head == nil {
		return nil
	}
	for key := range tx.Around(storage.ContactsBucket, "") {
		var p pb.Presence
		var state pb.ContactState
		tx.Get(storage.PresencesBucket, key[cert.VectorSize:], &p)
		if bytes.Equal(p.Head, head) || !tx.Get(storage.ContactsBucket, key, &state) {
			continue
		}
		if contact, err := tx.Verifier.Contact(state.Contact); err == nil {
			members = append(members, contact.AddrInfo())
		}
	}
	return members
}
