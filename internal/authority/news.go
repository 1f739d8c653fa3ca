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

// spreadNews has some members check in whenever the revocations or the policy are new,
// until one is told. They pass it on from there.
func (s *server) spreadNews() {
	var spreadList, seenList *cert.Revocations
	var spreadPolicy, toldPolicy []byte
	toldHead := s.began.charter.Head()
	s.follow(s.ctx, func() (done bool) {
		var list *cert.Revocations
		var policy []byte
		var contacts [][]byte
		var head cert.Digest
		news := func() bool { return list.Newer(spreadList) || !bytes.Equal(policy, spreadPolicy) }
		err := s.view(func(tx *txn) (err error) {
			policy, head = signedPolicy(tx), tx.charter.Head()
			if list, err = s.revocations(tx); err != nil || !news() {
				return err
			}
			if contacts = s.introducers(tx, nil); list.Newer(seenList) {
				s.clerk.review()
				for _, id := range list.Peers {
					if m, _ := s.member(tx, id); m != nil && !seenList.Has(id) {
						s.ring.owe(around(tx, m.Key))
						s.tellIfConnected(id) // so that it can tell its user why all hang up on it
					}
				}
				seenList = list
			}
			return nil
		})
		if err != nil {
			s.complain("cannot read the revocations and the policy", err)
			return false
		}
		if head != toldHead {
			s.clerk.review()
			clock.Nudge(s.amended)
		}
		if !bytes.Equal(policy, toldPolicy) || head != toldHead { // which is too urgent to leave to those who are drawn
			toldPolicy, toldHead = policy, head
			for _, id := range s.host.Network().Peers() {
				s.tellIfConnected(id)
			}
		}
		if news() && s.notify(contacts, wire.NoticeProtocol) {
			spreadList, spreadPolicy = list, policy
		}
		return !news()
	})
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
		s.work.Go(func() { s.ping(s.ctx, peer.AddrInfo{ID: id}, wire.NoticeProtocol) })
	}
}

// notify reports whether it has reached any of the members, or there are none.
func (s *server) notify(contacts [][]byte, notice protocol.ID) bool {
	reached := make(chan bool)
	for _, raw := range contacts {
		go func() {
			contact, err := s.latest.Load().verifier.Contact(raw)
			reached <- err == nil && s.ping(s.ctx, contact.AddrInfo(), notice)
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
