package health_test

import (
	"errors"
	"strings"
	"testing"

	"github.com/skipstone-net/skipstone/cmd/skipstone/internal/health"
	"github.com/skipstone-net/skipstone/internal/authority"
)

func TestAFaultOfTheStorageIsTheOneProblem(t *testing.T) {
	fault := errors.New("the cause, and the remedy")
	for _, spoil := range []func(*authority.Census){
		func(c *authority.Census) { c.Unservable = fault },
		func(c *authority.Census) { c.Unwritable, c.Servers = fault, []authority.Server{{ID: "unheard"}} },
	} {
		c := census(6, 9, func(int) string { return "" })
		spoil(c)
		if r := health.Examine(c, version); r.Well || len(r.Problems) != 1 || !strings.Contains(r.Problems[0], fault.Error()) {
			t.Errorf("the problems are %q", r.Problems)
		}
	}
}
