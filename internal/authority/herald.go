package authority

import (
	"bytes"
	"context"
	"errors"

	"github.com/libp2p/go-libp2p/core/peer"
	"golang.org/x/sync/errgroup"

	"github.com/skipstone-net/skipstone/authority/cert"
	"github.com/skipstone-net/skipstone/internal/authority/internal/pb"
	"github.com/skipstone-net/skipstone/internal/base/clock"
	"github.com/skipstone-net/skipstone/internal/protocol/amendments"
)

// This file exchanges amendments with members.

const maxHeralds = 64 // at once

func (s *server) serveAmendments(ctx context.Context, call *incoming) error {
	if _, err := call.wait(ctx, nil); err != nil {
		return err
	}
	ours := s.latest.Load() // which the gate has just read
	later, err := s.exchanges.Serve(call.stream, ours.charter, func([]byte) bool {
		return call.member || ours.charter.OpenAdmission // where a newcomer needs them for its ticket
	})
	return errors.Join(s.learn(ours.charter, later, err), err)
}

// learn takes back amendments that a restore has lost, and keeps the proof of a fork.
func (s *server) learn(ours, later *cert.Charter, failure error) error {
	fork, _ := errors.AsType[*cert.Fork](failure)
	if later == ours && fork == nil {
		return nil
	}
	return s.update(func(tx *txn) error {
		if fork != nil && seenFork(tx) == nil {
			tx.Put(metaBucket, forkKey, &pb.AmendmentState{Signed: fork.Theirs.Bytes()})
			tx.after(func() { log.Errorw("a member is on the other side of a fork", "err", fork) })
		}
		if merged, err := tx.charter.Follow(later); err == nil && merged != tx.charter {
			return s.enact(tx, merged)
		}
		return nil
	})
}

// spreadAmendments calls on every member until it has checked in with the latest. They pass
// amendments on, but a thief who has revoked them all has cut their links.
func (s *server) spreadAmendments(ctx context.Context) {
	for head, wait := (cert.Digest{}), adminPoll; ; wait = min(2*wait, CheckInInterval) {
		var charter *cert.Charter
		var behind []peer.AddrInfo
		err := s.view(func(tx *txn) error {
			charter, behind = tx.charter, uninformed(tx)
			return nil
		})
		if err == nil && charter.Head() != head {
			head, wait = charter.Head(), adminPoll
		}
		var calls errgroup.Group
		calls.SetLimit(maxHeralds)
		for _, member := range behind {
			calls.Go(func() error {
				later, err := amendments.Caller{Charter: charter}.Call(ctx, s.host, member)
				return s.learn(charter, later, err)
			})
		}
		if err := errors.Join(err, calls.Wait()); err != nil {
			s.complain("cannot spread the amendments", err)
		}
		if !clock.SleepOr(ctx, wait, s.amended) {
			return
		}
	}
}

func uninformed(tx *txn) (members []peer.AddrInfo) {
	head := amendments.Head(tx.charter)
	if head == nil {
		return nil
	}
	for key := range tx.Around(contactsBucket, "") {
		var p pb.Presence
		var state pb.ContactState
		if tx.Get(presencesBucket, key[cert.VectorSize:], &p); bytes.Equal(p.Head, head) || !tx.Get(contactsBucket, key, &state) {
			continue
		}
		if contact, err := tx.verifier.Contact(state.Contact); err == nil {
			members = append(members, contact.AddrInfo())
		}
	}
	return members
}
