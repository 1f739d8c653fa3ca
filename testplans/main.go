// Command testplans is one instance of the Testground plan. manifest.toml, at the
// root of the repository, lists its cases.
package main

import (
	"context"
	"os"

	"github.com/skipstone-net/skipstone/testplans/cases"
)

func main() {
	if cases.Main(context.Background()) != nil { // it has printed why
		os.Exit(1)
	}
}
