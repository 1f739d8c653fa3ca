package e2e

import (
	"fmt"
	"path/filepath"
	"testing"

	"github.com/skipstone-net/skipstone/internal/lab/rig"
	"github.com/skipstone-net/skipstone/testplans/cases"
)

func TestEveryPlanCasePassesSmall(t *testing.T) {
	t.Parallel()
	for name := range cases.Cases {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			rig.Contains(t, tree.Skipstone(t).Run("plan", "run", "--case", name, "--instances", "10", "--param", "rounds=1"), fmt.Sprint(name, ": 10 of 10 instances passed"))
		})
	}
}

func TestTheByzantineCaseFailsWithoutDefences(t *testing.T) {
	t.Parallel()
	composition := rig.Must(filepath.Abs("../testplans/compositions/byzantine-undefended.toml"))
	stdout, _, err := tree.Skipstone(t).Try("plan", "run", composition, "--out", t.TempDir())
	rig.Equal(t, "failed", err != nil, true)
	rig.Contains(t, stdout, "found: ", "which is under 0.99")
}
