package main

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/spf13/cobra"

	"github.com/skipstone-net/skipstone/cmd/skipstone/internal/health"
	"github.com/skipstone-net/skipstone/internal/authority"
	"github.com/skipstone-net/skipstone/internal/protocol/member"
)

func (d *authorityDir) invite() *cobra.Command {
	type issued struct {
		ID member.InvitationID
		// Invitation is the secret text to join with.
		Invitation     string
		Network        peer.ID
		Label, Org     string
		Uses           int
		Expires        time.Time
		Client, Public bool
	}
	var terms authority.Terms
	var asJSON *bool
	c := d.command("invite", "Print a new invitation", 0, func(c *cobra.Command, a *authority.Authority, _ []string) error {
		if terms.Uses < 1 || terms.Validity <= 0 {
			return errors.New("--uses and --expires must be more than zero")
		}
		invitation, err := a.Invite(terms)
		if err != nil {
			return err
		}
		if *asJSON {
			return printJSON(c, issued{
				ID: invitation.ID(), Invitation: invitation.Encode(), Network: a.Network(), Expires: invitation.Expires().UTC(), Uses: terms.Uses,
				Label: strings.TrimSpace(terms.Label), Org: strings.TrimSpace(terms.Org), Client: terms.Client, Public: terms.Public,
			})
		}
		_, err = fmt.Fprintln(c.OutOrStdout(), invitation.Encode())
		return err
	})
	asJSON = jsonFlag(c)
	c.Flags().IntVar(&terms.Uses, "uses", 1, "how many peers may join with it")
	durationFlag(c.Flags(), &terms.Validity, "expires", 7*24*time.Hour, "how long it can be used")
	c.Flags().StringVar((*string)(&terms.Key), "key", "", "the member's key, in a network of named keys")
	c.Flags().BoolVar(&terms.Client, "client", false, "admit clients, which hold no key and no records, as suits a node behind NAT")
	c.Flags().BoolVar(&terms.Public, "public", false, "in an open network, let any number of peers ask for a vote")
	c.Flags().StringVar(&terms.Label, "label", "", "whom it is for; those who join with it inherit this")
	c.Flags().StringVar(&terms.Org, "org", "", "their organisation")
	return c
}

func (d *authorityDir) invitations() *cobra.Command {
	type invitation struct {
		ID             member.InvitationID
		Label, Org     string
		UsesLeft       int
		Expires        time.Time
		State          string
		Client, Public bool `json:",omitempty"`
	}
	var asJSON *bool
	var all bool
	c := d.counting("invitations", "List the invitations, without their secrets", 0, func(c *cobra.Command, _ *authority.Authority, census *authority.Census, _ []string) error {
		listed := slices.DeleteFunc(census.Invitations, func(i authority.InvitationInfo) bool { return i.Cancelled && !all })
		if *asJSON {
			out := []invitation{}
			for _, i := range listed {
				out = append(out, invitation{i.Invitation, i.Label, i.Org, i.UsesLeft, i.Expires.UTC(), health.InvitationState(i, census.Taken), i.Client, i.Public})
			}
			return printJSON(c, out)
		}
		t := newTable(c.OutOrStdout(), "ID", "STATE", "FOR", "USES LEFT", "EXPIRES", "ORG", "LABEL")
		for _, i := range listed {
			t.row(string(i.Invitation), health.InvitationState(i, census.Taken), health.Invitees(i), health.UsesLeft(i), stamp(i.Expires), i.Org, i.Label)
		}
		return t.Flush()
	})
	asJSON = jsonFlag(c)
	c.Flags().BoolVar(&all, "all", false, "list the cancelled ones too")
	return c
}

func (d *authorityDir) confirm() *cobra.Command {
	var all bool
	c := d.counting("confirm ID... | --all", "Let peers join with invitations that a restore has held", 0,
		func(c *cobra.Command, a *authority.Authority, census *authority.Census, args []string) error {
			if all == (len(args) > 0) {
				return errors.New("name the invitations, or give --all: `skipstone authority invitations` shows those that are held")
			}
			var chosen []authority.InvitationInfo
			if all {
				chosen = heldInvitations(census)
			}
			for _, arg := range args {
				i, err := findInvitation(census, arg, c.InOrStdin())
				if err != nil {
					return err
				}
				if !i.Held {
					return fmt.Errorf("nothing has changed, since %s is not held: it is %s", describeInvitation(i), health.InvitationState(i, census.Taken))
				}
				chosen = append(chosen, i)
			}
			return confirmInvitations(c, a, chosen)
		})
	c.Args = cobra.ArbitraryArgs
	c.Long = "A restored authority cannot know which invitations were cancelled or used after its backup, so it holds them all. " +
		"Confirm those that are still meant, and cancel the rest. Name each by its ID, a unique beginning of that, its label, or its own text."
	c.Flags().BoolVar(&all, "all", false, "confirm every invitation that is held")
	return c
}

func heldInvitations(census *authority.Census) []authority.InvitationInfo {
	return filter(census.Invitations, func(i authority.InvitationInfo) bool { return i.Held })
}

func confirmInvitations(c *cobra.Command, a *authority.Authority, chosen []authority.InvitationInfo) error {
	if len(chosen) == 0 {
		fmt.Fprintln(c.OutOrStdout(), "No invitation is held.")
		return nil
	}
	var ids []member.InvitationID
	for _, i := range chosen {
		ids = append(ids, i.Invitation)
	}
	if err := a.Confirm(ids...); err != nil {
		return err
	}
	for _, i := range chosen {
		fmt.Fprintf(c.OutOrStdout(), "Confirmed %s. Uses left: %s.\n", describeInvitation(i), health.UsesLeft(i))
	}
	return nil
}

// showHeld tells the operator of a restored authority what is left to do.
func showHeld(c *cobra.Command, a *authority.Authority) error {
	census, err := a.Census()
	if err != nil {
		return err
	}
	if held := len(heldInvitations(census)); held > 0 {
		fmt.Fprintf(c.OutOrStdout(), "Its open invitations (%d) are held, since they may have been cancelled or used after the backup. "+
			"See `skipstone authority invitations`, and `confirm` or `cancel` each.\n", held)
	}
	return nil
}

func (d *authorityDir) cancel() *cobra.Command {
	c := d.counting("cancel ID", "Void an invitation, and keep those who have joined with it", 1, func(c *cobra.Command, a *authority.Authority, census *authority.Census, args []string) error {
		i, err := findInvitation(census, args[0], c.InOrStdin())
		if err == nil {
			err = a.Cancel(i.Invitation)
		}
		if err != nil {
			return err
		}
		fmt.Fprintf(c.OutOrStdout(), "Cancelled %s.\n", describeInvitation(i))
		if joined := matching(census.Members, cameBy(i)); len(joined) > 0 {
			fmt.Fprintf(c.OutOrStdout(), "Those who have joined with it (%d) stay. To remove them, run `skipstone authority revoke --invitation %s`.\n", len(joined), i.Invitation)
		}
		return nil
	})
	c.Long = "Voids an invitation. Name it by its ID, a unique beginning of that, its label, or its own text."
	return c
}
