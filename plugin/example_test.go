package plugin_test

import (
	"fmt"

	"github.com/ipfs/kubo/cmd/ipfs/kubo"
	"github.com/ipfs/kubo/config"

	"github.com/skipstone-net/skipstone/plugin"
)

// A main function registers the plugin, and then starts Kubo:
//
//	os.Exit(kubo.Start(kubo.BuildEnv(plugin.Preload)))
func Example() {
	plugin.Register(kubo.Root)

	fmt.Println(kubo.Root.Subcommands["skipstone"].Helptext.Tagline)
	var cfg config.Config
	if err := config.Profiles["skipstone"].Transform(&cfg); err != nil {
		panic(err)
	}
	fmt.Println("Routing.Type:", cfg.Routing.Type)
	// Output:
	// Join and inspect a Skipstone network.
	// Routing.Type: none
}
