package main

import (
	"errors"
	"fmt"
	"io"
	"os"

	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/spf13/cobra"
	"golang.org/x/term"

	"github.com/skipstone-net/skipstone/cmd/skipstone/internal/health"
	"github.com/skipstone-net/skipstone/internal/authority"
	"github.com/skipstone-net/skipstone/internal/protocol/member"
)

const dropNotice = "While the authority serves, members drop %s within a minute.\n"

type revokeFlags struct {
	invitation, org     string
	yes, dryRun, asJSON bool
}

// A revocation is what `revoke --json` prints. After a dry run it is what would have been done.
type revocation struct {
	Revoked []peer.ID
	// Cancelled are the invitations that could still have been used.
	Cancelled []member.InvitationID
	DryRun    bool
}

// A revoker is one run of the command.
type revoker struct {
	revokeFlags
	c      *cobra.Command
	a      *authority.Authority
	census *authority.Census
	// out takes the words for people.
	out    io.Writer
	result revocation
}

func (d *authorityDir) revoke() *cobra.Command {
	var f revokeFlags
	const use, short = "revoke PEER | --invitation ID | --org TEXT", "End memberships for good"
	c := d.counting(use, short, 1, func(c *cobra.Command, a *authority.Authority, census *authority.Census, args []string) error {
		r := &revoker{f, c, a, census, c.OutOrStdout(), revocation{[]peer.ID{}, []member.InvitationID{}, f.dryRun}}
		if f.asJSON {
			r.out = c.ErrOrStderr()
		}
		if err := r.run(args); err != nil || !f.asJSON {
			return err
		}
		return printJSON(c, r.result)
	})
	c.Args = cobra.MaximumNArgs(1)
	c.Long = "Ends the membership of a peer, of all who came by an invitation, or of an organisation, for good.\n" + peerHelp +
		"\nUnless given a whole peer ID, it first shows who they are and, at a terminal, asks."
	c.Flags().StringVar(&f.invitation, "invitation", "", "revoke all who came by the invitation with this `ID`, and cancel it")
	c.Flags().StringVar(&f.org, "org", "", "revoke all of this organisation, and cancel its invitations")
	c.Flags().BoolVarP(&f.yes, "yes", "y", false, "do not ask")
	c.Flags().BoolVar(&f.dryRun, "dry-run", false, "only show who would be revoked")
	c.Flags().BoolVar(&f.asJSON, "json", false, "print JSON")
	return c
}

func (r *revoker) run(args []string) error {
	byInvitation, byOrg := r.c.Flags().Changed("invitation"), r.c.Flags().Changed("org")
	if len(args) == 1 && !byInvitation && !byOrg {
		return r.one(args[0])
	} else if len(args) == 1 || byInvitation == byOrg {
		return errors.New("give one of a peer, --invitation and --org")
	}
	if unknown := health.Unplaced(r.census); len(unknown) > 0 {
		return fmt.Errorf("nothing has changed: since the restore it is not known whose %d peers are, such as %s, so this could miss some. "+
			"Find them in `skipstone authority members`, and `label` each; a single peer can be revoked meanwhile", len(unknown), unknown[0].Peer)
	}
	former, err := r.a.Departures()
	if err != nil {
		return err
	}
	if byInvitation {
		i, err := findInvitation(r.census, r.invitation, r.c.InOrStdin())
		if err != nil {
			return err
		}
		return r.all(cameBy(i), former)
	}
	match, alike, err := findOrg(r.census, former, r.org)
	if err != nil {
		return err
	}
	if len(alike) > 0 {
		fmt.Fprintf(r.c.ErrOrStderr(), "This leaves out %s. If that is the same organisation, revoke it by that name too.\n", quoteAll(alike))
	}
	return r.all(match, former)
}

func (r *revoker) one(arg string) error {
	// A whole ID may be that of a peer that has left, or that a restore has lost.
	id, whole := wholeID(arg)
	r.result.Revoked = []peer.ID{id}
	if !whole || r.dryRun {
		m, err := findMember(r.census, arg)
		if err == nil {
			err = showMembers(r.out, r.census, []authority.Member{m})
		}
		if err != nil {
			return err
		}
		id, r.result.Revoked[0] = m.Peer, m.Peer
		if agreed, err := r.confirm(); !agreed {
			return err
		}
	}
	if err := r.a.Revoke(id); err != nil {
		return err
	}
	fmt.Fprintf(r.out, "Revoked %s. "+dropNotice, id, "it")
	remindOfStewards(r.c, r.census)
	if m, err := findMember(r.census, id.String()); err == nil {
		for _, i := range r.census.Invitations {
			if i.Invitation == m.Invitation && i.Usable(r.census.Taken) && !i.Public {
				fmt.Fprintf(r.c.ErrOrStderr(),
					"Warning: its invitation can still be used, under another identity. Run `skipstone authority cancel %s`.\n", i.Invitation)
			}
		}
	}
	return nil
}

func (r *revoker) all(match func(authority.Profile) bool, former []authority.Event) error {
	shown := matching(r.census.Members, match)
	if len(shown) == 0 {
		fmt.Fprintln(r.out, "There are no such members.")
	} else if err := showMembers(r.out, r.census, shown); err != nil {
		return err
	}
	held, seen := map[member.InvitationID]bool{}, map[peer.ID]bool{}
	for _, m := range shown {
		held[m.Invitation], seen[m.Peer] = true, true
		r.result.Revoked = append(r.result.Revoked, m.Peer)
	}
	for _, e := range former {
		if match(e.Profile) && e.Kind == authority.Left {
			held[e.Invitation] = true
		}
	}
	for _, i := range r.census.Invitations {
		if (match(i.Profile) || held[i.Invitation] && !i.Public) && i.Usable(r.census.Taken) {
			fmt.Fprintf(r.out, "This also cancels %s.\n", describeInvitation(i))
			r.result.Cancelled = append(r.result.Cancelled, i.Invitation)
		}
	}
	if agreed, err := r.confirm(); !agreed {
		return err
	}
	revoked, err := r.a.RevokeAll(match)
	if err != nil {
		return err
	}
	r.result.Revoked = append([]peer.ID{}, revoked...)
	for _, id := range revoked {
		if !seen[id] {
			fmt.Fprintf(r.out, "%s had joined meanwhile, and is revoked too.\n", id)
		}
	}
	fmt.Fprintf(r.out, "Revoked %d. "+dropNotice, len(revoked), "them")
	remindOfStewards(r.c, r.census)
	return nil
}

// confirm asks only a person. A script has said what it wants.
func (r *revoker) confirm() (agreed bool, err error) {
	if r.dryRun {
		fmt.Fprintln(r.c.ErrOrStderr(), "Nothing has changed.")
		return false, nil
	} else if r.yes || !term.IsTerminal(int(os.Stdin.Fd())) {
		return true, nil
	}
	if !ask(r.c, "Revoke for good?") {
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
