package authority

import (
	"context"

	"github.com/libp2p/go-libp2p/core/host"

	"github.com/skipstone-net/skipstone/authority/internal/pb"
)

// Present makes one of the calls that Join makes with a public invitation.
func Present(ctx context.Context, h host.Host, inv Invitation, stood bool) (*pb.Response, error) {
	r, err := inv.present(ctx, h, stood)
	if r == nil {
		return nil, err
	}
	return r.Response, nil
}
