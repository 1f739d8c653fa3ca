package main

import (
	"crypto/sha256"
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipstone-net/skipstone/authority"
	"github.com/skipstone-net/skipstone/internal/base/paste"
)

// This file finds what an operator means by a few characters.

const (
	peerHelp      = "Name a peer by its ID, a unique beginning of that, or its label."
	maxCandidates = 20
)

// wholeID refuses what libp2p would take for the ID of no key, as it does "11".
func wholeID(text string) (peer.ID, bool) {
	id, err := peer.Decode(strings.TrimSpace(text))
	return id, err == nil && len(id) > sha256.Size
}

func findMember(census *authority.Census, text string) (authority.Member, error) {
	text = strings.TrimSpace(text)
	label, prefix := paste.Fold(text), strings.TrimRight(text, ".…")
	means := func(m authority.Member) bool {
		return label != "" && paste.Fold(m.Label) == label || prefix != "" && strings.HasPrefix(m.Peer.String(), prefix)
	}
	if id, whole := wholeID(text); whole { // which no label can stand in for
		means = func(m authority.Member) bool { return m.Peer == id }
	}
	return unique(census.Members, means, describeMember, fmt.Sprintf("%.80q", text), "member", "members")
}

func findInvitation(census *authority.Census, text string, stdin io.Reader) (authority.InvitationInfo, error) {
	name := paste.Fold(text)
	whole := func(i authority.InvitationInfo) bool { return string(i.Invitation) == name }
	means := func(i authority.InvitationInfo) bool {
		return name != "" && (paste.Fold(i.Label) == name || strings.HasPrefix(string(i.Invitation), name))
	}
	if !slices.ContainsFunc(census.Invitations, means) {
		pasted, _ := paste.Argument(text, stdin) // what is no file is reported below
		inv, err := authority.ParseInvitation(pasted)
		if err == nil {
			name, text = string(inv.ID()), string(inv.ID())
		} else if strings.Contains(paste.Fold(pasted), "skip1") { // it is not to be quoted
			return authority.InvitationInfo{}, err
		}
	}
	if slices.ContainsFunc(census.Invitations, whole) {
		means = whole
	}
	return unique(census.Invitations, means, describeInvitation, fmt.Sprintf("%.24q", text), "invitation", "invitations")
}

// unique takes the subcommand that lists them all for their plural.
func unique[T any](all []T, means func(T) bool, describe func(T) string, given, singular, plural string) (one T, err error) {
	found := slices.DeleteFunc(slices.Clone(all), func(candidate T) bool { return !means(candidate) })
	switch len(found) {
	case 0:
		return one, fmt.Errorf("%s is not the ID of any %s, its beginning, or a label: see `skipstone authority %s`", given, singular, plural)
	case 1:
		return found[0], nil
	}
	var list strings.Builder
	for _, candidate := range found[:min(len(found), maxCandidates)] {
		list.WriteString("\n  " + describe(candidate))
	}
	if len(found) > maxCandidates {
		fmt.Fprintf(&list, "\n  and %d more", len(found)-maxCandidates)
	}
	return one, fmt.Errorf("%s is ambiguous; give the ID of one of these %s:%s", given, plural, &list)
}

// findOrg takes only a whole name, since what follows cannot be undone.
func findOrg(census *authority.Census, text string) (match func(authority.Profile) bool, err error) {
	name, known := paste.Fold(text), map[string]string{}
	for _, i := range census.Invitations {
		known[paste.Fold(i.Org)] = i.Org
	}
	for _, m := range census.Members {
		known[paste.Fold(m.Org)] = m.Org
	}
	if delete(known, ""); known[name] != "" {
		return func(p authority.Profile) bool { return paste.Fold(p.Org) == name }, nil
	}
	var names []string
	for _, org := range known {
		names = append(names, quote(org))
	}
	if slices.Sort(names); len(names) == 0 {
		return nil, fmt.Errorf("there is no organisation %.80q, nor any other: set them with `skipstone authority label`", text)
	}
	return nil, fmt.Errorf("there is no organisation %.80q; there are %s", text, strings.Join(names[:min(len(names), maxCandidates)], ", "))
}

func cameBy(i authority.InvitationInfo) func(authority.Profile) bool {
	return func(p authority.Profile) bool { return p.Invitation == i.Invitation }
}

func matching(members []authority.Member, match func(authority.Profile) bool) []authority.Member {
	return slices.DeleteFunc(slices.Clone(members), func(m authority.Member) bool { return !match(m.Profile) })
}

func describeMember(m authority.Member) string { return m.Peer.String() + whose(m.Profile) }

func describeInvitation(i authority.InvitationInfo) string {
	return "invitation " + string(i.Invitation) + whose(i.Profile)
}

func whose(p authority.Profile) (text string) {
	if p.Label != "" {
		text = " " + quote(p.Label)
	}
	if p.Org != "" {
		text += " of " + quote(p.Org)
	}
	return text
}

func quote(text string) string { return `"` + paste.Inert(text) + `"` }
