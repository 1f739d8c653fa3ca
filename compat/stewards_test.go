package compat

import (
	"fmt"
	"path/filepath"
	"slices"

	"github.com/skipstone-net/skipstone/internal/lab/rig"
)

// A request is an entry of `authority pending`.
type request struct{ Request, ID, Peer string }

// pending returns the request to admit a peer or, without one, that of the amendment.
func pending(o rig.Operator, peer string) request {
	o.T.Helper()
	all := rig.Decode[[]request](o.Program, "authority", "pending", "--dir", o.Dir, "--json")
	i := slices.IndexFunc(all, func(r request) bool { return r.Peer == peer })
	rig.Equal(o.T, "the request is pending", i >= 0, true)
	return all[i]
}

// sign returns a steward's signatures on the requests in a text.
func sign(p rig.Program, key, text string) string {
	p.T.Helper()
	return p.Given(text).Run("steward", "sign", "--key", key, "--yes", "-")
}

func stewardKey(dir string, i int) string {
	return filepath.Join(dir, fmt.Sprintf("steward-%d.key", i))
}

// enact has the first two stewards, whose keys are in dir, sign a request, and applies that.
func enact(o rig.Operator, dir, text string) {
	o.T.Helper()
	o.Admin("apply", sign(o.Program, stewardKey(dir, 0), text), sign(o.Program, stewardKey(dir, 1), text))
}
