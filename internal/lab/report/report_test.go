package report_test

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/skipstone-net/skipstone/internal/lab/report"
)

func TestThePageHoldsEveryChartAndIsRepeatable(t *testing.T) {
	var pages []string
	for range 2 {
		dir := t.TempDir()
		path, err := report.Write(dir, report.Options{Seed: 1, Quick: true})
		if err != nil {
			t.Fatal(err)
		}
		page, _ := os.ReadFile(path)
		charts, _ := filepath.Glob(filepath.Join(dir, "*.svg"))
		if inline := strings.Count(string(page), `src="data:image/svg`); inline < 8 || inline != len(charts) || inline != strings.Count(string(page), "src=") {
			t.Fatalf("%d charts in the page, and %d beside it", inline, len(charts))
		}
		pages = append(pages, string(page))
	}
	if pages[0] != pages[1] {
		t.Error("one seed gave two pages")
	}
}
