package main

import (
	"errors"
	"fmt"
	"net"
	"net/http"
	"os"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
	ma "github.com/multiformats/go-multiaddr"
	"github.com/prometheus/client_golang/prometheus/promhttp"
	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
	"golang.org/x/term"

	"github.com/skipstone-net/skipstone/authority"
	"github.com/skipstone-net/skipstone/authority/cert"
	"github.com/skipstone-net/skipstone/internal/base/atomicfile"
)

const defaultListen = "/ip4/0.0.0.0/tcp/4100"

// authorityDir is the value of --dir.
type authorityDir struct{ path string }

func authorityCommand() *cobra.Command {
	d := new(authorityDir)
	return dirFlag(group("authority", "Found a network, and admit its members",
		d.init(), d.configure(), d.serve(), d.invite(), d.members(), d.revoke(), d.backup(), d.restore()), &d.path, "the authority's folder")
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
	flags.IntVar(&s.Neighbourhood, "neighbourhood", 4, "relays on each side in an nCert")
	flags.DurationVar(&s.DeliveryInterval, "delivery-interval", 30*time.Second, "how often relays deliver their nCerts")
	flags.BoolVar(&s.NoAddressCap, "no-address-cap", false, "leave the limit for an address to the members' vote alone")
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
		for flag, change := range map[string]func(){
			"listen":            func() { s.Listen = given.Listen },
			"announce":          func() { s.Announce = given.Announce },
			"lifetime":          func() { s.CertificateLifetime = given.CertificateLifetime },
			"neighbourhood":     func() { s.Neighbourhood = given.Neighbourhood },
			"delivery-interval": func() { s.DeliveryInterval = given.DeliveryInterval },
			"no-address-cap":    func() { s.NoAddressCap = given.NoAddressCap },
		} {
			if c.Flags().Changed(flag) {
				change()
			}
		}
		if err := a.Configure(s); err != nil {
			return err
		}
		if s, err = a.Settings(); err == nil {
			fmt.Fprintf(c.OutOrStdout(), "network: %s\nlisten: %v\nannounce: %v\nlifetime: %v\nneighbourhood: %d\ndelivery-interval: %v\nno-address-cap: %v\n",
				a.Charter().Network, s.Listen, s.Announce, s.CertificateLifetime, s.Neighbourhood, s.DeliveryInterval, s.NoAddressCap)
		}
		return err
	})
	settingsFlags(c.Flags(), &given)
	return c
}

func (d *authorityDir) serve() *cobra.Command {
	var metricsAddr string
	c := d.command("serve", "Answer members until interrupted", 0, func(c *cobra.Command, a *authority.Authority, _ []string) error {
		h, err := a.NewHost()
		if err != nil {
			return err
		}
		defer h.Close()
		server, err := a.Serve(h)
		if err != nil {
			return err
		}
		defer server.Close()
		if metricsAddr != "" {
			l, err := net.Listen("tcp", metricsAddr)
			if err != nil {
				return fmt.Errorf("--metrics: %w", err)
			}
			defer l.Close()
			go func() { _ = (&http.Server{Handler: promhttp.Handler(), ReadHeaderTimeout: time.Minute}).Serve(l) }()
		}
		fmt.Fprintf(c.ErrOrStderr(), "The authority of network %s is listening on %v.\n", h.ID(), h.Addrs())
		<-c.Context().Done()
		return nil
	})
	c.Flags().StringVar(&metricsAddr, "metrics", "", "serve Prometheus metrics at this HOST:PORT")
	return c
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
	c.Flags().BoolVar(&terms.Client, "client", false, "admit clients, which hold no key and no records, as suits a node behind NAT")
	c.Flags().BoolVar(&terms.Public, "public", false, "in an open network, let any number of peers ask for a vote")
	return c
}

func (d *authorityDir) members() *cobra.Command {
	type member struct {
		Peer    peer.ID
		Key     cert.Key
		Vector  cert.Vector
		Expires time.Time
		Client  bool `json:",omitempty"`
		// Duplicates are the addresses from which two nodes call with this identity.
		Duplicates []ma.Multiaddr `json:",omitempty"`
	}
	var asJSON *bool
	c := d.command("members", "List the members, in key order", 0, func(c *cobra.Command, a *authority.Authority, _ []string) error {
		certs, err := a.Members()
		if err != nil {
			return err
		}
		duplicates, err := a.Duplicates()
		if err != nil {
			return err
		}
		members, from := []member{}, map[peer.ID][]ma.Multiaddr{}
		for _, d := range duplicates {
			from[d.ID] = d.Addrs
		}
		for _, m := range certs {
			members = append(members, member{m.Peer, m.Key, m.Vector, m.Expires.UTC(), m.Client, from[m.Peer]})
		}
		if *asJSON {
			return printJSON(c, members)
		}
		table := tabwriter.NewWriter(c.OutOrStdout(), 0, 0, 2, ' ', 0)
		fmt.Fprintln(table, "KEY\tPEER\tVECTOR\tEXPIRES")
		for _, m := range members {
			key := m.Key.String()
			if m.Client {
				key = "client"
			} else if a.Charter().NamedKeys {
				key = fmt.Sprintf("%q", string(m.Key))
			}
			fmt.Fprintf(table, "%s\t%s\t%s\t%s\n", key, m.Peer, m.Vector, m.Expires.Format(time.RFC3339))
		}
		err = table.Flush()
		for _, d := range duplicates {
			fmt.Fprintf(c.OutOrStdout(), "\nDuplicate: two nodes run as %s, and call from %v. Have its operator stop one, or give it an identity of its own.\n", d.ID, d.Addrs)
		}
		return err
	})
	asJSON = jsonFlag(c)
	return c
}

func (d *authorityDir) revoke() *cobra.Command {
	return d.command("revoke PEER", "End a peer's membership for good", 1, func(c *cobra.Command, a *authority.Authority, args []string) error {
		id, err := peer.Decode(strings.TrimSpace(args[0]))
		if err != nil {
			return fmt.Errorf("%q is not a peer ID: copy one from `skipstone authority members`", args[0])
		}
		if err = a.Revoke(id); err == nil {
			fmt.Fprintf(c.OutOrStdout(), "Revoked %s. While the authority serves, members drop it within a minute.\n", id)
		}
		return err
	})
}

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
			fmt.Fprintf(c.OutOrStdout(), "Restored the authority of network %s. Serve it at its old address, and make sure that the old one never runs again.\n", a.Charter().Network)
		}
		return err
	}
	c.Flags().BoolVar(&complete, "complete", false, "nothing has happened since the backup, so slots may be given out at once")
	return c
}
