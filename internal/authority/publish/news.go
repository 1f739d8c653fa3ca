package publish

import (
	"bytes"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipstone-net/skipstone/internal/authority/registry"
	"github.com/skipstone-net/skipstone/internal/authority/storage"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/wire"
)

// This file tells members of what the operator has done.

// A newsWatcher acts on what the operator has done, perhaps in another process. Only the goroutine
// in SpreadNews uses it.
type newsWatcher struct {
	publisher *Publisher
	revokedAt func(*storage.Tx, cert.Key)
	amended   func()

	// What it has acted on: a mark in the log, the policy and the latest amendment.
	mark   string
	policy []byte
	head   cert.Digest
	// unspread says that no member has been told of a revocation or a policy yet.
	unspread bool
}

// SpreadNews has some members check in after each revocation or change of the policy, until one
// is told. They pass it on from there. It calls revokedAt with the key of each peer that has been
// revoked, and amended after each amendment. It returns when the server stops.
func (p *Publisher) SpreadNews(revokedAt func(*storage.Tx, cert.Key), amended func()) {
	w := &newsWatcher{publisher: p, revokedAt: revokedAt, amended: amended, head: p.server.Began.Charter.Head()}
	p.server.Follow(p.server.Tasks, w.look)
}

func (w *newsWatcher) look() (done bool) {
	s := w.publisher.server
	var revoked []peer.ID
	var mark string
	var policy []byte
	var head cert.Digest
	var contacts [][]byte
	err := s.View(func(tx *storage.Tx) error {
		policy = SignedPolicy(tx)
		head = tx.Charter.Head()
		revoked, mark = registry.RevokedSince(tx, w.mark)
		w.unspread = w.unspread || len(revoked) > 0 || !bytes.Equal(policy, w.policy)
		if w.unspread {
			contacts = registry.Introducers(tx, nil)
		}
		for _, id := range revoked {
			if m, _ := registry.RecordOf(tx, id); m != nil {
				w.revokedAt(tx, m.Key)
			}
		}
		return nil
	})
	if err != nil {
		s.Complain("cannot read the log and the policy", err)
		return false
	}
	if len(revoked) > 0 || head != w.head {
		w.publisher.Review()
	}
	if head != w.head {
		w.amended()
	}
	told := revoked // so that each can tell its user why all hang up on it
	if !bytes.Equal(policy, w.policy) || head != w.head {
		told = s.Host.Network().Peers()
	}
	for _, id := range told {
		s.TellIfConnected(id)
	}
	w.mark = mark
	w.policy = policy
	w.head = head
	w.unspread = w.unspread && !s.Notify(contacts, wire.NoticeProtocol)
	return !w.unspread
}
