package main

import (
	"errors"
	"fmt"
	"os"

	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/spf13/cobra"
	"golang.org/x/term"

	"github.com/skipstone-net/skipstone/authority"
)

const dropNotice = "While the authority serves, members drop %s within a minute.\n"

type revokeFlags struct {
	invitation, org string
	yes, dryRun     bool
}

func (d *authorityDir) revoke() *cobra.Command {
	var f revokeFlags
	c := d.counting("revoke PEER | --invitation ID | --org TEXT", "End memberships for good", 1, func(c *cobra.Command, a *authority.Authority, census *authority.Census, args []string) error {
		switch byInvitation, byOrg := c.Flags().Changed("invitation"), c.Flags().Changed("org"); {
		case len(args) == 1 && !byInvitation && !byOrg:
			return f.one(c, a, census, args[0])
		case len(args) == 0 && byInvitation && !byOrg:
			i, err := findInvitation(census, f.invitation, c.InOrStdin())
			if err != nil {
				return err
			}
			return f.all(c, a, census, cameBy(i))
		case len(args) == 0 && byOrg && !byInvitation:
			match, err := findOrg(census, f.org)
			if err != nil {
				return err
			}
			return f.all(c, a, census, match)
		}
		return errors.New("give one of a peer, --invitation and --org")
	})
	c.Args = cobra.MaximumNArgs(1)
	c.Long = "Ends the membership of a peer, of all who came by an invitation, or of an organisation, for good.\n" + peerHelp +
		"\nUnless given a whole peer ID, it first shows who they are and, at a terminal, asks."
	c.Flags().StringVar(&f.invitation, "invitation", "", "revoke all who came by the invitation with this `ID`, and cancel it")
	c.Flags().StringVar(&f.org, "org", "", "revoke all of this organisation, and cancel its invitations")
	c.Flags().BoolVarP(&f.yes, "yes", "y", false, "do not ask")
	c.Flags().BoolVar(&f.dryRun, "dry-run", false, "only show who would be revoked")
	return c
}

func (f revokeFlags) one(c *cobra.Command, a *authority.Authority, census *authority.Census, arg string) error {
	// A whole ID may be that of a peer that has left, or that a restore has lost.
	id, whole := wholeID(arg)
	if !whole || f.dryRun {
		m, err := findMember(census, arg)
		if err == nil {
			err = showMembers(c.OutOrStdout(), census, []authority.Member{m})
		}
		if err != nil {
			return err
		}
		if agreed, err := f.confirm(c); !agreed {
			return err
		}
		id = m.Peer
	}
	if err := a.Revoke(id); err != nil {
		return err
	}
	fmt.Fprintf(c.OutOrStdout(), "Revoked %s. "+dropNotice, id, "it")
	remindOfStewards(c, census)
	if m, err := findMember(census, id.String()); err == nil {
		for _, i := range census.Invitations {
			if i.Invitation == m.Invitation && i.Usable(census.Taken) && !i.Public {
				fmt.Fprintf(c.ErrOrStderr(), "Warning: its invitation can still be used, under another identity. Run `skipstone authority cancel %s`.\n", i.Invitation)
			}
		}
	}
	return nil
}

func (f revokeFlags) all(c *cobra.Command, a *authority.Authority, census *authority.Census, match func(authority.Profile) bool) error {
	out, shown := c.OutOrStdout(), matching(census.Members, match)
	if len(shown) == 0 {
		fmt.Fprintln(out, "There are no such members.")
	} else if err := showMembers(out, census, shown); err != nil {
		return err
	}
	held, seen := map[authority.InvitationID]bool{}, map[peer.ID]bool{}
	for _, m := range shown {
		held[m.Invitation], seen[m.Peer] = true, true
	}
	for _, i := range census.Invitations {
		if (match(i.Profile) || held[i.Invitation] && !i.Public) && i.Usable(census.Taken) {
			fmt.Fprintf(out, "This also cancels %s.\n", describeInvitation(i))
		}
	}
	if agreed, err := f.confirm(c); !agreed {
		return err
	}
	revoked, err := a.RevokeAll(match)
	if err != nil {
		return err
	}
	for _, id := range revoked {
		if !seen[id] {
			fmt.Fprintf(out, "%s had joined meanwhile, and is revoked too.\n", id)
		}
	}
	fmt.Fprintf(out, "Revoked %d. "+dropNotice, len(revoked), "them")
	remindOfStewards(c, census)
	return nil
}

// confirm asks only a person. A script has said what it wants.
func (f revokeFlags) confirm(c *cobra.Command) (agreed bool, err error) {
	if f.dryRun {
		fmt.Fprintln(c.ErrOrStderr(), "Nothing has changed.")
		return false, nil
	} else if f.yes || !term.IsTerminal(int(os.Stdin.Fd())) {
		return true, nil
	}
	if !ask(c, "Revoke for good?") {
		return false, errors.New("nobody has been revoked")
	}
	return true, nil
}

// remindOfStewards says what a revocation by the authority alone leaves undone.
func remindOfStewards(c *cobra.Command, census *authority.Census) {
	if census.Charter.Locked() {
		fmt.Fprintln(c.ErrOrStderr(), "The stewards' approval lasts until an amendment ends it, so a thief of the authority's key could undo this, and the slot stays taken: "+
			"see `skipstone authority amend --help`.")
	}
}
