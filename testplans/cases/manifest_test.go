package cases_test

import (
	"go/version"
	"maps"
	"regexp"
	"slices"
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

// An import without --git is a symbolic link to the working tree, with all its binaries.
func TestTheManualImportsACloneWithoutBinaries(t *testing.T) {
	rig.Contains(t, regexp.MustCompile(`testground plan import.*`).FindString(rig.Read(t, "../../docs/testplans.md")), " --git ")
	rig.Contains(t, rig.Read(t, "../../.gitignore"), "/bin/\n", "/dist/\n")
}

func TestTheUploadHoldsAllThatThePlanImports(t *testing.T) {
	ignored := strings.Fields(rig.Read(t, "../../.testgroundignore"))
	packages := strings.Fields(rig.Tool(t, "..", "go", "list", "-deps", "-f", "{{if and .Module .Module.Main}}{{.ImportPath}}{{end}}"))
	rig.Contains(t, strings.Join(packages, " "), "/testplans/cases")
	for _, path := range packages {
		for folder := range strings.SplitSeq(path, "/") { // a pattern matches at any depth
			if slices.Contains(ignored, folder) {
				t.Errorf(".testgroundignore leaves out %s", path)
			}
		}
	}
}
