package member

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipstone-net/skipstone/internal/base/clock"
	"github.com/skipstone-net/skipstone/internal/base/frame"
	"github.com/skipstone-net/skipstone/internal/base/version"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/member/pb"
	"github.com/skipstone-net/skipstone/internal/protocol/wire"
)

// This file makes one call to the authority, and says what its refusals mean.

const (
	// CheckInInterval is how often a running member checks in.
	CheckInInterval = 10 * time.Minute
	// CallTimeout bounds one call, at either end.
	CallTimeout = 15 * time.Second
	// MaxAuthorityAddrs is how many fit in an invitation, which people paste.
	MaxAuthorityAddrs = 8

	maxResponse = 1 << 20
	// clockNoise is the offset below which a clock is taken to be right.
	clockNoise = 500 * time.Millisecond
)

// A Reply is a response, and what its timing says of our clock.
type Reply struct {
	*pb.Response
	offset time.Duration
}

// call returns a reply as well as an error if the authority refused.
func call(ctx context.Context, h host.Host, authority peer.AddrInfo, request *pb.Request) (*Reply, error) {
	ctx, cancel := context.WithTimeout(ctx, CallTimeout)
	defer cancel()
	request.Version = version.String()
	r := &Reply{Response: new(pb.Response)}
	var sent time.Time
	var err error
	// A server that dies or withdraws hangs up, and another may answer. Any request can be repeated.
	for range max(1, min(len(authority.Addrs), MaxAuthorityAddrs)) {
		if err = frame.Dial(ctx, h, authority); err != nil {
			break
		}
		conns := h.Network().ConnsToPeer(authority.ID)
		var s network.Stream
		s, err = frame.Open(ctx, h, authority, wire.AuthorityProtocol)
		if err == nil {
			sent = clock.Of(h)
			err = frame.Call(ctx, s, request, r.Response, maxResponse)
		}
		if err == nil || len(authority.Addrs) == 1 {
			break
		}
		for _, conn := range conns { // or the next call would go to the same server
			_ = conn.Close()
		}
		if ctx.Err() != nil {
			break
		}
	}
	if err != nil {
		return nil, fmt.Errorf("%w at %v: check that `skipstone authority serve` is running there, that no firewall is in the way, "+
			"and that both sides have the same swarm.key or none; if it has moved, join with a new invitation (%w)",
			ErrUnreachable, authority.Addrs, err)
	}
	took := clock.Of(h).Sub(sent)
	r.offset = time.UnixMilli(r.Time).Sub(sent.Add(took / 2))
	if r.offset.Abs() <= clockNoise+took/2 {
		r.offset = 0
	}
	return r, explain(r.Response)
}

func explain(r *pb.Response) error {
	const ask = "ask the network's operator for a new one"
	switch r.Refusal {
	case pb.Refusal_NONE:
		return nil
	case pb.Refusal_UNKNOWN_INVITATION:
		return fmt.Errorf("%w: the authority does not know it; %s", ErrInvitation, ask)
	case pb.Refusal_USED_UP:
		return fmt.Errorf("%w: it is used up; %s", ErrInvitation, ask)
	case pb.Refusal_EXPIRED:
		return fmt.Errorf("%w: it has expired; %s", ErrInvitation, ask)
	case pb.Refusal_CANCELLED:
		return fmt.Errorf("%w: it has been cancelled; %s", ErrInvitation, ask)
	case pb.Refusal_HELD:
		return fmt.Errorf("%w: the authority has been restored from a backup, and holds the invitations from before; "+
			"ask the network's operator to run `skipstone authority confirm` for it, or for a new one", ErrInvitation)
	case pb.Refusal_OTHER_ORG:
		return fmt.Errorf("%w: this peer is a member already, of another organisation than the invitation is for. Nothing has changed "+
			"or been used up; to move it, ask the network's operator to run `skipstone authority label PEER --org NAME`", ErrInvitation)
	case pb.Refusal_KEY_TAKEN:
		return fmt.Errorf("%w: another member has taken its key; %s", ErrInvitation, ask)
	case pb.Refusal_NOT_MEMBER:
		return fmt.Errorf("%w: it has left, or the authority has no record of it; join with a new invitation", ErrNotMember)
	case pb.Refusal_REVOKED:
		return fmt.Errorf("%w: the network's operator has revoked it for good; ask them why", ErrNotMember)
	case pb.Refusal_TOO_FEW_VOTERS:
		return fmt.Errorf("%w: it has too few members to vote yet; ask its operator for a founder's invitation", ErrRefused)
	case pb.Refusal_ADDRESS_FULL:
		return fmt.Errorf("%w: the authority finds that this address has all the members that it may; have one of them leave", ErrRefused)
	case pb.Refusal_ADDRESS_RESTLESS:
		return fmt.Errorf("%w: too many peers have lately joined from this address; try again in two hours", ErrRefused)
	case pb.Refusal_ADDRESS_BUSY:
		return fmt.Errorf("%w: another peer at this address is being voted on; try again in a minute", ErrRefused)
	case pb.Refusal_AWAITING_APPROVAL:
		return fmt.Errorf("%w: it needs %d more of %s. Ask the network's operator to send them its request, and then join again with the same invitation",
			ErrAwaiting, r.Awaited.GetNeeded(), names(r.Awaited.GetStewards()))
	case pb.Refusal_PLACE_GONE:
		return fmt.Errorf("%w: it has had a place, and a locked network gives no peer a second; join with a new identity", ErrRefused)
	case pb.Refusal_CANNOT_FOLLOW:
		return errors.New("this node is too old: upgrade it, as the network's authority no longer serves its version")
	case pb.Refusal_UNSUPPORTED:
		return errors.New("the authority is too old for this request: ask the network's operator to upgrade it")
	default:
		return fmt.Errorf("the authority could not serve the request (%v): try again, or ask the network's operator to read its log", r.Refusal)
	}
}

func names(awaited []*pb.Awaited_Steward) string {
	const maxShown, maxName = 16, 256
	var names []string
	for _, s := range awaited[:min(len(awaited), maxShown)] {
		steward := cert.Steward{Name: s.Name[:min(len(s.Name), maxName)]}
		copy(steward.Key[:], s.Key)
		names = append(names, steward.String())
	}
	return strings.Join(names, ", ")
}
