package rig

import (
	"fmt"
	"os/exec"
	"path/filepath"
	"testing"
)

// CompileStock builds Kubo's own main package, at the version that we build on, in a folder
// inside the build's.
func (b Build) CompileStock() (Build, error) {
	stock := Build{Dir: filepath.Join(b.Dir, "stock")}
	if out, err := exec.Command("go", "build", "-buildvcs=false", "-o", stock.Dir+"/", "github.com/ipfs/kubo/cmd/ipfs").CombinedOutput(); err != nil {
		return stock, fmt.Errorf("building stock Kubo: %w\n%s", err, out)
	}
	return stock, nil
}

// NewStockRepo returns a repo for stock Kubo, whose daemon calls nobody but the peers that it is given.
func (b Build) NewStockRepo(t *testing.T) Program {
	t.Helper()
	p := b.IPFS(t, t.TempDir())
	p.Run("init", "--profile", "test")
	p.Configure("Routing.Type", `"dht"`)
	p.Configure("HTTPRetrieval.Enabled", "false")
	p.Configure("Plugins.Plugins.telemetry.Disabled", "true")
	return p
}
