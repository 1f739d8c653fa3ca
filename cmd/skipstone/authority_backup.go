package main

import (
	"errors"
	"fmt"
	"os"

	"github.com/spf13/cobra"
	"golang.org/x/term"

	"github.com/skipstone-net/skipstone/authority"
	"github.com/skipstone-net/skipstone/internal/base/atomicfile"
)

func (d *authorityDir) backup() *cobra.Command {
	var path string
	c := d.command("backup", "Write a copy of the state, which holds the authority's key", 0, func(c *cobra.Command, a *authority.Authority, _ []string) error {
		if path != "" {
			return atomicfile.Stream(path, a.Backup)
		}
		if term.IsTerminal(int(os.Stdout.Fd())) {
			return errors.New("give --out FILE, or redirect standard output")
		}
		return a.Backup(c.OutOrStdout())
	})
	c.Flags().StringVar(&path, "out", "", "the file to write, at mode 0600, in place of standard output")
	return c
}

func (d *authorityDir) restore() *cobra.Command {
	var complete bool
	c := &cobra.Command{Use: "restore FILE", Short: "Make an authority from a backup; - is standard input", Args: cobra.ExactArgs(1)}
	c.RunE = func(c *cobra.Command, args []string) (err error) {
		backup := os.Stdin
		if args[0] != "-" {
			if backup, err = os.Open(args[0]); err != nil {
				return err
			}
			defer backup.Close()
		}
		a, err := authority.Restore(d.path, backup, complete)
		if err == nil {
			fmt.Fprintf(c.OutOrStdout(), "Restored the authority of network %s. Serve it at its old address, and make sure that the old one never runs again.\n", a.Network())
			err = showHeld(c, a)
		}
		return err
	}
	c.Flags().BoolVar(&complete, "complete", false, "nothing has happened since the backup, so slots may be given out and invitations used at once")
	return c
}
