package core_test

import (
	"flag"
	"os"
	"testing"
)

// TestMain makes the property tests repeatable. Pass -rapid.seed=0 for a fresh
// seed, and -rapid.checks for more of them.
func TestMain(m *testing.M) {
	if err := flag.Set("rapid.seed", "1"); err != nil {
		panic(err)
	}
	os.Exit(m.Run())
}
