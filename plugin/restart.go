package plugin

import (
	"net/http"

	cmds "github.com/ipfs/go-ipfs-cmds"
	"github.com/ipfs/kubo/core/commands"
)

// This file keeps a daemon from reading and adding in the open once its operator has asked for anonymity.

// refuseUntilRestart leaves the commands that it takes to see why, and to mend it.
func refuseUntilRestart(root *cmds.Command, r *router) {
	exempt := map[*cmds.Command]bool{commands.ConfigCmd: true, commands.VersionCmd: true, root.Subcommands["shutdown"]: true, statusCommand: true}
	eachCommand(root, exempt, func(_ string, c *cmds.Command) {
		checkFirst(c, func(*cmds.Request, cmds.Environment) error { return r.settings.AwaitsRestart(r.stored) })
	})
}

// untilRestart does the same for the gateway.
func (r *router) untilRestart(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, request *http.Request) {
		if err := r.settings.AwaitsRestart(r.stored); err != nil {
			http.Error(w, err.Error(), http.StatusServiceUnavailable)
			return
		}
		next.ServeHTTP(w, request)
	})
}
