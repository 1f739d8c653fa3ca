// Command testplans is one instance of the Testground plan. manifest.toml, at the
// root of the repository, lists its cases.
package main

import (
	"context"
	"os"

	"github.com/skipstone-net/skipstone/internal/plans"
)

func main() {
	if plans.Main(context.Background()) != nil { // it has printed why
		os.Exit(1)
	}
}
