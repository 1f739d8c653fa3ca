package testground_test

import (
	"fmt"
	"path/filepath"
	"testing"

	"github.com/skipstone-net/skipstone/internal/lab/rig"
	"github.com/skipstone-net/skipstone/internal/lab/testground"
)

const sweep = `
{{ $shared := load_resource "shared.toml" }}
[global]
case = "{{ (withEnv $shared).Env.PLAN_CASE }}"

[[groups]]
id = "all"

{{ range split .Env.PLAN_SIZES }}
[[runs]]
id = "n{{ . }}"
[[runs.groups]]
id = "all"
instances = { count = {{ atoi . }} }
[runs.groups.test_params]
{{ pick $shared "k" | toml }}
{{ end }}
`

func read(t *testing.T, text string) (testground.Composition, error) {
	dir := t.TempDir()
	rig.Write(t, filepath.Join(dir, "shared.toml"), "a = 1\nk = \"4\"")
	rig.Write(t, filepath.Join(dir, "sweep.toml"), text)
	return testground.ReadComposition(filepath.Join(dir, "sweep.toml"))
}

func TestACompositionIsATemplate(t *testing.T) {
	t.Setenv("PLAN_CASE", "churn")
	t.Setenv("PLAN_SIZES", "06,8")
	c, err := read(t, sweep)
	rig.Check(t, err)
	rig.Equal(t, "runs", describe(c.Runs), "n06 churn [{all 6 map[k:4]}]\nn8 churn [{all 8 map[k:4]}]\n")
}

func TestMistakesInTemplatesAreNamed(t *testing.T) {
	for text, words := range map[string]string{
		`{{ splat "a" }}`:                 `"splat" not defined`,
		`{{ atoi "six" }}`:                `"six"`,
		`{{ load_resource "none.toml" }}`: "none.toml: no such file",
	} {
		_, err := read(t, text)
		rig.Contains(t, fmt.Sprint(err), "sweep.toml:1", words)
	}
}
