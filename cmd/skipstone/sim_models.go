package main

import (
	"errors"
	"fmt"
	"io"

	"github.com/spf13/cobra"

	"github.com/skipstone-net/skipstone/internal/lab/sim"
)

// This file is the experiments on the layers around the overlay.

func simCircuits() *cobra.Command {
	var e sim.Circuits
	measure := func(p sim.Progress) (sim.CircuitStats, error) {
		e.Progress = p
		if e.Clients < 1 || e.PerClient < 1 || e.Nodes < 16 {
			return sim.CircuitStats{}, errors.New("--clients and --circuits must be at least 1, and --nodes at least 16")
		}
		if err := e.Validate(); err != nil {
			return sim.CircuitStats{}, err
		}
		return e.Run(), nil
	}
	show := func(w io.Writer, s sim.CircuitStats) {
		fmt.Fprintf(w, "Of the circuits that carry data, those with both ends the attackers' (f² is %.4f):\n", e.Faulty*e.Faulty)
		fmt.Fprintf(w, "  verified, attackers misroute and refuse:  %.4f\n  not verified:                             %.4f\n",
			s.BothEnds, s.Unverified)
		fmt.Fprintf(w, "  verified, attackers never refuse:         %.4f\n  verified, guards refuse all that they can: %.4f\n",
			s.Passive, s.Patient)
		fmt.Fprintf(w, "  verified, attackers stall:                %.4f\n  the worst, with subnet claims and mixtures: %.4f\n",
			s.Stalling, s.Worst)
		fmt.Fprintf(w, "Extensions by a tip with nothing cached:\n  need a lookup: %.3f\n"+
			"  are seen by an attacker: %.3f\n  have their slot guessed: %.3f\n", s.LookedUp, s.Seen, s.Guessed)
		fmt.Fprintln(w, "Verification and signatures were modelled. Tables started settled.")
	}
	c := experiment("circuits", "Measure how many circuits attackers get both ends of", &e.Seed, measure, show)
	c.Flags().IntVar(&e.Nodes, "nodes", 1000, "members, correct and faulty")
	shapeFlags(c.Flags(), &e.Params)
	shareFlag(c.Flags(), &e.Faulty, "faulty", 0.2, "the share of them that attack")
	c.Flags().IntVar(&e.Clients, "clients", 2000, "clients to average over")
	c.Flags().IntVar(&e.PerClient, "circuits", 200, "circuits that carry each one's data")
	return c
}

func simAdmission() *cobra.Command {
	e, runs := sim.DefaultAdmission(), 0
	c := experiment("admission", "Measure an open network under a Sybil attack", &e.Seed, func(p sim.Progress) (sim.AdmissionStats, error) {
		isShare := e.Attackers >= 0 && e.Attackers <= 1
		if runs < 1 || !isShare || !(e.Retry >= 1.5) || min(e.Registrars, e.PerAddress, e.HonestNodes) < 1 || e.K < 2 {
			return sim.AdmissionStats{}, errors.New("--attackers is a share, --retry is at least 1.5, --k at least 2, " +
				"and the other numbers at least 1")
		}
		return e.Runs(runs, p), nil
	}, func(w io.Writer, s sim.AdmissionStats) {
		fmt.Fprintf(w, "Attackers never passed half in %.2f of %d runs.\nHonest newcomers refused: %.3f\n"+
			"Routing and signatures were modelled.\n", s.Success, runs, s.HonestRefused)
	})
	flags := c.Flags()
	choiceFlag(flags, "scheme", "with evaluations, or plain Self-Registration", func(w string) { e.Evaluate = w == "srje" }, "srje", "sr")
	choiceFlag(flags, "strategy", "whether attackers always lie, or only when they are most of the voters",
		func(w string) { e.Patient = w == "patient" }, "always", "patient")
	flags.BoolVar(&e.Proofs, "proofs", true, "let a vote against carry proof, as live members do; false is the paper's SRJE")
	flags.IntVar(&runs, "runs", 50, "runs, each with the next seed")
	shareFlag(flags, &e.Attackers, "attackers", e.Attackers, "the share of participants that attack")
	flags.Float64Var(&e.Retry, "retry", e.Retry, "time units between an attacker's attempts at one more node")
	flags.IntVar(&e.HonestNodes, "honest-nodes", e.HonestNodes, "nodes that an honest participant runs")
	flags.IntVar(&e.Registrars, "registrars", e.Registrars, "registrars of an address")
	flags.IntVar(&e.PerAddress, "per-address", e.PerAddress, "nodes allowed at one address")
	flags.IntVar(&e.K, "k", e.K, "jurors")
	return c
}

func simMultipath() *cobra.Command {
	var e sim.Multipath
	c := experiment("multipath", "Measure key agreement over many paths", &e.Seed, func(p sim.Progress) (sim.MultipathStats, error) {
		if err := e.Validate(); err != nil {
			return sim.MultipathStats{}, err
		}
		return e.Run(p), nil
	}, func(w io.Writer, s sim.MultipathStats) {
		fmt.Fprintf(w, "A path ends on a neighbour link:  %.4f\nAll paths do:                     %.4f\n", s.NeighbourLink, s.AllPaths)
		fmt.Fprintf(w, "One attempt succeeds:             %.4f\nOne attempt is intercepted:       %.4f\n", s.Success, s.Intercepted)
		fmt.Fprintf(w, "Links that %d Sybils capture:     %.4f\nThe overlay was static.\n", s.Sybils, s.Captured)
	})
	flags := c.Flags()
	choiceFlag(flags, "overlay", "ours, or one of the paper's", func(w string) { e.Overlay = w }, "byzskip", "symphony", "chord")
	shapeFlags(flags, &e.Params)
	flags.IntVar(&e.Nodes, "nodes", 1000, "members")
	flags.IntVar(&e.Links, "links", 10, "long links of a Symphony node")
	flags.IntVar(&e.Shares, "shares", 10, "shares, and so paths, each way")
	flags.IntVar(&e.Threshold, "threshold", 0, "shares that must arrive (default all)")
	shareFlag(flags, &e.Faulty, "faulty", 0, "the share of relays that keep shares")
	flags.IntVar(&e.Trials, "trials", 5000, "agreements")
	return c
}
