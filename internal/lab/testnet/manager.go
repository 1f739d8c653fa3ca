package testnet

import (
	coreconnmgr "github.com/libp2p/go-libp2p/core/connmgr"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/p2p/net/connmgr"
)

// Managed gives h a connection manager whose TrimOpenConns closes all but one of the
// connections that are not protected. Close the manager before the test ends.
func (n *Net) Managed(h host.Host) host.Host {
	const never = 1 << 20
	manager, err := connmgr.NewConnManager(1, never, connmgr.WithGracePeriod(0))
	n.Must(err)
	h.Network().Notify(manager.Notifee())
	return managedHost{h, manager}
}

type managedHost struct {
	host.Host
	manager coreconnmgr.ConnManager
}

func (h managedHost) ConnManager() coreconnmgr.ConnManager { return h.manager }
