package main

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/spf13/cobra"

	"github.com/skipstone-net/skipstone/authority"
	"github.com/skipstone-net/skipstone/cmd/skipstone/internal/health"
)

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
		ID             authority.InvitationID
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
