package e2e

import (
	"encoding/json"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/skipstone-net/skipstone/internal/lab/rig"
)

var (
	selector = regexp.MustCompile(`\b((?:skipstone|ipfs)_\w+)(\{[^}]*\})?`)
	matcher  = regexp.MustCompile(`(\w+)=~?"([^"$]*)"`)
)

// checkMonitoring holds the dashboard and the alert rules against what real processes export:
// each metric that they name, with each label's value.
func checkMonitoring(t *testing.T, ofNode, ofAuthority string) {
	var dashboard struct {
		Panels []struct{ Targets []struct{ Expr string } }
	}
	rig.Check(t, json.Unmarshal([]byte(rig.Read(t, "../docs/monitoring/dashboard.json")), &dashboard))
	queries := rig.Read(t, "../docs/monitoring/alerts.yml")
	for _, panel := range dashboard.Panels {
		for _, target := range panel.Targets {
			queries += target.Expr + "\n"
		}
	}
	named := selector.FindAllStringSubmatch(queries, -1)
	rig.Equal(t, "they name metrics", len(named) > 30, true)
	for _, m := range named {
		exported := ofNode
		if strings.HasPrefix(m[1], "skipstone_authority_") {
			exported = ofAuthority
		}
		series := regexp.MustCompile(`(?m)^`+m[1]+`[{ ].*`).FindAllString(exported, -1)
		for _, label := range matcher.FindAllStringSubmatch(m[2], -1) {
			wanted := regexp.MustCompile(`[{,]` + label[1] + `="(` + label[2] + `)"`)
			series = slices.DeleteFunc(series, func(line string) bool { return !wanted.MatchString(line) })
		}
		if len(series) == 0 {
			t.Errorf("nothing exports %s", m[0])
		}
	}
}
