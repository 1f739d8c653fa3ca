package compat

import (
	"flag"
	"path/filepath"
	"strings"
	"testing"

	"github.com/skipstone-net/skipstone/internal/lab/rig"
)

const module = "github.com/skipstone-net/skipstone"

var apidiff = flag.String("apidiff", "", "the path of apidiff; `make compat` gives the pinned one")

func TestGoAPI(t *testing.T) {
	if *apidiff == "" {
		t.Skip("this needs -apidiff, which `make compat` gives")
	}
	t.Parallel()
	now := filepath.Join(t.TempDir(), "api")
	rig.Tool(t, "..", *apidiff, "-m", "-w", now, module)
	eachRelease(t, func(t *testing.T, r release) {
		dir := t.TempDir()
		unzip(t, r.recorded(t, "api.zip", func() string {
			dir := t.TempDir()
			rig.Tool(t, r.source(t), *apidiff, "-m", "-w", filepath.Join(dir, "api"), module)
			return zipOf(t, dir)
		}), dir)
		// It exits with 0 whatever it finds.
		for _, change := range entries(rig.Tool(t, "..", *apidiff, "-m", "-incompatible", filepath.Join(dir, "api"), now)) {
			if !strings.Contains(change, "/testplans/") { // which is a program
				t.Error(change)
			}
		}
	})
}
