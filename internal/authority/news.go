package authority

import (
	"bytes"
	"context"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"
	"google.golang.org/protobuf/types/known/emptypb"

	"github.com/skipstone-net/skipstone/authority/cert"
	"github.com/skipstone-net/skipstone/internal/base/clock"
	"github.com/skipstone-net/skipstone/internal/base/frame"
	"github.com/skipstone-net/skipstone/internal/protocol/wire"
)

// This file tells members of what the operator has done.

const (
	// adminPoll is how soon a lone server acts on what another process has changed.
	adminPoll = 2 * time.Second
	// followPause lets etcd's commits bunch.
	followPause = 50 * time.Millisecond
)

// A newsWatcher acts on what the operator has done, perhaps in another process. Only the goroutine
// in spreadNews uses it.
type newsWatcher struct {
	publisher *clerk
	revokedAt func(*txn, cert.Key)
	amended   func()

	// What it has acted on: a mark in the log, the policy and the latest amendment.
	mark   string
	policy []byte
	head   cert.Digest
	// unspread says that no member has been told of a revocation or a policy yet.
	unspread bool
}

// spreadNews has some members check in after each revocation or change of the policy, until one
// is told. They pass it on from there. It calls revokedAt with the key of each peer that has been
// revoked, and amended after each amendment. It returns when the server stops.
func (c *clerk) spreadNews(revokedAt func(*txn, cert.Key), amended func()) {
	w := &newsWatcher{publisher: c, revokedAt: revokedAt, amended: amended, head: c.server.began.charter.Head()}
	c.server.follow(c.server.tasks, w.look)
}

func (w *newsWatcher) look() (done bool) {
	s := w.publisher.server
	var revoked []peer.ID
	var mark string
	var policy []byte
	var head cert.Digest
	var contacts [][]byte
	err := s.view(func(tx *txn) error {
		policy, head = signedPolicy(tx), tx.charter.Head()
		revoked, mark = revokedSince(tx, w.mark)
		w.unspread = w.unspread || len(revoked) > 0 || !bytes.Equal(policy, w.policy)
		if w.unspread {
			contacts = introducers(tx, nil)
		}
		for _, id := range revoked {
			if m, _ := recordOf(tx, id); m != nil {
				w.revokedAt(tx, m.Key)
			}
		}
		return nil
	})
	if err != nil {
		s.complain("cannot read the log and the policy", err)
		return false
	}
	if len(revoked) > 0 || head != w.head {
		w.publisher.review()
	}
	if head != w.head {
		w.amended()
	}
	told := revoked // so that each can tell its user why all hang up on it
	if !bytes.Equal(policy, w.policy) || head != w.head {
		told = s.host.Network().Peers()
	}
	for _, id := range told {
		s.tellIfConnected(id)
	}
	w.mark, w.policy, w.head = mark, policy, head
	w.unspread = w.unspread && !s.notify(contacts, wire.NoticeProtocol)
	return !w.unspread
}

// follow calls look at once, whenever another process may have changed the store, and again
// soon if it is not done.
func (s *server) follow(ctx context.Context, look func() (done bool)) {
	for ok := true; ok; {
		if s.shared == nil {
			look()
			ok = clock.Sleep(ctx, adminPoll)
			continue
		}
		changed, wait := s.shared.Changed(), adminPoll
		if look() {
			wait = time.Hour
		}
		ok = clock.Sleep(ctx, followPause) && clock.SleepOr(ctx, wait, changed)
	}
}

// tellIfConnected has a peer check in.
func (s *server) tellIfConnected(id peer.ID) {
	if len(s.host.Network().ConnsToPeer(id)) > 0 {
		s.tasks.Go(func() { s.ping(s.tasks, peer.AddrInfo{ID: id}, wire.NoticeProtocol) })
	}
}

// notify reports whether it has reached any of the members, or there are none.
func (s *server) notify(contacts [][]byte, notice protocol.ID) bool {
	reached := make(chan bool)
	for _, raw := range contacts {
		go func() {
			contact, err := s.latest().verifier.Contact(raw)
			reached <- err == nil && s.ping(s.tasks, contact.AddrInfo(), notice)
		}()
	}
	some := len(contacts) == 0
	for range contacts {
		some = <-reached || some
	}
	return some
}

// ping gives a member a notice, and reports whether it has heard.
func (s *server) ping(ctx context.Context, to peer.AddrInfo, notice protocol.ID) bool {
	ctx, cancel := context.WithTimeout(ctx, probeTimeout)
	defer cancel()
	stream, err := frame.Open(ctx, s.host, to, notice)
	return err == nil && frame.Call(ctx, stream, &emptypb.Empty{}, &emptypb.Empty{}, maxRequest) == nil
}
