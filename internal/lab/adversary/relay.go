package adversary

import (
	"context"
	"errors"
	"io"
	"math"
	"sync/atomic"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"google.golang.org/protobuf/types/known/emptypb"

	"github.com/skipstone-net/skipstone/internal/base/frame"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/member"
	"github.com/skipstone-net/skipstone/internal/protocol/ncert"
	"github.com/skipstone-net/skipstone/internal/protocol/wire"
	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

// Enlist puts the member on the ring of relays, and keeps it there by answering
// the authority. It delivers no nCert, so all its neighbours' sets have holes.
//
// A colluder swallows onions, and shows its own set full of holes and then refuses
// the circuit. A liar shows the first nCert that it ever had, for any key. A member
// that only withholds stays off the ring, and so leaves circuits alone.
func (m *Member) Enlist(ctx context.Context, credential *member.Credential) error {
	if m.Attack == Withholding {
		return nil
	}
	verifier, err := ncert.NewVerifier(m.Charter())
	if err != nil {
		return err
	}
	var own atomic.Pointer[ncert.NCert]
	adopt := func(signed *pb.Signed) {
		if c, err := verifier.NCert(signed); err == nil && (own.Load() == nil || m.Attack != Lie) {
			own.Store(c)
		}
	}
	m.Host.SetStreamHandler(wire.NCertProtocol, func(s network.Stream) {
		defer s.Close()
		if signed := new(pb.Signed); frame.Read(s, ncert.MaxSize, signed) == nil {
			adopt(signed)
			_ = frame.Write(s, &emptypb.Empty{})
		}
	})
	swallow := func(s network.Stream) {
		_, _ = io.Copy(io.Discard, s)
		_ = s.Close()
	}
	m.SetStreamHandler(wire.DeliveryProtocol, 64, func(_ *cert.Certificate, s network.Stream) { swallow(s) })
	m.SetStreamHandler(wire.OnionProtocol, 64, func(_ *cert.Certificate, s network.Stream) {
		if m.Attack == Drop {
			_ = s.Reset()
		} else {
			swallow(s)
		}
	})
	m.SetStreamHandler(wire.CircuitProtocol, 64, func(_ *cert.Certificate, s network.Stream) {
		misserve(m.Attack, s, func(s network.Stream) {
			if step, c := new(pb.Step), own.Load(); c != nil && frame.Read(s, wire.MaxHello, step) == nil {
				set, _ := c.Prove(m.Host.Peerstore().PrivKey(m.Host.ID()), time.Now(), step.GetProve().GetNonce(), nil)
				_ = errors.Join(frame.Write(s, &pb.StepReply{Set: set}), frame.Read(s, wire.MaxHello, step))
			}
		})
	})

	s, err := frame.Open(ctx, m.Host, peer.AddrInfo{ID: m.Charter().Authority(), Addrs: credential.AuthorityAddrs}, wire.NeighbourhoodProtocol)
	if err != nil {
		return err
	}
	var reply pb.NeighbourhoodReply
	request := &pb.Enlist{Contact: m.Self().Bytes(), Time: time.Now().UnixMilli(), FromEpoch: math.MaxUint64}
	err = frame.Call(ctx, s, &pb.NeighbourhoodRequest{Body: &pb.NeighbourhoodRequest_Enlist{Enlist: request}}, &reply, wire.MaxFrame)
	adopt(reply.Ncert)
	return err
}
