package e2e

import (
	"fmt"
	"path/filepath"
	"testing"

	"github.com/skipstone-net/skipstone/testplans/cases"
)

func TestEveryPlanCasePassesSmall(t *testing.T) {
	for name := range cases.Cases {
		t.Run(name, func(t *testing.T) {
			contains(t, skipstone(t).run("plan", "run", "--case", name, "--instances", "10", "--param", "rounds=1"), fmt.Sprint(name, ": 10 of 10 instances passed"))
		})
	}
}

func TestTheByzantineCaseFailsWithoutDefences(t *testing.T) {
	composition := must(filepath.Abs("../testplans/compositions/byzantine-undefended.toml"))
	stdout, _, err := skipstone(t).try("plan", "run", composition, "--out", t.TempDir())
	equal(t, "failed", err != nil, true)
	contains(t, stdout, "found: ", "which is under 0.99")
}
