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
	"github.com/skipstone-net/skipstone/internal/base/task"
	"github.com/skipstone-net/skipstone/internal/protocol/amendments"
	client "github.com/skipstone-net/skipstone/internal/protocol/member"
)

// This file exchanges amendments with members.

const maxHeralds = 64 // at once

// A herald gives members the amendments, and takes back any that the state lacks. It is safe for concurrent use.
type herald struct {
	server    *server
	exchanges *amendments.Server
	amended   chan struct{}
}

// newHerald returns one that calls nobody until [herald.spreadAmendments].
func newHerald(s *server) *herald {
	return &herald{server: s, exchanges: amendments.NewServer(), amended: make(chan struct{}, 1)}
}

// wake says that there is a new amendment.
func (h *herald) wake() { clock.Nudge(h.amended) }

func (h *herald) serveAmendments(ctx context.Context, call *incoming) error {
	if _, err := call.wait(ctx, nil); err != nil {
		return err
	}
	ours := h.server.latest() // which the gate has just read
	later, err := h.exchanges.Serve(call.stream, ours.charter, func([]byte) bool {
		return call.member || ours.charter.OpenAdmission // where a newcomer needs them for its ticket
	})
	return errors.Join(h.learn(ours.charter, later, err), err)
}

// learn takes back amendments that a restore has lost, and keeps the proof of a fork.
func (h *herald) learn(ours, later *cert.Charter, failure error) error {
	fork, _ := errors.AsType[*cert.Fork](failure)
	if later == ours && fork == nil {
		return nil
	}
	return h.server.update(func(tx *txn) error {
		if fork != nil && seenFork(tx) == nil {
			tx.Put(metaBucket, forkKey, &pb.AmendmentState{Signed: fork.Theirs.Bytes()})
			tx.after(func() { log.Errorw("a member is on the other side of a fork", "err", fork) })
		}
		if merged, err := tx.charter.Follow(later); err == nil && merged != tx.charter {
			return enact(tx, merged)
		}
		return nil
	})
}

// spreadAmendments calls on every member until it has checked in with the latest. They pass
// amendments on, but a thief who has revoked them all has cut their links.
func (h *herald) spreadAmendments(ctx context.Context) {
	var head cert.Digest
	pauses := task.Backoff(adminPoll, client.CheckInInterval)
	for {
		var charter *cert.Charter
		var behind []peer.AddrInfo
		err := h.server.view(func(tx *txn) error {
			charter, behind = tx.charter, uninformed(tx)
			return nil
		})
		if err == nil && charter.Head() != head {
			head = charter.Head()
			pauses.Reset()
		}
		var calls errgroup.Group
		calls.SetLimit(maxHeralds)
		for _, to := range behind {
			calls.Go(func() error {
				later, err := amendments.Caller{Charter: charter}.Call(ctx, h.server.host, to)
				return h.learn(charter, later, err)
			})
		}
		if err := errors.Join(err, calls.Wait()); err != nil {
			h.server.complain("cannot spread the amendments", err)
		}
		if !clock.SleepOr(ctx, pauses.NextBackOff(), h.amended) {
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
