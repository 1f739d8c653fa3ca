package main

import (
	"crypto/sha256"
	"fmt"
	"io"
	"maps"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipstone-net/skipstone/internal/authority"
	"github.com/skipstone-net/skipstone/internal/base/paste"
	"github.com/skipstone-net/skipstone/internal/protocol/member"
)

// This file finds what an operator means by a few characters.

const (
	peerHelp      = "Name a peer by its ID, a unique beginning of that, or its label."
	maxCandidates = 20
)

// A matcher chooses members and invitations.
type matcher = func(authority.Profile) bool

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
	alike := func(m authority.Member) bool { return label != "" && paste.Alike(m.Label, text) }
	return unique(census.Members, means, alike, describeMember, fmt.Sprintf("%.80q", text), "member")
}

func findInvitation(census *authority.Census, text string, stdin io.Reader) (authority.InvitationInfo, error) {
	label, id := paste.Fold(text), strings.ToLower(strings.TrimSpace(text))
	whole := func(i authority.InvitationInfo) bool { return string(i.Invitation) == id }
	means := func(i authority.InvitationInfo) bool {
		return label != "" && (paste.Fold(i.Label) == label || strings.HasPrefix(string(i.Invitation), id))
	}
	if !slices.ContainsFunc(census.Invitations, means) {
		pasted, _ := paste.Argument(text, stdin) // what is no file is reported below
		inv, err := member.ParseInvitation(pasted)
		if err == nil {
			id, text = string(inv.ID()), string(inv.ID())
		} else if strings.Contains(strings.ToLower(pasted), "skip1") { // it is not to be quoted
			return authority.InvitationInfo{}, err
		}
	}
	if slices.ContainsFunc(census.Invitations, whole) {
		means = whole
	}
	alike := func(i authority.InvitationInfo) bool { return label != "" && paste.Alike(i.Label, text) }
	return unique(census.Invitations, means, alike, describeInvitation, fmt.Sprintf("%.24q", text), "invitation")
}

// unique returns the one that is meant. It only suggests those that are alike, since the one that
// was meant may have gone. The noun's plural is the subcommand that lists them all.
func unique[T any](all []T, means, alike func(T) bool, describe func(T) string, given, noun string) (one T, err error) {
	found, complaint := filter(all, means), "is ambiguous"
	if len(found) == 1 {
		return found[0], nil
	} else if len(found) == 0 {
		found, complaint = filter(all, alike), "is not quite the label of any"
	}
	if len(found) == 0 {
		return one, fmt.Errorf("%s is not the ID of any %s, its beginning, or a label: see `skipstone authority %[2]ss`", given, noun)
	}
	var list strings.Builder
	for _, candidate := range found[:min(len(found), maxCandidates)] {
		list.WriteString("\n  " + describe(candidate))
	}
	if len(found) > maxCandidates {
		fmt.Fprintf(&list, "\n  and %d more", len(found)-maxCandidates)
	}
	return one, fmt.Errorf("%s %s; give the ID of one of these %ss:%s", given, complaint, noun, &list)
}

func filter[T any](all []T, keep func(T) bool) []T {
	return slices.DeleteFunc(slices.Clone(all), func(each T) bool { return !keep(each) })
}

// findOrg takes only a whole name, since what follows cannot be undone. One in ASCII may lack its
// accents if only one organisation fits, among all that there have been. It also returns the others that are alike.
func findOrg(census *authority.Census, former []authority.Event, text string) (match matcher, alike []string, err error) {
	known := map[string]string{}
	for _, i := range census.Invitations {
		known[paste.Fold(i.Org)] = i.Org
	}
	for _, e := range former {
		known[paste.Fold(e.Org)] = e.Org
	}
	for _, m := range census.Members {
		known[paste.Fold(m.Org)] = m.Org
	}
	delete(known, "")
	name, all := paste.Fold(text), slices.Sorted(maps.Values(known))
	alike = filter(all, func(org string) bool { return paste.Alike(org, text) })
	switch {
	case known[name] != "":
	case len(alike) == 1 && name != "" && utf8.RuneCountInString(name) == len(name):
		name = paste.Fold(alike[0])
	case len(alike) > 1:
		return nil, nil, fmt.Errorf("%.80q is ambiguous; give one of %s", text, quoteAll(alike))
	case len(all) == 0:
		return nil, nil, fmt.Errorf("there is no organisation %.80q, nor any other: set them with `skipstone authority label`", text)
	default:
		return nil, nil, fmt.Errorf("there is no organisation %.80q; there are %s", text, quoteAll(all))
	}
	alike = slices.DeleteFunc(alike, func(org string) bool { return org == known[name] })
	return func(p authority.Profile) bool { return paste.Fold(p.Org) == name }, alike, nil
}

func cameBy(i authority.InvitationInfo) func(authority.Profile) bool {
	return func(p authority.Profile) bool { return p.Invitation == i.Invitation }
}

func matching(members []authority.Member, match func(authority.Profile) bool) []authority.Member {
	return filter(members, func(m authority.Member) bool { return match(m.Profile) })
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

func quoteAll(texts []string) string {
	var quoted []string
	for _, text := range texts[:min(len(texts), maxCandidates)] {
		quoted = append(quoted, quote(text))
	}
	if len(texts) > maxCandidates {
		quoted = append(quoted, fmt.Sprintf("and %d more", len(texts)-maxCandidates))
	}
	return strings.Join(quoted, ", ")
}
