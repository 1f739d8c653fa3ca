package light

import (
	"context"
	"errors"

	"github.com/skipstone-net/skipstone/internal/authority"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/member"
)

// Found makes the authority of a public network in dir, and serves it until stop is called.
func Found(dir string, p cert.Params, s authority.Settings) (a *authority.Authority, stop func(), err error) {
	if a, err = authority.InitPublic(dir, p, s); err != nil {
		return nil, nil, err
	}
	h, err := a.NewHost()
	if err != nil {
		return nil, nil, err
	}
	server, err := a.Serve(h)
	if err != nil {
		return nil, nil, errors.Join(err, h.Close())
	}
	return a, func() { _, _ = server.Close(), CloseHost(h) }, nil
}

// Admit starts a correct member of a's network on loopback, and waits for its join.
func Admit(ctx context.Context, a *authority.Authority, o Options) (*Member, error) {
	invitation, err := a.Invite(authority.Terms{})
	if err != nil {
		return nil, err
	}
	h, err := NewHost(Loopback)
	if err != nil {
		return nil, err
	}
	credential, err := member.Join(ctx, h, invitation)
	if err != nil {
		return nil, errors.Join(err, h.Close())
	}
	m, err := Start(h, credential, o)
	if err == nil {
		_ = m.Wait(ctx) // one that has found nobody yet keeps trying
	}
	return m, err
}
