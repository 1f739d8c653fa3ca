package cases_test

import (
	"go/version"
	"maps"
	"regexp"
	"strings"
	"testing"

	"github.com/BurntSushi/toml"

	"github.com/skipstone-net/skipstone/internal/lab/rig"
	"github.com/skipstone-net/skipstone/internal/lab/testground"
	"github.com/skipstone-net/skipstone/testplans/cases"
)

func TestTheManifestListsTheCasesAsTheyAre(t *testing.T) {
	var manifest struct {
		Testcases []struct {
			Name      string
			Instances struct{ Min, Max int }
			Params    map[string]struct{ Default string }
		}
	}
	if _, err := toml.DecodeFile("../../manifest.toml", &manifest); err != nil || len(manifest.Testcases) != len(cases.Cases) {
		t.Fatalf("%d cases: %v", len(manifest.Testcases), err)
	}
	for _, listed := range manifest.Testcases {
		defaults := testground.Params{}
		for name, p := range listed.Params {
			defaults[name] = p.Default
		}
		if c := cases.Cases[listed.Name]; c.Least != listed.Instances.Min || !maps.Equal(c.Defaults(), defaults) {
			t.Errorf("%+v, and the code has %d and %v", listed, c.Least, c.Defaults())
		}
	}
}

func TestTheImageCanBuildAndRunThePlan(t *testing.T) {
	var manifest struct {
		Builders map[string]struct {
			Image       string `toml:"build_base_image"`
			SkipRuntime bool   `toml:"skip_runtime_image"`
		}
	}
	rig.Must(toml.DecodeFile("../../manifest.toml", &manifest))
	docker := manifest.Builders["docker:go"]
	rig.Equal(t, "the plan runs where it was linked", docker.SkipRuntime, true)
	// The golang images fetch no newer toolchain.
	needed := regexp.MustCompile(`(?m)^go (\S+)`).FindStringSubmatch(rig.Read(t, "../../go.mod"))[1]
	rig.Equal(t, "the image's Go", strings.Replace(docker.Image, "golang:", "go", 1), version.Lang("go"+needed))
}
