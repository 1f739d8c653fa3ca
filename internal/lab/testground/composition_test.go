package testground_test

import (
	"fmt"
	"strings"
	"testing"

	"github.com/skipstone-net/skipstone/internal/lab/rig"
	"github.com/skipstone-net/skipstone/internal/lab/testground"
)

const withRuns = `
[global]
case = "c"
total_instances = 99
run.test_params = { a = "global", b = "global", c = "global" }

[[groups]]
id = "counted"
instances = { count = 3 }
run.test_params = { b = "group", c = "group" }

[[groups]]
id = "share"
instances = { percentage = 0.25 }

[[runs]]
id = "second"
total_instances = 10
[[runs.groups]]
id = "share"
[[runs.groups]]
id = "rest"
group_id = "counted"
instances = { count = 7 }
test_params = { b = "", c = "run" }
resources = { cpu = "1" }
profiles = { cpu = "" }

[[runs]]
id = "first"
[[runs.groups]]
id = "counted"
`

func describe(runs []testground.Run) (text string) {
	for _, r := range runs {
		text += fmt.Sprintln(r.ID, r.Case, r.Groups)
	}
	return text
}

func parse(t *testing.T, text string) testground.Composition {
	t.Helper()
	c, err := testground.ParseComposition([]byte(text))
	rig.Check(t, err)
	return c
}

func TestRunsInheritFromTheirGroups(t *testing.T) {
	c := parse(t, withRuns)
	rig.Equal(t, "runs", describe(c.Runs), `first c [{counted 3 map[a:global b:group c:group]}]
second c [{share 3 map[a:global b:global c:global]} {rest 7 map[a:global b:group c:run]}]
`)
	rig.Equal(t, "warnings", len(c.Warnings), 0)
}

func TestAllGroupsMakeTheDefaultRun(t *testing.T) {
	text, _, _ := strings.Cut(strings.Replace(withRuns, "99", "4", 1), "[[runs]]")
	rig.Equal(t, "runs", describe(parse(t, text).Runs),
		"default c [{counted 3 map[a:global b:group c:group]} {share 1 map[a:global b:global c:global]}]\n")
}

func TestParametersOfAWholeRunGetAWarning(t *testing.T) {
	c := parse(t, strings.Replace(withRuns, `id = "first"`, "id = \"first\"\ntest_params = { d = \"run\" }", 1))
	rig.Equal(t, "runs", describe(c.Runs), describe(parse(t, withRuns).Runs))
	rig.Contains(t, fmt.Sprint(c.Warnings), `run "first"`, "[runs.groups.test_params]")
}

func TestRunsAreSelectedByID(t *testing.T) {
	c := parse(t, withRuns)
	rig.Equal(t, "all", describe(rig.Must(c.Select(nil))), describe(c.Runs))
	rig.Equal(t, "reversed", describe(rig.Must(c.Select([]string{"second", "first"}))), describe(c.Runs[1:])+describe(c.Runs[:1]))
	_, err := c.Select([]string{"third"})
	rig.Contains(t, fmt.Sprint(err), `"third"`, "first, second")
	_, err = c.Select([]string{"first", "first"})
	rig.Contains(t, fmt.Sprint(err), "twice")
}

func TestMistakesInRunsAreNamed(t *testing.T) {
	for _, c := range []struct{ old, new, words string }{
		{`id = "first"`, `id = "second"`, `two [[runs]] have the id "second"`},
		{`id = "first"`, ``, "needs an id"},
		{`id = "share"`, `id = "counted"`, `two [[groups]] have the id "counted"`},
		{`id = "rest"`, `id = "share"`, `run "second": two [[runs.groups]] have the id "share"`},
		{`group_id = "counted"`, `group_id = "conuted"`, `none of the [[groups]] has the id "conuted"`},
		{`group_id`, `groupid`, `"runs.groups.groupid"`},
		{"total_instances = 10", "", `run "second": group "share" is a percentage, so total_instances is needed`},
		{"count = 7", "count = 8", "add up to 11"},
		{"count = 7", "count = -7", `group "rest" needs 1 to`},
		{"[[runs.groups]]\nid = \"counted\"", "", `run "first": it has no [[runs.groups]]`},
	} {
		_, err := testground.ParseComposition([]byte(strings.Replace(withRuns, c.old, c.new, 1)))
		rig.Contains(t, fmt.Sprint(err), c.words)
	}
}
