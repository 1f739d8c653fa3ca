package main

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
	ma "github.com/multiformats/go-multiaddr"
	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/skipstone-net/skipstone/cmd/skipstone/internal/health"
	"github.com/skipstone-net/skipstone/internal/authority"
	"github.com/skipstone-net/skipstone/internal/base/paste"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
)

const (
	defaultPort   = 4100
	defaultListen = "/ip4/0.0.0.0/tcp/4100"

	privateUsage = "have nodes give nothing to a peer without a live certificate; with --private=false they serve anyone"
)

// settingsFlags are those of init and configure.
type settingsFlags struct {
	authority.Settings
	listen, announce []string
}

func (f *settingsFlags) add(flags *pflag.FlagSet) {
	f.addAddresses(flags, " (at first "+defaultListen+")")
	durationFlag(flags, &f.CertificateLifetime, "lifetime", authority.DefaultLifetime, "how long a certificate lasts")
	flags.IntVar(&f.Neighbourhood, "neighbourhood", 4, "relays on each side in an nCert")
	durationFlag(flags, &f.DeliveryInterval, "delivery-interval", 30*time.Second, "how often relays deliver their nCerts")
	flags.BoolVar(&f.NoAddressCap, "no-address-cap", false, "leave the limit for an address to the members' vote alone")
}

func (f *settingsFlags) addAddresses(flags *pflag.FlagSet, byDefault string) {
	flags.StringArrayVar(&f.listen, "listen", nil, "where to listen, as `HOST:PORT` or a multiaddr; may be repeated"+byDefault)
	flags.StringArrayVar(&f.announce, "announce", nil, "where members should dial, if not there: `HOST[:PORT]` or a multiaddr; may be repeated")
}

// over returns s with the flags that were given.
func (f *settingsFlags) over(flags *pflag.FlagSet, s authority.Settings) (_ authority.Settings, err error) {
	for flag, change := range map[string]func(){
		"lifetime":          func() { s.CertificateLifetime = f.CertificateLifetime },
		"neighbourhood":     func() { s.Neighbourhood = f.Neighbourhood },
		"delivery-interval": func() { s.DeliveryInterval = f.DeliveryInterval },
		"no-address-cap":    func() { s.NoAddressCap = f.NoAddressCap },
	} {
		if flags.Changed(flag) {
			change()
		}
	}
	if flags.Changed("listen") {
		s.Listen, err = addresses("--listen", f.listen, func(e paste.Endpoint) (ma.Multiaddr, error) {
			e.Host = cmp.Or(e.Host, "0.0.0.0")
			if !e.HasPort {
				e.Port = defaultPort
			}
			return e.Resolved()
		})
	}
	if err == nil && flags.Changed("announce") {
		s.Announce, err = addresses("--announce", f.announce, func(e paste.Endpoint) (ma.Multiaddr, error) { return announced(e, s.Listen) })
	}
	return s, err
}

// addresses passes over empty values, and leaves all but multiaddrs to complete.
func addresses(flag string, texts []string, complete func(paste.Endpoint) (ma.Multiaddr, error)) (addrs []ma.Multiaddr, err error) {
	for _, text := range texts {
		var addr ma.Multiaddr
		var e paste.Endpoint
		text = strings.TrimSpace(text)
		if text == "" {
			continue
		} else if text[0] == '/' {
			if addr, err = ma.NewMultiaddr(text); err != nil {
				err = fmt.Errorf("it is not a multiaddr such as /ip4/192.0.2.1/tcp/4100: %w", err)
			}
		} else if e, err = paste.ParseEndpoint(text); err == nil {
			addr, err = complete(e)
		}
		if err != nil {
			return nil, fmt.Errorf("%s %q: %w", flag, text, err)
		}
		addrs = append(addrs, addr)
	}
	return addrs, nil
}

// announced gives a host without a port the one at which the authority listens.
func announced(e paste.Endpoint, listen []ma.Multiaddr) (ma.Multiaddr, error) {
	if e.Host == "" {
		return nil, errors.New("give the host that members are to dial")
	} else if e.HasPort {
		return e.Multiaddr()
	}
	var ports []string
	for _, addr := range listen {
		if port, err := addr.ValueForProtocol(ma.P_TCP); err == nil && !slices.Contains(ports, port) {
			ports = append(ports, port)
		}
	}
	if len(ports) != 1 || ports[0] == "0" {
		return nil, fmt.Errorf("give the port too, as the authority listens at %v", listen)
	}
	port, _ := strconv.ParseUint(ports[0], 10, 16) // a multiaddr has no other kind
	e.Port = uint16(port)
	return e.Multiaddr()
}

func (d *authorityDir) init() *cobra.Command {
	var params cert.Params
	var given settingsFlags
	var stewards councilFlags
	var locked, private bool
	c := &cobra.Command{Use: "init", Short: "Found a network", Args: stewards.moreKeys, RunE: func(c *cobra.Command, _ []string) error {
		council, err := stewards.over(cert.Council{})
		if err != nil {
			return err
		} else if locked && (council == nil || params.OpenAdmission) {
			return errors.New("--locked needs stewards, named by --steward, and excludes open admission")
		}
		if strings.TrimSpace(strings.Join(given.listen, "")) == "" {
			_ = c.Flags().Set("listen", defaultListen) // any text is a value
		}
		settings, err := given.over(c.Flags(), authority.Settings{})
		if err != nil {
			return err
		}
		found := authority.Init
		if !private {
			found = authority.InitPublic
		}
		a, err := found(d.path, params, settings)
		if err != nil {
			return err
		}
		if council != nil {
			if err := a.Propose(authority.Proposal{Council: council, Lock: locked}); err != nil {
				return fmt.Errorf("the network is founded, but has no stewards: %w; run `skipstone authority amend`", err)
			}
		}
		fmt.Fprintf(c.OutOrStdout(), "Founded network %s with k=%d.\n", a.Network(), params.K)
		showCouncil(c.OutOrStdout(), a.Charter())
		if private {
			fmt.Fprintln(c.OutOrStdout(), "It is private: its nodes serve only its members and clients.")
			warnIfOpen(c, a)
		} else {
			fmt.Fprintln(c.OutOrStdout(), "It is public: its nodes serve their files to anyone who can connect.")
		}
		fmt.Fprintln(c.OutOrStdout(), "Run `skipstone authority serve`, then `skipstone authority invite`, with the same --dir.")
		return nil
	}}
	paramsFlags(c.Flags(), &params)
	given.add(c.Flags())
	stewards.add(c.Flags())
	c.Flags().BoolVar(&private, "private", true, privateUsage)
	c.Flags().BoolVar(&locked, "locked", false, "have every newcomer need the approval of a quorum of the stewards")
	return c
}

func warnIfOpen(c *cobra.Command, a *authority.Authority) {
	if a.Charter().OpenAdmission {
		fmt.Fprintln(c.ErrOrStderr(), "Warning: admission is open, so whoever has a public invitation can become a member, and read.")
	}
}

func (d *authorityDir) configure() *cobra.Command {
	var given settingsFlags
	var private, force bool
	var asJSON *bool
	c := d.counting("configure", "Show the settings, after changing those that are given", 0, func(c *cobra.Command, a *authority.Authority, census *authority.Census, _ []string) error {
		s, err := a.Settings()
		if err == nil {
			s, err = given.over(c.Flags(), s)
		}
		if err == nil && private {
			err = checkFences(c, census, force)
		}
		if err == nil {
			err = a.Configure(s)
		}
		if err == nil && c.Flags().Changed("private") {
			census.Private, err = private, a.SetPrivate(private)
		}
		if err == nil {
			s, err = a.Settings()
		}
		if err != nil {
			return err
		}
		if private {
			fmt.Fprintln(c.ErrOrStderr(), "While the authority serves, running nodes obey within a minute. `skipstone authority status` names those that have not said so.")
			warnIfOpen(c, a)
		}
		shown := shownSettings{
			Network: a.Network(), Listen: s.Listen, Announce: append([]ma.Multiaddr{}, s.Announce...),
			Lifetime: s.CertificateLifetime.String(), Neighbourhood: s.Neighbourhood, DeliveryInterval: s.DeliveryInterval.String(),
			NoAddressCap: s.NoAddressCap, Private: census.Private,
		}
		if *asJSON {
			return printJSON(c, shown)
		}
		shown.print(c.OutOrStdout())
		return nil
	})
	given.add(c.Flags())
	asJSON = jsonFlag(c)
	c.Flags().BoolVar(&private, "private", false, privateUsage)
	c.Flags().BoolVar(&force, "force", false, "make the network private even if some members will not enforce that")
	return c
}

// shownSettings is what configure prints. Its durations are text that the flags take back.
type shownSettings struct {
	Network          peer.ID
	Listen, Announce []ma.Multiaddr
	Lifetime         string
	Neighbourhood    int
	DeliveryInterval string
	NoAddressCap     bool
	Private          bool
}

func (s shownSettings) print(w io.Writer) {
	fmt.Fprintf(w, "network: %s\nlisten: %v\nannounce: %v\n", s.Network, s.Listen, s.Announce)
	fmt.Fprintf(w, "lifetime: %s\nneighbourhood: %d\ndelivery-interval: %s\n", s.Lifetime, s.Neighbourhood, s.DeliveryInterval)
	fmt.Fprintf(w, "no-address-cap: %t\nprivate: %t\n", s.NoAddressCap, s.Private)
}

// checkFences shows the members that would go on serving strangers.
func checkFences(c *cobra.Command, census *authority.Census, force bool) error {
	unfenced := slices.DeleteFunc(slices.Clone(census.Members), func(m authority.Member) bool { return !m.Unfenced })
	if len(unfenced) == 0 {
		return nil
	}
	fmt.Fprintf(c.ErrOrStderr(), "These %s:\n\n", health.Unenforced)
	if err := showMembers(c.ErrOrStderr(), census, unfenced); err != nil {
		return err
	}
	fmt.Fprintln(c.ErrOrStderr())
	if force || census.Private {
		return nil
	}
	return errors.New("nothing has changed: have them upgraded and started, or revoke them, or give --force to go ahead all the same")
}
