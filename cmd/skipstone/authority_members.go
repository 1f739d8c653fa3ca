package main

import (
	"errors"
	"fmt"
	"io"
	"os"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
	ma "github.com/multiformats/go-multiaddr"
	"github.com/spf13/cobra"
	"golang.org/x/term"

	"github.com/skipstone-net/skipstone/cmd/skipstone/internal/health"
	"github.com/skipstone-net/skipstone/internal/authority"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/member"
)

func (d *authorityDir) members() *cobra.Command {
	type row struct {
		Peer       peer.ID
		Key        cert.Key
		Vector     cert.Vector
		Expires    time.Time
		Client     bool `json:",omitempty"`
		Label, Org string
		Invitation member.InvitationID
		// Seen is null for one that has not checked in.
		Seen    *time.Time
		Version string
		State   health.State
		// Duplicates are the addresses from which two nodes call with this identity.
		Duplicates []ma.Multiaddr `json:",omitempty"`
	}
	var asJSON *bool
	c := d.counting("members", "List the members, in key order", 0, func(c *cobra.Command, _ *authority.Authority, census *authority.Census, _ []string) error {
		if *asJSON {
			members := []row{}
			for _, m := range census.Members {
				members = append(members, row{
					m.Peer, m.Key, m.Vector, m.Expires.UTC(), m.Client, m.Label, m.Org, m.Invitation,
					health.Known(m.Seen), m.Version, health.StateOf(m, census.Taken), m.Duplicates,
				})
			}
			return printJSON(c, members)
		}
		show := showMembers
		if !term.IsTerminal(int(os.Stdout.Fd())) {
			show = listMembers
		}
		err := show(c.OutOrStdout(), census, census.Members)
		for _, m := range census.Members {
			if m.Duplicates != nil {
				fmt.Fprintf(c.OutOrStdout(), "\nDuplicate: two nodes run as %s, and call from %v. Have its operator stop one, or give it an identity of its own.\n", m.Peer, m.Duplicates)
			}
		}
		return err
	})
	asJSON = jsonFlag(c)
	return c
}

// showMembers puts users' text last, where its width and direction disturb no other column.
func showMembers(w io.Writer, census *authority.Census, members []authority.Member) error {
	t := newTable(w, "KEY", "PEER", "STATE", "SEEN", "VERSION", "ORG", "LABEL")
	for _, m := range members {
		t.row(health.Place(m, census.Charter), m.Peer.String(), string(health.StateOf(m, census.Taken)), health.Ago(m.Seen, census.Taken), health.VersionOf(m), m.Org, m.Label)
	}
	return t.Flush()
}

// listMembers is for scripts, which count on the first four columns. It is too wide for a terminal.
func listMembers(w io.Writer, census *authority.Census, members []authority.Member) error {
	t := newTable(w, "KEY", "PEER", "VECTOR", "EXPIRES", "STATE", "SEEN", "VERSION", "ORG", "LABEL")
	for _, m := range members {
		seen := "never"
		if !m.Seen.IsZero() {
			seen = stamp(m.Seen)
		}
		t.row(health.Place(m, census.Charter), m.Peer.String(), string(m.Vector), stamp(m.Expires), string(health.StateOf(m, census.Taken)), seen, health.VersionOf(m), m.Org, m.Label)
	}
	return t.Flush()
}

func (d *authorityDir) label() *cobra.Command {
	var given authority.Profile
	c := d.counting("label PEER...", "Set the label or the organisation of members", 1, func(c *cobra.Command, a *authority.Authority, census *authority.Census, args []string) error {
		if !c.Flags().Changed("label") && !c.Flags().Changed("org") {
			return errors.New("give --label, --org or both; an empty value removes one")
		}
		var members []authority.Member
		for _, arg := range args { // all of them first, so that a mistake changes nothing
			m, err := findMember(census, arg)
			if err != nil {
				return err
			}
			members = append(members, m)
		}
		for _, m := range members {
			if c.Flags().Changed("label") {
				m.Label = given.Label
			}
			if c.Flags().Changed("org") {
				m.Org = given.Org
			}
			if err := a.Label(m.Peer, m.Label, m.Org); err != nil {
				return err
			}
			fmt.Fprintf(c.OutOrStdout(), "Labelled %s.\n", describeMember(m))
		}
		return nil
	})
	c.Args, c.Long = cobra.MinimumNArgs(1), "Sets the label or the organisation of members. "+peerHelp
	c.Flags().StringVar(&given.Label, "label", "", "who it is")
	c.Flags().StringVar(&given.Org, "org", "", "its organisation")
	return c
}
