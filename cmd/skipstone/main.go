// Command skipstone runs a network's authority, local networks, the simulator and the plans.
package main

import (
	"context"
	"fmt"
	"os"
	"os/signal"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/skipstone-net/skipstone/internal/base/version"
	"github.com/skipstone-net/skipstone/internal/lab/demo"
	_ "github.com/skipstone-net/skipstone/internal/protocol/store/etcd" // which no other program links
)

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM, syscall.SIGHUP)
	signal.Ignore(syscall.SIGPIPE) // so that `skipstone demo | head` still cleans up
	root := group("skipstone", "IPFS routing that keeps working when members lie",
		demoCommand(), authorityCommand(), stewardCommand(), devnetCommand(), simCommand(), planCommand())
	root.Version, root.SilenceUsage = version.String(), true
	root.SetFlagErrorFunc(func(c *cobra.Command, err error) error {
		return fmt.Errorf("%w; see `%s --help`", err, c.CommandPath())
	})
	err := root.ExecuteContext(ctx)
	stop()
	if err != nil {
		os.Exit(1)
	}
}

// group returns a command that only has subcommands, and fails for any other word.
func group(use, short string, children ...*cobra.Command) *cobra.Command {
	c := &cobra.Command{Use: use, Short: short, Args: cobra.NoArgs, RunE: func(c *cobra.Command, _ []string) error { return c.Help() }}
	c.AddCommand(children...)
	return c
}

// dirFlag gives c and its subcommands the required flag --dir, for which SKIPSTONE_DIR may stand.
// An empty --dir is refused even so, since a script has then meant another folder.
func dirFlag(c *cobra.Command, dir *string, usage string) *cobra.Command {
	c.PersistentFlags().StringVar(dir, "dir", os.Getenv("SKIPSTONE_DIR"), usage+"; SKIPSTONE_DIR stands for it")
	for _, child := range c.Commands() {
		child.PreRunE = func(*cobra.Command, []string) error {
			if *dir == "" {
				return fmt.Errorf("give --dir, %s, or leave it out and set SKIPSTONE_DIR", usage)
			}
			return nil
		}
	}
	return c
}

func demoCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "demo [FILE]",
		Short: "Add a file on one node and get it on another, with a third of the members Byzantine",
		Long: `Starts a network on loopback, adds FILE (a file or a folder; by default some random
bytes) on one node, gets it on another, compares the two, says what the faulty members
did, and cleans up.`,
		Args: cobra.MaximumNArgs(1),
		RunE: func(c *cobra.Command, args []string) error {
			return demo.Run(c.Context(), append(args, "")[0], c.OutOrStdout(), c.ErrOrStderr())
		},
	}
}
