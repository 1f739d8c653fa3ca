package compat

import (
	_ "embed"
	"slices"
	"strings"
	"testing"

	"github.com/skipstone-net/skipstone/internal/lab/rig"
)

//go:embed breaks.txt
var breakList string

// breaks returns the words of each listed break's changelog entry, by the promise that it breaks.
func breaks(t *testing.T) map[string]string {
	listed := map[string]string{}
	for _, line := range entries(breakList) {
		promise, words, _ := strings.Cut(line, "|")
		if strings.TrimSpace(words) == "" {
			t.Fatalf("breaks.txt has no words of a changelog entry for: %s", line)
		}
		listed[oneLine(promise)] = oneLine(words)
	}
	return listed
}

func oneLine(text string) string { return strings.Join(strings.Fields(text), " ") }

// hold fails the test if a promise is broken and not listed, or listed and not broken.
// The fault says how it is broken, and is empty if it is not.
func hold(t *testing.T, promise, fault string) {
	t.Helper()
	_, listed := breaks(t)[promise]
	if fault != "" && !listed {
		t.Errorf("%s: %s", promise, fault)
	} else if fault == "" && listed {
		t.Errorf("breaks.txt lists what is not broken: %s", promise)
	}
}

// The test that holds a promise finds out whether its break is real.
func TestBreaks(t *testing.T) {
	r := latest(t)
	promised := r.commands(t)
	for _, p := range r.programs(t) {
		promised = append(promised, p.promise())
	}
	_, unreleased, _ := strings.Cut(rig.Read(t, "../CHANGELOG.md"), "\n## Unreleased")
	unreleased, _, _ = strings.Cut(unreleased, "\n## ")
	for promise, words := range breaks(t) {
		if !slices.Contains(promised, promise) {
			t.Errorf("breaks.txt lists what %s did not promise: %s", r, promise)
		}
		if !strings.Contains(oneLine(unreleased), words) {
			t.Errorf("the changelog does not say %q under Unreleased, for the break of: %s", words, promise)
		}
	}
}
