package authority

import (
	"context"

	"github.com/libp2p/go-libp2p/core/host"

	"github.com/skipstone-net/skipstone/internal/protocol/member"
	callpb "github.com/skipstone-net/skipstone/internal/protocol/member/pb"
)

// Present makes one of the calls that Join makes with a public invitation.
func Present(ctx context.Context, h host.Host, inv member.Invitation, stood bool) (*callpb.Response, error) {
	r, err := member.Present(ctx, h, inv, stood)
	if r == nil {
		return nil, err
	}
	return r.Response, nil
}
