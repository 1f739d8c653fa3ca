package plugin

import (
	"context"
	"fmt"

	cmds "github.com/ipfs/go-ipfs-cmds"
	"github.com/ipfs/kubo/core"
	"github.com/ipfs/kubo/core/commands/cmdenv"
	"github.com/ipfs/kubo/repo"
	"github.com/ipfs/kubo/repo/fsrepo"

	"github.com/skipstone-net/skipstone/plugin/internal/settings"
)

// This file ends the public past of a converted repo, and says what still reaches outside its network.

// removeResolvers completes `ipfs config profile apply`. Kubo merges the profile's result into
// the file, so an entry that the profile has taken out of a map would stay.
func removeResolvers(apply *cmds.Command) {
	stock := apply.Run
	apply.Run = func(req *cmds.Request, res cmds.ResponseEmitter, env cmds.Environment) error {
		if req.Arguments[0] != settings.Name || req.Options["dry-run"] == true {
			return stock(req, res, env)
		}
		// Kubo's result ends the response, so it waits until ours is known.
		result := &heldResult{ResponseEmitter: res}
		if err := stock(req, result, env); err != nil {
			return err
		}
		root, err := cmdenv.GetConfigRoot(env)
		if err != nil {
			return err
		}
		r, err := fsrepo.Open(root)
		if err != nil {
			return err
		}
		defer r.Close()
		if err := r.SetConfigKey("DNS.Resolvers", struct{}{}); err != nil {
			return fmt.Errorf("the profile is applied, but DNS.Resolvers are still there: %w", err)
		}
		return res.Emit(result.value)
	}
}

type heldResult struct {
	cmds.ResponseEmitter
	value any
}

func (h *heldResult) Emit(value any) error {
	h.value = value
	return nil
}

// forgetPeers drops Kubo's list of the peers that it was once connected to. It would dial them
// as soon as Bootstrap has an entry, and a member finds its network by its credential.
func forgetPeers(r repo.Repo) error {
	ctx, data := context.Background(), r.Datastore()
	has, err := data.Has(ctx, core.TempBootstrapPeersKey)
	if err == nil && has {
		err = data.Delete(ctx, core.TempBootstrapPeersKey)
	}
	if err != nil {
		return fmt.Errorf("cannot forget the peers that this repo had before: %w", err)
	}
	return nil
}
