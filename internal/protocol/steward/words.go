package steward

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipstone-net/skipstone/internal/base/paste"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
)

// This file says what a request asks. The authority's text in it is inert.

// Bounds says what it takes to defeat a council.
func Bounds(c cert.Council) string {
	return fmt.Sprintf("With the authority's key, it takes %d of the %d stewards to forge an amendment, or to admit or move a member of a locked network, "+
		"and %d to fork the amendments or give a member two places. Up to %d may be lost.", c.Quorum, len(c.Stewards), c.Overlap(), len(c.Stewards)-c.Quorum)
}

// Summary says it in one line.
func (r *Request) Summary() string {
	a := r.Draft
	if a == nil && r.Place.Client {
		return "admit " + r.who(r.Place.Peer) + " as a client"
	} else if a == nil {
		return "admit " + r.who(r.Place.Peer) + " as a member, at " + r.slot(r.Place)
	}
	var parts []string
	if endsTheft(a) {
		parts = append(parts, "replace the authority's stolen key")
	} else if a.Rotation != nil {
		parts = append(parts, "replace the authority's key")
	}
	if a.Council != nil {
		parts = append(parts, fmt.Sprintf("name %d stewards with a quorum of %d", len(a.Council.Stewards), a.Council.Quorum))
	}
	if a.Lock {
		parts = append(parts, "lock the network to its present members")
	}
	if len(a.Revoked) > 0 {
		parts = append(parts, fmt.Sprintf("revoke %d for good", len(a.Revoked)))
	}
	return fmt.Sprintf("amendment %d: %s", a.Number, strings.Join(parts, "; "))
}

func (r *Request) who(id peer.ID) string {
	// A quote in a label must not pass for its end.
	quote := func(text string) string { return `"` + strings.ReplaceAll(paste.Inert(text), `"`, `\"`) + `"` }
	switch who := r.Who[id]; {
	case who == Who{}:
		return id.String() + " (no label)"
	case who.Org == "":
		return fmt.Sprintf("%s (%s)", id, quote(who.Label))
	default:
		return fmt.Sprintf("%s (%s of %s)", id, quote(who.Label), quote(who.Org))
	}
}

func (r *Request) slot(p cert.Place) string {
	if p.Client {
		return "no slot (a client)"
	} else if r.Charter.NamedKeys {
		return fmt.Sprintf("the key %+q", string(p.Key))
	}
	return "slot " + p.Key.String()
}

func (s *Session) firstTime(c *cert.Charter) string {
	w := new(strings.Builder)
	fmt.Fprintf(w, "This key has never signed for network %s, unless its log %s has been lost. Its stewards are:\n", c.Network, s.path)
	for _, steward := range c.Council().Stewards {
		fmt.Fprintf(w, "    %s\n", steward)
	}
	return w.String() + "\n"
}

func (r *Request) describe() string {
	w := new(strings.Builder)
	fmt.Fprintf(w, "Request %s, for network %s, asks:\n  %s\n", r.ID(), r.Charter.Network, r.Summary())
	if a := r.Draft; a != nil {
		r.describeRotation(w, a.Rotation)
		r.describeCouncil(w, a.Council)
		if a.Lock {
			fmt.Fprintln(w, "  From now on, every newcomer needs a quorum's approval. A network stays locked.")
		}
		for _, id := range a.Revoked {
			fmt.Fprintf(w, "  Revoked for good: %s\n", r.who(id))
		}
		r.describeRegister(w, a.Register)
	}
	return w.String()
}

func (r *Request) describeRotation(w *strings.Builder, next *cert.Rotation) {
	if next == nil {
		return
	}
	fmt.Fprintf(w, "  The authority becomes %s, at %s, in place of %s.\n", next.Authority.ID, paste.Inert(fmt.Sprint(next.Authority.Addrs)), r.Charter.Authority())
	until := next.Until.UTC().Format(time.RFC3339)
	if !next.Stolen {
		fmt.Fprintf(w, "  The old key stays trusted: its certificates count until %s at the latest. After a theft, do not sign this.\n", until)
		return
	}
	access := "public: nodes serve their blocks to anyone"
	if next.Private {
		access = "private"
	}
	fmt.Fprintf(w, "  All that the old key has signed is void, except the certificates of the list below, until %s at the latest.\n  The network is %s.\n", until, access)
}

func (r *Request) describeCouncil(w *strings.Builder, next *cert.Council) {
	if next == nil {
		return
	}
	now := r.Charter.Council()
	for _, s := range next.Stewards {
		if now.Has(s.Key) {
			fmt.Fprintf(w, "  Stays a steward:   %s\n", s)
		} else {
			fmt.Fprintf(w, "  Becomes a steward: %s\n", s)
		}
	}
	for _, s := range now.Stewards {
		if !next.Has(s.Key) {
			fmt.Fprintf(w, "  Is one no longer:  %s\n", s)
		}
	}
	fmt.Fprintf(w, "  %s\n", Bounds(*next))
}

func (r *Request) describeRegister(w *strings.Builder, next *cert.Register) {
	if next == nil {
		return
	}
	byOrg := func(a, b cert.Place) int {
		return cmp.Or(cmp.Compare(r.Who[a.Peer].Org, r.Who[b.Peer].Org), cmp.Compare(a.Key, b.Key), cmp.Compare(a.Peer, b.Peer))
	}
	fmt.Fprintf(w, "  Only these %d keep their places; %d slots have been given out. Check that your own nodes are here, and that nobody is a stranger:\n", len(next.Places), next.Slots)
	dropped := r.proven()
	for _, p := range slices.SortedFunc(slices.Values(next.Places), byOrg) {
		fmt.Fprintf(w, "    %s  %s\n", r.slot(p), r.who(p.Peer))
		delete(dropped, p)
	}
	for _, p := range slices.SortedFunc(maps.Keys(dropped), byOrg) {
		fmt.Fprintf(w, "  Loses %s: %s\n", r.slot(p), r.who(p.Peer))
	}
}
