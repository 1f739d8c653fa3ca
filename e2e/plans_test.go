package e2e

import (
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"path/filepath"
	"strings"
	"testing"

	"github.com/skipstone-net/skipstone/internal/lab/rig"
	"github.com/skipstone-net/skipstone/testplans/cases"
)

// planner keeps a test's results out of any InfluxDB that the developer has set.
func planner(t *testing.T, influxDB string) rig.Program {
	p := tree.Skipstone(t)
	p.Prefix = []string{"env", "INFLUXDB_URL=" + influxDB}
	return p
}

func TestEveryPlanCasePassesSmall(t *testing.T) {
	t.Parallel()
	for name := range cases.Cases {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			outcome := planner(t, "").Run("plan", "run", "--case", name, "--instances", "10", "--param", "rounds=1")
			rig.Contains(t, outcome, fmt.Sprint(name, ": 10 of 10 instances passed"))
			if name == "byzantine" {
				rig.Contains(t, outcome, "fetched", "withheld")
			}
		})
	}
}

func TestTheByzantineCaseFailsWithoutDefences(t *testing.T) {
	t.Parallel()
	composition := rig.Must(filepath.Abs("../testplans/compositions/byzantine-undefended.toml"))
	stdout, _, err := planner(t, "").Try("plan", "run", composition, "--out", t.TempDir())
	rig.Equal(t, "failed", err != nil, true)
	rig.Contains(t, stdout, "found: ", "which is under 0.99")
}

const twoRuns = `
global.case = "provide-find"
groups = [{ id = "all", instances = { count = 2 } }]

[[runs]]
id = "passes"
groups = [{ id = "all", instances = { count = 3 } }]

[[runs]]
id = "../fails"
groups = [{ id = "all", test_params = { timeout = "1ns" } }]
`

func TestEachRunOfACompositionHasItsOwnOutcome(t *testing.T) {
	t.Parallel()
	p, out, file := planner(t, ""), t.TempDir(), filepath.Join(t.TempDir(), "runs.toml")
	rig.Write(t, file, twoRuns)
	stdout, stderr, err := p.Try("plan", "run", file, "--out", out)
	rig.Equal(t, "failed", err != nil, true)
	rig.Contains(t, stdout, `run "../fails": provide-find: 0 of 2 instances passed`, `run "passes": provide-find: 3 of 3 instances passed`)
	rig.Contains(t, stderr, `run "../fails": the case has failed`)
	rig.Contains(t, rig.Read(t, filepath.Join(out, "run-..%2Ffails", "1", "run.out")), "failure_event")
	rig.Contains(t, rig.Read(t, filepath.Join(out, "run-passes", "2", "run.out")), "success_event")

	rig.Equal(t, "runs", strings.Count(p.Run("plan", "run", file, "--run-ids", "passes"), "instances passed"), 1)
	p.Fails(`unknown run "other"`, "plan", "run", file, "--run-ids", "other")
	p.Fails(`run "../fails": parameter k`, "plan", "run", file, "--param", "k=1")
}

func TestAPlanSaysWhyInfluxDBRefusedItsResults(t *testing.T) {
	t.Parallel()
	influx := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		lines, _ := io.ReadAll(r.Body)
		http.Error(w, "no room for "+string(lines), http.StatusBadRequest)
	}))
	defer influx.Close()
	_, stderr, err := planner(t, influx.URL).Try("plan", "run", "--case", "provide-find", "--instances", "2")
	rig.Check(t, err)
	rig.Contains(t, stderr, "Warning: results did not reach InfluxDB", "no room for results.skipstone-provide-find.join-ms.point,group_id=all,run=")
}
