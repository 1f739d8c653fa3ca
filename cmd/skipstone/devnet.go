package main

import (
	"fmt"
	"text/tabwriter"

	"github.com/spf13/cobra"

	"github.com/skipstone-net/skipstone/internal/lab/adversary"
	"github.com/skipstone-net/skipstone/internal/lab/devnet"
)

// devnetDir is the value of --dir.
type devnetDir struct{ path string }

func devnetCommand() *cobra.Command {
	d := new(devnetDir)
	down := d.command("down", "Stop every process, and keep the files", 0, func(_ *cobra.Command, n *devnet.Devnet, _ []string) error {
		return n.Down()
	})
	start := d.command("start NAME", "Start a process, such as authority, etcd-1 or node-3, again", 1, func(c *cobra.Command, n *devnet.Devnet, args []string) error {
		return n.Start(c.Context(), args[0])
	})
	var kill bool
	stop := d.command("stop NAME", "Stop one process", 1, func(_ *cobra.Command, n *devnet.Devnet, args []string) error {
		return n.Stop(args[0], kill)
	})
	stop.Flags().BoolVar(&kill, "kill", false, "send SIGKILL")
	light := d.command("light", "Run the light members; `up` does this", 0, func(c *cobra.Command, n *devnet.Devnet, _ []string) error {
		return n.RunLight(c.Context())
	})
	light.Hidden = true
	return dirFlag(group("devnet", "Run a whole network on this machine", d.up(), d.status(), down, start, stop, light), &d.path, "the devnet's folder")
}

// command returns a subcommand that works on the opened devnet.
func (d *devnetDir) command(use, short string, nargs int, run func(*cobra.Command, *devnet.Devnet, []string) error) *cobra.Command {
	return &cobra.Command{Use: use, Short: short, Args: cobra.ExactArgs(nargs), RunE: func(c *cobra.Command, args []string) error {
		n, err := devnet.Open(d.path)
		if err != nil {
			return err
		}
		return run(c, n, args)
	}}
}

func (d *devnetDir) up() *cobra.Command {
	cfg := devnet.Config{Attack: adversary.Mixed}
	var private bool
	c := &cobra.Command{Use: "up", Short: "Start a network on loopback, and return once it has settled", Args: cobra.NoArgs}
	c.RunE = func(c *cobra.Command, _ []string) error {
		cfg.Public = !private
		n, err := devnet.Up(c.Context(), d.path, cfg, c.ErrOrStderr())
		if err != nil {
			return err
		}
		fmt.Fprintf(c.OutOrStdout(), "The devnet is up, with %d members.\n", cfg.Nodes+cfg.Members+cfg.Faulty)
		for i := range cfg.Nodes {
			fmt.Fprintf(c.OutOrStdout(), "node-%d: IPFS_PATH=%s\n", i, n.Node(i).Repo)
		}
		return nil
	}
	c.Flags().IntVar(&cfg.Nodes, "nodes", 2, "Kubo daemons")
	c.Flags().IntVar(&cfg.Members, "members", 0, "correct light members")
	c.Flags().IntVar(&cfg.Faulty, "faulty", 0, "Byzantine light members")
	c.Flags().Var(&cfg.Attack, "attack", "what those do: "+adversary.Names)
	c.Flags().IntSliceVar(&cfg.Anonymous, "anonymous", nil, "the number of a node that reads anonymously; may be repeated")
	c.Flags().BoolVar(&cfg.NoBroadcast, "no-broadcast", false, "turn Bitswap's broadcast off, so that only routing finds a file")
	c.Flags().BoolVar(&private, "private", true, privateUsage)
	c.Flags().IntVar(&cfg.Servers, "servers", 0, "replicate the authority to so many servers, on as many members of etcd, which must be installed")
	paramsFlags(c.Flags(), &cfg.Params)
	return c
}

func (d *devnetDir) status() *cobra.Command {
	var asJSON *bool
	c := d.command("status", "Show the processes and members, and whether the tables have settled", 0, func(c *cobra.Command, n *devnet.Devnet, _ []string) error {
		s, err := n.Status(c.Context())
		if err != nil {
			return err
		}
		if *asJSON {
			return printJSON(c, s)
		}
		table := tabwriter.NewWriter(c.OutOrStdout(), 0, 0, 2, ' ', 0)
		for _, p := range s.Processes {
			if p.Running {
				fmt.Fprintf(table, "%s\trunning\tpid %d\n", p.Name, p.PID)
			} else {
				fmt.Fprintf(table, "%s\tstopped\n", p.Name)
			}
		}
		if len(s.Members) == 0 {
			return table.Flush()
		}
		fmt.Fprintln(table)
		for _, m := range s.Members {
			role := m.Name
			if m.Attack != "" {
				role = "Byzantine: " + m.Attack.String()
				if n.Attack == adversary.Mixed {
					role += " and " + adversary.Withholding.String()
				}
			}
			fmt.Fprintf(table, "%s\t%s\t%s\n", m.Key, m.Peer, role)
		}
		verdict := "have settled"
		if !s.Settled {
			verdict = "are still changing"
		}
		fmt.Fprintf(table, "\n%d members are running, and their tables %s.\n", len(s.Members), verdict)
		return table.Flush()
	})
	asJSON = jsonFlag(c)
	return c
}
