package authority

import (
	"bytes"
	"context"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"
	"google.golang.org/protobuf/types/known/emptypb"

	"github.com/skipstone-net/skipstone/authority/cert"
	"github.com/skipstone-net/skipstone/authority/internal/store"
	"github.com/skipstone-net/skipstone/internal/base/clock"
	"github.com/skipstone-net/skipstone/internal/base/frame"
	"github.com/skipstone-net/skipstone/internal/protocol/wire"
)

// This file tells members of what the operator has done.

// adminPoll is how soon the server acts on a revocation or a policy from another process.
const adminPoll = 2 * time.Second

// spreadNews has some members check in whenever the revocations or the policy are new,
// until one is told. They pass it on from there.
func (s *server) spreadNews() {
	var spreadList *cert.Revocations
	var spreadPolicy, toldPolicy []byte
	for ok := true; ok; ok = clock.Sleep(s.ctx, adminPoll) {
		var list *cert.Revocations
		var policy []byte
		var contacts [][]byte
		news := func() bool { return list.Newer(spreadList) || !bytes.Equal(policy, spreadPolicy) }
		err := s.store.View(func(tx store.Tx) (err error) {
			policy = signedPolicy(tx)
			if list, err = s.revocations(tx); err != nil || !news() {
				return err
			}
			if contacts = s.introducers(tx, nil); list.Newer(spreadList) {
				s.clerk.review()
				for _, id := range list.Peers {
					if m, _ := s.member(tx, id); m != nil && !spreadList.Has(id) {
						s.ring.touch(tx, m.Key)
						s.tellIfConnected(id) // so that it can tell its user why all hang up on it
					}
				}
			}
			return nil
		})
		if err != nil {
			log.Errorw("cannot read the revocations and the policy", "err", err)
			continue
		}
		if !bytes.Equal(policy, toldPolicy) { // those who are drawn may be of the first release, and not pass it on
			toldPolicy = policy
			for _, id := range s.host.Network().Peers() {
				s.tellIfConnected(id)
			}
		}
		if news() && s.notify(contacts, wire.NoticeProtocol) {
			spreadList, spreadPolicy = list, policy
		}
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
			contact, err := s.verifier.Contact(raw)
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
