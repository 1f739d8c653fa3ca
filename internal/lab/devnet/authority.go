package devnet

import (
	"context"
	"strconv"

	ma "github.com/multiformats/go-multiaddr"
	manet "github.com/multiformats/go-multiaddr/net"

	"github.com/skipstone-net/skipstone/internal/authority"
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

func (d *Devnet) serving(name string) error {
	a, err := authority.Open(d.path(name))
	if err != nil {
		return err
	}
	defer a.Close()
	s, err := a.Settings()
	if err != nil {
		return err
	}
	conn, err := manet.Dial(s.Listen[0])
	if err != nil {
		return err
	}
	return conn.Close()
}
