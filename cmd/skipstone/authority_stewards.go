package main

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/skipstone-net/skipstone/internal/authority"
	"github.com/skipstone-net/skipstone/internal/base/paste"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/steward"
)

// councilFlags are those of init and amend.
type councilFlags struct {
	flags  *pflag.FlagSet
	keys   []string
	quorum int
}

func (f *councilFlags) add(flags *pflag.FlagSet) {
	f.flags = flags
	flags.StringArrayVar(&f.keys, "steward", nil, "a steward, as `[NAME=]KEY`, where the key may be in a file; give it for each")
	flags.IntVar(&f.quorum, "quorum", 0, "how many stewards must sign; by default, and at least, a majority")
}

// moreKeys lets several keys follow one --steward.
func (f *councilFlags) moreKeys(c *cobra.Command, args []string) error {
	if len(f.keys) == 0 {
		return cobra.NoArgs(c, args)
	}
	f.keys = append(f.keys, args...)
	return nil
}

// over returns nil if neither flag was given. A steward without a name keeps the one that it has.
func (f *councilFlags) over(old cert.Council) (*cert.Council, error) {
	if len(f.keys) == 0 && !f.flags.Changed("quorum") {
		return nil, nil
	}
	next := new(cert.Council)
	for _, arg := range f.keys {
		name, keys := "", arg
		if i := strings.LastIndex(arg, "="); i >= 0 {
			name, keys = strings.TrimSpace(arg[:i]), arg[i+1:]
		}
		for given := range strings.SplitSeq(strings.Trim(keys, ", "), ",") {
			s := cert.Steward{Name: name}
			text, err := paste.Argument(given, strings.NewReader(""))
			if err == nil && strings.Contains(text, `"Seed"`) {
				err = errors.New("that is a private key, which must stay with its steward: give only what `skipstone steward init` has printed")
			} else if err == nil {
				s.Key, err = cert.ParseStewardKey(text)
			}
			if err != nil && !paste.IsFile(given) {
				err = fmt.Errorf("%w; %w", err, paste.ErrNoFile)
			}
			if err != nil {
				return nil, fmt.Errorf("steward %d: %w", len(next.Stewards)+1, err)
			}
			if i := slices.IndexFunc(old.Stewards, func(o cert.Steward) bool { return o.Key == s.Key }); i >= 0 {
				s.Name = cmp.Or(s.Name, old.Stewards[i].Name)
			}
			next.Stewards = append(next.Stewards, s)
		}
	}
	if len(next.Stewards) == 0 {
		next.Stewards = old.Stewards
	}
	next.Quorum = f.quorum
	if !f.flags.Changed("quorum") {
		// Replacing a steward must not quietly lower the quorum.
		next.Quorum = max(len(next.Stewards)/2+1, min(old.Quorum, len(next.Stewards)))
	}
	return next, next.Validate()
}

func showCouncil(w io.Writer, c *cert.Charter) {
	if len(c.Amendments()) > 0 {
		fmt.Fprintf(w, "It has %d stewards, of whom %d must sign. %s\n", len(c.Council().Stewards), c.Council().Quorum, steward.Bounds(c.Council()))
	}
	if c.Locked() {
		fmt.Fprintln(w, "It is locked: each newcomer needs the stewards' approval. See `skipstone authority pending`.")
	}
}

const forceUsage = "changes nothing, as no member can hold an amendment up"

func (d *authorityDir) amend() *cobra.Command {
	var p authority.Proposal
	var stewards councilFlags
	var revoke []string
	c := d.counting("amend", "Name or change the stewards, lock the network, or revoke with the stewards' signatures", 0,
		func(c *cobra.Command, a *authority.Authority, census *authority.Census, _ []string) (err error) {
			if p.Council, err = stewards.over(census.Charter.Council()); err != nil {
				return err
			}
			for _, arg := range revoke {
				id, whole := wholeID(arg)
				if !whole {
					m, err := findMember(census, arg)
					if err != nil {
						return err
					}
					id = m.Peer
				}
				p.Revoke = append(p.Revoke, id)
			}
			if p.Council == nil && !p.Lock && len(p.Revoke) == 0 {
				return errors.New("say what is to change: give --steward, --quorum, --lock or --revoke")
			}
			return propose(c, a, p)
		})
	c.Args, c.Long = stewards.moreKeys, `Drafts an amendment, and prints the request for the stewards. A network's first amendment names
its stewards, and takes effect at once. --steward gives the whole new list.`
	stewards.add(c.Flags())
	c.Flags().BoolVar(&p.Lock, "lock", false, "have every newcomer need approval; in a locked network, end the approvals of those who are gone")
	c.Flags().StringArrayVar(&revoke, "revoke", nil, "a `PEER` that not even a thief of the authority's key is to bring back; may be repeated")
	c.Flags().Bool("force", false, forceUsage)
	return c
}

func (d *authorityDir) rotate() *cobra.Command {
	p := authority.Proposal{Rotate: true}
	c := d.command("rotate", "Make the authority a new key, and ask the stewards to name it", 0, func(c *cobra.Command, a *authority.Authority, _ []string) error {
		return propose(c, a, p)
	})
	c.Long = `Drafts the amendment, and prints the request for the stewards. Nothing changes until
"skipstone authority apply" has a quorum's signatures. Members then dial this authority's addresses.`
	c.Flags().BoolVar(&p.Stolen, "stolen", false, "void all that the old key has signed, except the places of this folder's members")
	c.Flags().Bool("force", false, forceUsage)
	return c
}

func propose(c *cobra.Command, a *authority.Authority, p authority.Proposal) error {
	if err := a.Propose(p); err != nil {
		return err
	}
	pending, err := a.Pending()
	if err != nil {
		return err
	}
	if i := slices.IndexFunc(pending, func(r authority.Request) bool { return r.Amendment > 0 }); i >= 0 {
		showRequests(c, pending[i:i+1])
		return nil
	}
	fmt.Fprintln(c.OutOrStdout(), "The network is now under its stewards.")
	showCouncil(c.OutOrStdout(), a.Charter())
	return nil
}

// showRequests keeps standard output for what the stewards are to be sent.
func showRequests(c *cobra.Command, pending []authority.Request) {
	for _, r := range pending {
		fmt.Fprintf(c.ErrOrStderr(), "Request %s needs %d more signatures: %s.\n", r.ID, r.Needed, r.Summary)
		if r.Text == "" {
			fmt.Fprintln(c.ErrOrStderr(), "Its text needs a key that this folder lacks: ask in the one where `rotate` was run.")
		} else {
			fmt.Fprintln(c.OutOrStdout(), r.Text)
		}
	}
	if len(pending) == 0 {
		fmt.Fprintln(c.ErrOrStderr(), "Nothing awaits the stewards.")
	} else {
		fmt.Fprintln(c.ErrOrStderr(), "Send that to the stewards, and tell them each ID by another way. Give their signatures to `skipstone authority apply`.")
	}
}

func (d *authorityDir) pending() *cobra.Command {
	type request struct {
		Request, ID, Summary string
		Amendment            int     `json:",omitempty"`
		Peer                 peer.ID `json:",omitempty"`
		Label, Org           string
		Since                time.Time
		Needed               int
		Missing              []cert.Steward
	}
	var asJSON *bool
	c := d.command("pending", "Print the requests that await the stewards' signatures", 0, func(c *cobra.Command, a *authority.Authority, _ []string) error {
		pending, err := a.Pending()
		if err != nil {
			return err
		} else if !*asJSON {
			showRequests(c, pending)
			return nil
		}
		out := []request{}
		for _, r := range pending {
			out = append(out, request{r.Text, r.ID, r.Summary, r.Amendment, r.Peer, r.Label, r.Org, r.Since.UTC(), r.Needed, r.Missing})
		}
		return printJSON(c, out)
	})
	asJSON = jsonFlag(c)
	return c
}

func (d *authorityDir) apply() *cobra.Command {
	var force bool
	c := d.command("apply SIGNATURE...", "Take stewards' signatures: as text, in files, or - for standard input", 0, func(c *cobra.Command, a *authority.Authority, args []string) error {
		text, err := paste.Arguments(args, c.InOrStdin(), steward.MaxText, "skipsignature1")
		if err != nil {
			return err
		}
		before := a.Charter()
		requests, err := a.Apply(text, force)
		if err != nil {
			return err
		}
		for _, r := range requests {
			if r.Needed > 0 {
				fmt.Fprintf(c.OutOrStdout(), "Request %s needs %d more: %s.\n", r.ID, r.Needed, r.Summary)
			} else {
				fmt.Fprintf(c.OutOrStdout(), "Request %s is in force: %s.\n", r.ID, r.Summary)
			}
		}
		if after := a.Charter(); after.Authority() == before.Authority() {
			return nil
		} else if a.Identity() == nil {
			fmt.Fprintln(c.ErrOrStderr(), "Warning: this folder lacks the new key. Serve the folder where `rotate` was run or, if that is lost, rotate again.")
			return nil
		}
		fmt.Fprintln(c.ErrOrStderr(), "The authority has a new key, which a server on this folder takes by itself. Open invitations are cancelled.\n"+
			"Make a new backup now, and make any other server again with `skipstone authority add-server`.")
		return nil
	})
	c.Args = cobra.MinimumNArgs(1)
	c.Flags().BoolVar(&force, "force", false, "go ahead although an amendment shuts members out")
	return c
}

func (d *authorityDir) decline() *cobra.Command {
	return d.command("decline ID", "Drop a request that awaits the stewards", 1, func(c *cobra.Command, a *authority.Authority, args []string) error {
		r, err := a.Decline(strings.TrimSpace(args[0]))
		if err != nil {
			return err
		}
		fmt.Fprintf(c.OutOrStdout(), "Declined request %s: %s.\n", r.ID, r.Summary)
		if r.Amendment > 0 {
			fmt.Fprintf(c.ErrOrStderr(), "A steward who has signed it will refuse another amendment %d, unless it gives --twice.\n", r.Amendment)
		}
		return nil
	})
}
