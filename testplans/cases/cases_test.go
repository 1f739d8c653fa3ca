package cases_test

import (
	"cmp"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/skipstone-net/skipstone/internal/lab/testground"
	"github.com/skipstone-net/skipstone/testplans/cases"
)

func load(text string) (testground.Composition, error) {
	c, err := testground.ParseComposition([]byte(text))
	for _, r := range c.Runs {
		err = cmp.Or(err, cases.Check(r))
	}
	return c, err
}

func compositions(tb testing.TB) (texts []string) {
	paths, _ := filepath.Glob("../compositions/*.toml")
	for _, path := range paths {
		raw, _ := os.ReadFile(path)
		texts = append(texts, string(raw))
	}
	if len(texts) < len(cases.Cases) {
		tb.Fatalf("only %d compositions", len(texts))
	}
	return texts
}

func TestCompositionsSurviveEditors(t *testing.T) {
	for _, text := range compositions(t) {
		clean, err1 := load(text)
		saved, err2 := load("\ufeff" + strings.NewReplacer("\n", " \r\n\t", ` = "`, ` = " `).Replace(text))
		if err1 != nil || err2 != nil || fmt.Sprint(clean) != fmt.Sprint(saved) || clean.Runs[0].Total() != 30 {
			t.Errorf("%v (%v) and %v (%v)", clean, err1, saved, err2)
		}
	}
}

func TestMistakesAreNamed(t *testing.T) {
	for _, c := range []struct{ old, new, words string }{
		{"total_instances", "total_instance", `"global.total_instance"`},
		{"count", "cuont", "cuont"},
		{"detours =", "detour =", `"detour"`},
		{`"2"`, `"1"`, "from 2 to 32"},
		{`"2"`, `2`, "quoted"},
		{"count = 30", "percentage = 0.5", "add up to 15"},
		{`case = "byzantine"`, `case = "bizantine"`, "bizantine"},
	} {
		if _, err := load(strings.Replace(compositions(t)[0], c.old, c.new, 1)); err == nil || !strings.Contains(err.Error(), c.words) {
			t.Errorf("%s: %v", c.new, err)
		}
	}
}

func FuzzComposition(f *testing.F) {
	for _, text := range compositions(f) {
		f.Add(text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		c, err := load(text)
		for _, r := range c.Runs {
			if err == nil && (r.Total() < 2 || r.Total() > testground.MaxInstances) {
				t.Errorf("%d instances", r.Total())
			}
		}
	})
}
