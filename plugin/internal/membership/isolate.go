package membership

import (
	"context"

	"github.com/ipfs/boxo/gateway"
	"github.com/ipfs/boxo/path"

	"github.com/skipstone-net/skipstone/anon"
)

// ByContent has the gateway's requests share circuits only if they are for one CID or name.
func ByContent(ctx context.Context) context.Context {
	if p, ok := ctx.Value(gateway.ContentPathKey).(path.Path); ok && len(p.Segments()) >= 2 {
		return anon.Isolate(ctx, "gateway "+p.Segments()[1])
	}
	return ctx
}
