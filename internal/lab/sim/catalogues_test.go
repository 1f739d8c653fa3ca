package sim_test

import (
	"reflect"
	"testing"

	"github.com/skipstone-net/skipstone/internal/lab/sim"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
)

func TestCataloguesCostWhatHasChanged(t *testing.T) {
	cfg := sim.Config{Params: cert.DefaultParams(), Seed: 1}
	c := sim.Catalogues{Scenario: sim.Scenario{Config: cfg, Nodes: 40}, Publishers: 2, Blocks: 5000}
	got := c.Run()
	if got.Found < 1 || got.Taken < 1 || got.First < 10 || got.First > 20 || got.Again == 0 || got.Again > 1 || got.Restart > 2 {
		t.Errorf("%+v", got)
	}
	again := c.Run()
	again.Lookups = got.Lookups
	if !reflect.DeepEqual(got, again) {
		t.Errorf("one seed gives %+v and %+v", got, again)
	}
}
