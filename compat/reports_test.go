package compat

import (
	"maps"
	"regexp"
	"strings"

	"github.com/skipstone-net/skipstone/internal/lab/rig"
)

// reports are the JSON in which subcommands of `skipstone authority` show its state.
type reports map[string]any

// fleeting matches the fields that change with the date alone.
var fleeting = regexp.MustCompile(`\.(State|Well|Problems|Running|Silent|Expiring|Expired|Old|Uninformed|Behind|LostShare)\b`)

func report(o rig.Operator, command string) any {
	o.T.Helper()
	return rig.Decode[any](o.Program, append(strings.Fields("authority "+command), "--dir", o.Dir, "--json")...)
}

func reportsOf(o rig.Operator) reports {
	all := reports{}
	for _, command := range []string{"members", "invitations", "invitations --all", "log", "pending", "status"} {
		all[command] = report(o, command)
	}
	return all
}

// check requires that an authority still shows all of it, but for the fields that begin as given.
func (r reports) check(o rig.Operator, except ...string) {
	o.T.Helper()
	rig.Equal(o.T, "the fixture has reports", len(r) > 0, true)
	for command, said := range r {
		was := leaves(said)
		maps.DeleteFunc(was, func(path string, _ any) bool { return fleeting.MatchString(path) })
		for _, prefix := range except {
			maps.DeleteFunc(was, func(path string, _ any) bool { return strings.HasPrefix(path, prefix) })
		}
		kept(o.T, command, was, leaves(report(o, command)))
	}
}
