package main

import (
	"errors"
	"fmt"
	"maps"
	"net/url"
	"os"
	"path/filepath"

	"github.com/spf13/cobra"

	"github.com/skipstone-net/skipstone/internal/lab/testground"
	"github.com/skipstone-net/skipstone/testplans/cases"
)

func planCommand() *cobra.Command {
	var name, out string
	var instances int
	var params map[string]string
	var ids []string
	run := &cobra.Command{
		Use:   "run {COMPOSITION.toml | --case CASE --instances N}",
		Short: "Run a case as local processes, without Testground or Docker",
		Args:  cobra.MaximumNArgs(1),
		RunE: func(c *cobra.Command, args []string) (err error) {
			all := testground.Group{ID: "all", Count: instances, Params: testground.Params{}}
			composition := testground.Composition{Runs: []testground.Run{{ID: testground.DefaultRun, Case: name, Groups: []testground.Group{all}}}}
			if (len(args) == 0) == (name == "") || len(args) == 1 && c.Flags().Changed("instances") {
				return errors.New("give either a composition, or --case and --instances")
			} else if len(args) == 1 {
				if composition, err = testground.ReadComposition(args[0]); err != nil {
					return err
				}
			}
			for _, warning := range composition.Warnings {
				fmt.Fprintln(c.ErrOrStderr(), "Warning:", warning)
			}
			runs, err := composition.Select(ids)
			if err != nil {
				return err
			}
			for _, r := range runs {
				for _, g := range r.Groups {
					maps.Copy(g.Params, params)
				}
				if err := cases.Check(r); err != nil {
					return fmt.Errorf("%s%w", runLabel(r), err)
				}
			}
			return runPlan(c, runs, out)
		},
	}
	run.Flags().StringVar(&name, "case", "", "provide-find, byzantine, churn, multicast, circuits, hidden-service or sybil")
	run.Flags().IntVar(&instances, "instances", 10, "how many processes")
	run.Flags().StringToStringVar(&params, "param", nil, "a parameter, such as k=4; it overrides a composition's")
	run.Flags().StringSliceVar(&ids, "run-ids", nil, "which of a composition's [[runs]] to run (default: all)")
	run.Flags().StringVar(&out, "out", "", "where to keep the instances' logs and metrics (default: only after a failure)")
	instance := &cobra.Command{Use: "instance", Hidden: true, RunE: func(c *cobra.Command, _ []string) error { return cases.Main(c.Context()) }}
	return group("plan", "Run the Testground plan", run, instance)
}

// runLabel begins what is said of a run that has an ID of its own.
func runLabel(r testground.Run) string {
	if r.ID == testground.DefaultRun {
		return ""
	}
	return fmt.Sprintf("run %q: ", r.ID)
}

// runPlan goes on after a run that fails, so that one failure hides no other.
func runPlan(c *cobra.Command, runs []testground.Run, out string) error {
	self, err := os.Executable()
	if err != nil {
		return err
	}
	runner := testground.Runner{Command: []string{self, "plan", "instance"}, InfluxDB: os.Getenv("INFLUXDB_URL")}
	dir := out
	if out == "" {
		if dir, err = os.MkdirTemp("", "skipstone-plan-"); err != nil {
			return err
		}
	}
	var failures []error
	for _, r := range runs {
		if err := runOnce(c, runner, r, dir); err != nil {
			failures = append(failures, fmt.Errorf("%s%w", runLabel(r), err))
		}
		if len(failures) > 0 && c.Context().Err() != nil {
			break
		}
	}
	if len(failures) == 0 && out == "" {
		return os.RemoveAll(dir)
	}
	return errors.Join(failures...)
}

func runOnce(c *cobra.Command, runner testground.Runner, r testground.Run, dir string) error {
	if r.ID != testground.DefaultRun {
		dir = filepath.Join(dir, "run-"+url.QueryEscape(r.ID)) // an ID may hold a slash
	}
	fmt.Fprintf(c.ErrOrStderr(), "Running %s with %d instances\n", r.Case, r.Total())
	summary, err := runner.Run(c.Context(), r, dir)
	if err != nil {
		return err
	}
	if summary.Warning != "" {
		fmt.Fprintln(c.ErrOrStderr(), "Warning:", summary.Warning)
	}
	fmt.Fprint(c.OutOrStdout(), runLabel(r))
	err = summary.Print(c.OutOrStdout())
	if err == nil && summary.Passed < summary.Instances {
		return fmt.Errorf("the case has failed; its logs are in %s", dir)
	}
	return err
}
