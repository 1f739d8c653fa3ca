package multipath

import (
	"github.com/cloudflare/circl/group"
	"github.com/libp2p/go-libp2p/core/crypto"
	"google.golang.org/protobuf/proto"

	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

// A Spy is given each share that passes its member, and returns the key once it has one.
type Spy func(*pb.Share) *[32]byte

// PoseAsInitiator offers in the name of a certificate, with 2 of 64 shares enough.
func (s *Service) PoseAsInitiator(key crypto.PrivKey, as, with *cert.Certificate) (start func(), spy Spy) {
	secret, seen := newSecret(), &session{shares: map[uint32]group.Element{}}
	offer := &pb.Share{Stage: pb.Share_OFFER, Session: randomSession(), Initiator: as.Bytes(), Responder: with.Bytes(), Shares: maxShares, Threshold: 2}
	offer.Signature, _ = key.Sign(senderBytes(as.Network, offer, secret.value()))
	return func() { s.scatter(with, offer, secret.split(maxShares, 2)) }, func(share *pb.Share) *[32]byte {
		if share.Stage != pb.Share_ANSWER || string(share.Session) != string(offer.Session) {
			return nil
		}
		value := seen.add(share)
		if value == nil {
			return nil
		}
		keys, confirmation := secret.derive(value, share, true), proto.CloneOf(offer)
		confirmation.Stage, confirmation.Mac = pb.Share_CONFIRMATION, keys.confirmation
		s.scatter(with, confirmation, make([][]byte, 8))
		return keys.secret
	}
}

// PoseAsResponder answers, in the name of whom it is for, each offer of which it sees enough.
func (s *Service) PoseAsResponder(initiator *cert.Certificate) Spy {
	seen := map[string]*session{}
	return func(share *pb.Share) *[32]byte {
		if share.Stage != pb.Share_OFFER {
			return nil
		} else if seen[string(share.Session)] == nil {
			seen[string(share.Session)] = &session{shares: map[uint32]group.Element{}}
		}
		value := seen[string(share.Session)].add(share)
		if value == nil {
			return nil
		}
		secret, answer := newSecret(), proto.CloneOf(share)
		answer.Stage = pb.Share_ANSWER
		keys := secret.derive(value, answer, false)
		answer.Mac, answer.To = keys.answer, []byte(initiator.Key)
		_ = s.sign(answer, secret.value())
		for i, element := range secret.split(int(share.Shares), int(share.Threshold)) {
			one := proto.CloneOf(answer)
			one.Index, one.Element = uint32(i), element
			s.work.Go(func() { s.post(s.work, initiator.Peer, one) })
		}
		return keys.secret
	}
}
