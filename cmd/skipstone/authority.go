package main

import (
	"github.com/spf13/cobra"

	"github.com/skipstone-net/skipstone/internal/authority"
)

// authorityDir is the value of --dir.
type authorityDir struct{ path string }

func authorityCommand() *cobra.Command {
	d := new(authorityDir)
	return dirFlag(group("authority", "Found a network, and admit its members",
		d.init(), d.configure(), d.serve(), d.invite(), d.invitations(), d.confirm(), d.cancel(), d.members(), d.label(),
		d.revoke(), d.status(), d.log(), d.backup(), d.restore(), d.replicate(), d.addServer(), d.removeServer(),
		d.amend(), d.rotate(), d.pending(), d.apply(), d.decline()), &d.path, "the authority's folder")
}

// command returns a subcommand that works on the opened authority.
func (d *authorityDir) command(use, short string, nargs int, run func(*cobra.Command, *authority.Authority, []string) error) *cobra.Command {
	return &cobra.Command{Use: use, Short: short, Args: cobra.ExactArgs(nargs), RunE: func(c *cobra.Command, args []string) error {
		a, err := authority.Open(d.path)
		if err != nil {
			return err
		}
		defer a.Close()
		return run(c, a, args)
	}}
}

// counting is [authorityDir.command] for one that begins with a census.
func (d *authorityDir) counting(use, short string, nargs int, run func(*cobra.Command, *authority.Authority, *authority.Census, []string) error) *cobra.Command {
	return d.command(use, short, nargs, func(c *cobra.Command, a *authority.Authority, args []string) error {
		census, err := a.Census()
		if err != nil {
			return err
		}
		return run(c, a, census, args)
	})
}
