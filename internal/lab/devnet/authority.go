package devnet

import (
	"context"
	"strconv"

	"github.com/libp2p/go-libp2p"
	"github.com/libp2p/go-libp2p/core/peer"
	ma "github.com/multiformats/go-multiaddr"

	"github.com/skipstone-net/skipstone/internal/authority"
	"github.com/skipstone-net/skipstone/internal/base/frame"
	"github.com/skipstone-net/skipstone/internal/protocol/wire"
)

// This file starts the authority: alone, or as several servers on etcd.

func serverName(i int) string { return authorityName + "-" + strconv.Itoa(i) }

func onLoopback() authority.Settings {
	return authority.Settings{Listen: []ma.Multiaddr{ma.StringCast("/ip4/127.0.0.1/tcp/" + FreePort())}}
}

func (d *Devnet) startAuthority(ctx context.Context, a *authority.Authority) error {
	if d.Servers > 0 {
		d.say("Starting %d members of etcd.", d.Servers)
		for _, name := range d.Etcd.Names() {
			if err := d.start(ctx, name); err != nil {
				return err
			}
		}
		if err := poll(ctx, func() error {
			return authority.Replicate(d.path(authorityName), authority.Etcd{Endpoints: d.Etcd.Clients})
		}); err != nil {
			return err
		}
	}
	d.say("Starting the authority.")
	for i := 1; i < d.Servers; i++ {
		if _, err := a.AddServer(d.path(serverName(i)), onLoopback()); err != nil {
			return err
		} else if err := d.start(ctx, serverName(i)); err != nil {
			return err
		}
	}
	return d.start(ctx, authorityName)
}

// serving asks for the authority's protocol, since a server listens a moment before it answers.
func (d *Devnet) serving(ctx context.Context, name string) error {
	a, err := authority.Open(d.path(name))
	if err != nil {
		return err
	}
	defer a.Close()
	s, err := a.Settings()
	if err != nil {
		return err
	}
	h, err := libp2p.New(libp2p.NoListenAddrs, libp2p.DisableMetrics())
	if err != nil {
		return err
	}
	defer h.Close()
	stream, err := frame.Open(ctx, h, peer.AddrInfo{ID: a.Charter().Authority(), Addrs: s.Listen[:1]}, wire.AuthorityProtocol)
	if err != nil {
		return err
	}
	return stream.Reset()
}
