package plugin

import (
	"cmp"
	"context"

	"github.com/ipfs/boxo/namesys"
	"github.com/ipfs/boxo/path"
	cmds "github.com/ipfs/go-ipfs-cmds"
	"github.com/ipfs/kubo/core/commands/cmdenv"
	"github.com/libp2p/go-libp2p/core/crypto"

	"github.com/skipstone-net/skipstone/plugin/internal/names"
	"github.com/skipstone-net/skipstone/plugin/internal/settings"
)

// publishingKey marks the read by which a first publish looks for an earlier record. The
// public routers are not to learn of a name that way.
type publishingKey struct{}

// A nameSystem is Kubo's, in a daemon that routes through us.
type nameSystem struct{ names.System }

func (n nameSystem) Publish(ctx context.Context, key crypto.PrivKey, value path.Path, options ...namesys.PublishOption) error {
	return n.System.Publish(context.WithValue(ctx, publishingKey{}, true), key, value, options...)
}

// refuseAnonymously guards `name publish`, which saves its record also when it fails or is
// offline. The record would go out once the node is no longer anonymous.
func refuseAnonymously(publish *cmds.Command) {
	checkFirst(publish, func(_ *cmds.Request, env cmds.Environment) error {
		node, err := cmdenv.GetNode(env)
		if err != nil {
			return err
		}
		cfg, err := node.Repo.Config()
		if r, ok := node.DHTClient.(*router); ok { // it goes by the settings that it has started with
			cfg = r.config
		}
		if err == nil && settings.Enabled(cfg) && settings.Anonymous(cfg) {
			_, err := settings.Parse(cfg)
			return cmp.Or(err, errAnonymous)
		}
		return nil
	})
}
