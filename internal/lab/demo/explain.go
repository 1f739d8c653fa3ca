package demo

import (
	"fmt"
	"io"
	"text/tabwriter"

	"github.com/skipstone-net/skipstone/internal/lab/adversary"
	"github.com/skipstone-net/skipstone/internal/lab/devnet"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
)

// This file says in plain words what the faulty members do, and what came of it.

// behaviours are the attacks in the order in which they are shown.
var behaviours = []struct {
	attack adversary.Attack
	// deed completes "3 ...", and role names one such member.
	deed, role string
}{
	{adversary.Drop, "throw away every request that they should pass on or store", "faulty (drops)"},
	{adversary.Stall, "accept requests and never answer, to keep others waiting", "faulty (stalls)"},
	{adversary.Collude, "point only to each other, and claim that records do not exist", "faulty (colludes)"},
	{adversary.Lie, "answer with forged, stale or empty records, and alter what they pass on", "faulty (lies)"},
	{adversary.Twin, "collude, and copy published names to erase them or roll them back", "faulty (copies names)"},
	{adversary.Crowd, "collude, and name each other as having files that they lack", "faulty (crowds)"},
	{adversary.Probe, "collude, and try to become a client's only way into the network", "faulty (probes)"},
}

// attacks has each member's attack, which is empty for an honest one.
type attacks map[cert.Key]adversary.Attack

func attacksOf(members []devnet.Member) attacks {
	all := attacks{}
	for _, m := range members {
		all[m.Key] = m.Attack
	}
	return all
}

func (a attacks) introduce(out io.Writer) {
	count := map[adversary.Attack]int{}
	for _, attack := range a {
		count[attack]++
	}
	fmt.Fprintf(out, "The network has %d members. %d are honest, and %d are faulty on purpose:\n", len(a), count[""], len(a)-count[""])
	for _, b := range behaviours {
		fmt.Fprintf(out, "  %d %s\n", count[b.attack], b.deed)
	}
	fmt.Fprint(out, "All of those also withhold: they announce what others add, say that they have it, and never send it.\n\n")
}

func (a attacks) role(key cert.Key) string {
	for _, b := range behaviours {
		if b.attack == a[key] {
			return b.role
		}
	}
	return "honest"
}

// A route is the result of `ipfs skipstone lookup`.
type route struct {
	Owners []owner
	Hops   int
}

type owner struct {
	Key             cert.Key
	Answered, Holds bool
}

func (a attacks) outcome(o owner) string {
	switch {
	case o.Holds && a[o.Key] == adversary.Crowd:
		return "named ten members that do not have the file"
	case o.Holds:
		return "returned the record"
	case !o.Answered:
		return "gave no answer"
	case a[o.Key] == "":
		return "answered that it has not been given the record"
	case a[o.Key] == adversary.Drop || a[o.Key] == adversary.Stall:
		// These never answer, but the faulty members share their keys.
		return "stayed silent; a colluder denied the record in its name, which node-1 ignored"
	case a[o.Key] == adversary.Lie:
		return "sent a forgery or an empty answer, which node-1 ignored"
	}
	return "claimed that there is no record, which node-1 ignored"
}

func (a attacks) explain(out io.Writer, r route) error {
	fmt.Fprintf(out, "To find the file, node-1 needed a signed record that says who has it. That record is kept at three\n"+
		"places, by %d members at each. This is what those at the first did when node-1 asked again:\n", len(r.Owners))
	table, returned := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0), 0
	for _, o := range r.Owners {
		fmt.Fprintf(table, "  member %s\t%s\t%s\n", o.Key, a.role(o.Key), a.outcome(o))
		if o.Holds && a[o.Key] != adversary.Crowd {
			returned++
		}
	}
	if err := table.Flush(); err != nil {
		return err
	}
	_, err := fmt.Fprintf(out, "%d of the %d returned it. One at any place is enough, because node-1 checks the signature itself.\n"+
		"Hops: %d (the steps that the request took from node-1 to these members)\n", returned, len(r.Owners), r.Hops)
	return err
}
