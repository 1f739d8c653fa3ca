// Command ipfs is Kubo with the Skipstone plugin compiled in.
package main

import (
	"os"

	"github.com/ipfs/kubo/cmd/ipfs/kubo"

	"github.com/skipstone-net/skipstone/plugin"
)

func main() {
	plugin.Register(kubo.Root)
	os.Exit(kubo.Start(kubo.BuildEnv(plugin.Preload)))
}
