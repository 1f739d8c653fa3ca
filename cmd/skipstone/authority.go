package main

import (
	"errors"
	"fmt"
	"text/tabwriter"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
	ma "github.com/multiformats/go-multiaddr"
	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/skipstone-net/skipstone/authority"
	"github.com/skipstone-net/skipstone/authority/cert"
)

const defaultListen = "/ip4/0.0.0.0/tcp/4100"

// authorityDir is the value of --dir.
type authorityDir struct{ path string }

func authorityCommand() *cobra.Command {
	d := new(authorityDir)
	return dirFlag(group("authority", "Found a network, and admit its members",
		d.init(), d.configure(), d.serve(), d.invite(), d.members()), &d.path, "the authority's folder")
}

// command returns a subcommand that works on the opened authority.
func (d *authorityDir) command(use, short string, nargs int, run func(*cobra.Command, *authority.Authority, []string) error) *cobra.Command {
	return &cobra.Command{Use: use, Short: short, Args: cobra.ExactArgs(nargs), RunE: func(c *cobra.Command, args []string) error {
		a, err := authority.Open(d.path)
		if err != nil {
			return err
		}
		return run(c, a, args)
	}}
}

func settingsFlags(flags *pflag.FlagSet, s *authority.Settings) {
	flags.Var((*addrList)(&s.Listen), "listen", "where to listen; may be repeated (at first "+defaultListen+")")
	flags.Var((*addrList)(&s.Announce), "announce", "where members should dial, if not there; may be repeated")
	flags.DurationVar(&s.CertificateLifetime, "lifetime", 7*24*time.Hour, "how long a certificate lasts")
}

func (d *authorityDir) init() *cobra.Command {
	var params cert.Params
	var settings authority.Settings
	c := &cobra.Command{Use: "init", Short: "Found a network", Args: cobra.NoArgs, RunE: func(c *cobra.Command, _ []string) error {
		if len(settings.Listen) == 0 {
			settings.Listen = []ma.Multiaddr{ma.StringCast(defaultListen)}
		}
		a, err := authority.Init(d.path, params, settings)
		if err != nil {
			return err
		}
		fmt.Fprintf(c.OutOrStdout(), "Founded network %s with k=%d.\nRun `skipstone authority serve`, then `skipstone authority invite`, with the same --dir.\n",
			a.Charter().Network, params.K)
		return nil
	}}
	paramsFlags(c.Flags(), &params)
	settingsFlags(c.Flags(), &settings)
	return c
}

func (d *authorityDir) configure() *cobra.Command {
	var given authority.Settings
	c := d.command("configure", "Show the settings, after changing those that are given", 0, func(c *cobra.Command, a *authority.Authority, _ []string) error {
		s, err := a.Settings()
		if err != nil {
			return err
		}
		if c.Flags().Changed("listen") {
			s.Listen = given.Listen
		}
		if c.Flags().Changed("announce") {
			s.Announce = given.Announce
		}
		if c.Flags().Changed("lifetime") {
			s.CertificateLifetime = given.CertificateLifetime
		}
		if err := a.Configure(s); err != nil {
			return err
		}
		if s, err = a.Settings(); err == nil {
			fmt.Fprintf(c.OutOrStdout(), "Network:   %s\nListen:    %v\nAnnounce:  %v\nLifetime:  %v\n", a.Charter().Network, s.Listen, s.Announce, s.CertificateLifetime)
		}
		return err
	})
	settingsFlags(c.Flags(), &given)
	return c
}

func (d *authorityDir) serve() *cobra.Command {
	return d.command("serve", "Answer members until interrupted", 0, func(c *cobra.Command, a *authority.Authority, _ []string) error {
		h, err := a.NewHost()
		if err != nil {
			return err
		}
		defer h.Close()
		if err := a.Serve(h); err != nil {
			return err
		}
		fmt.Fprintf(c.ErrOrStderr(), "The authority of network %s is listening on %v.\n", h.ID(), h.Addrs())
		<-c.Context().Done()
		return nil
	})
}

func (d *authorityDir) invite() *cobra.Command {
	var terms authority.Terms
	c := d.command("invite", "Print a new invitation", 0, func(c *cobra.Command, a *authority.Authority, _ []string) error {
		if terms.Uses < 1 || terms.Validity <= 0 {
			return errors.New("--uses and --expires must be more than zero")
		}
		invitation, err := a.Invite(terms)
		if err == nil {
			_, err = fmt.Fprintln(c.OutOrStdout(), invitation.Encode())
		}
		return err
	})
	c.Flags().IntVar(&terms.Uses, "uses", 1, "how many peers may join with it")
	c.Flags().DurationVar(&terms.Validity, "expires", 7*24*time.Hour, "how long it can be used")
	c.Flags().StringVar((*string)(&terms.Key), "key", "", "the member's key, in a network of named keys")
	return c
}

func (d *authorityDir) members() *cobra.Command {
	type member struct {
		Peer    peer.ID
		Key     cert.Key
		Vector  cert.Vector
		Expires time.Time
	}
	var asJSON *bool
	c := d.command("members", "List the members, in key order", 0, func(c *cobra.Command, a *authority.Authority, _ []string) error {
		certs, err := a.Members()
		if err != nil {
			return err
		}
		members := []member{}
		for _, m := range certs {
			members = append(members, member{m.Peer, m.Key, m.Vector, m.Expires.UTC()})
		}
		if *asJSON {
			return printJSON(c, members)
		}
		table := tabwriter.NewWriter(c.OutOrStdout(), 0, 0, 2, ' ', 0)
		fmt.Fprintln(table, "KEY\tPEER\tVECTOR\tEXPIRES")
		for _, m := range members {
			key := m.Key.String()
			if a.Charter().NamedKeys {
				key = fmt.Sprintf("%q", string(m.Key))
			}
			fmt.Fprintf(table, "%s\t%s\t%s\t%s\n", key, m.Peer, m.Vector, m.Expires.Format(time.RFC3339))
		}
		return table.Flush()
	})
	asJSON = jsonFlag(c)
	return c
}
