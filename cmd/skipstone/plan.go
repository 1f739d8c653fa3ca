package main

import (
	"errors"
	"fmt"
	"maps"
	"os"

	"github.com/spf13/cobra"

	"github.com/skipstone-net/skipstone/internal/lab/testground"
	"github.com/skipstone-net/skipstone/testplans/cases"
)

func planCommand() *cobra.Command {
	var name, out string
	var instances int
	var params map[string]string
	run := &cobra.Command{
		Use:   "run {COMPOSITION.toml | --case CASE --instances N}",
		Short: "Run a case as local processes, without Testground or Docker",
		Args:  cobra.MaximumNArgs(1),
		RunE: func(c *cobra.Command, args []string) error {
			composition := testground.Composition{Case: name, Groups: []testground.Group{{ID: "all", Count: instances, Params: testground.Params{}}}}
			if (len(args) == 0) == (name == "") || len(args) == 1 && c.Flags().Changed("instances") {
				return errors.New("give either a composition, or --case and --instances")
			} else if len(args) == 1 {
				raw, err := os.ReadFile(args[0])
				if err != nil {
					return err
				}
				if composition, err = testground.ParseComposition(raw); err != nil {
					return fmt.Errorf("%s: %w", args[0], err)
				}
			}
			for _, g := range composition.Groups {
				maps.Copy(g.Params, params)
			}
			return runPlan(c, composition, out)
		},
	}
	run.Flags().StringVar(&name, "case", "", "provide-find, byzantine, churn, multicast, circuits, hidden-service or sybil")
	run.Flags().IntVar(&instances, "instances", 10, "how many processes")
	run.Flags().StringToStringVar(&params, "param", nil, "a parameter, such as k=4; it overrides a composition's")
	run.Flags().StringVar(&out, "out", "", "where to keep the instances' logs and metrics (default: only after a failure)")
	instance := &cobra.Command{Use: "instance", Hidden: true, RunE: func(c *cobra.Command, _ []string) error { return cases.Main(c.Context()) }}
	return group("plan", "Run the Testground plan", run, instance)
}

func runPlan(c *cobra.Command, composition testground.Composition, out string) error {
	self, err := os.Executable()
	if err = errors.Join(err, cases.Check(composition)); err != nil {
		return err
	}
	dir := out
	if out == "" {
		if dir, err = os.MkdirTemp("", "skipstone-plan-"); err != nil {
			return err
		}
	}
	fmt.Fprintf(c.ErrOrStderr(), "Running %s with %d instances\n", composition.Case, composition.Total())
	summary, err := testground.Run(c.Context(), composition, []string{self, "plan", "instance"}, dir)
	if err == nil {
		err = summary.Print(c.OutOrStdout())
	}
	switch {
	case err != nil:
		return err
	case summary.Passed < summary.Instances:
		return fmt.Errorf("the case has failed; its logs are in %s", dir)
	case out == "":
		return os.RemoveAll(dir)
	}
	return nil
}
