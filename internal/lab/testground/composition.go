package testground

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"math"
	"strings"

	"github.com/BurntSushi/toml"

	"github.com/skipstone-net/skipstone/internal/base/paste"
)

// MaxInstances is the most in one run.
const MaxInstances = 1000

// A Composition says what to run.
type Composition struct {
	Case   string
	Groups []Group
}

// A Group is instances with the same parameters.
type Group struct {
	ID     string
	Count  int
	Params Params
}

// Total returns the number of instances.
func (c Composition) Total() (n int) {
	for _, g := range c.Groups {
		n += g.Count
	}
	return n
}

// ignored is a table that only Testground's builders and runners have use for.
type ignored struct{}

func (*ignored) UnmarshalTOML(any) error { return nil }

type runSection struct {
	Params   Params `toml:"test_params"`
	Artifact string
	Profiles ignored
}

type buildSections struct {
	Builder     string
	Build       ignored
	BuildConfig ignored `toml:"build_config"`
}

type compositionFile struct {
	Metadata ignored
	Global   struct {
		Plan, Case, Runner string
		Total              int     `toml:"total_instances"`
		ConcurrentBuilds   int     `toml:"concurrent_builds"`
		DisableMetrics     bool    `toml:"disable_metrics"`
		RunConfig          ignored `toml:"run_config"`
		Run                runSection
		buildSections
	}
	Groups []struct {
		ID        string
		Instances struct {
			Count      int
			Percentage float64
		}
		Resources ignored
		Run       runSection
		buildSections
	}
}

// ParseComposition reads Testground's format, in any usual encoding.
func ParseComposition(raw []byte) (c Composition, err error) {
	var file compositionFile
	meta, err := toml.Decode(paste.Text(raw), &file)
	if err != nil {
		return c, fmt.Errorf("%w (values in test_params must be quoted)", err)
	} else if unknown := meta.Undecoded(); len(unknown) > 0 {
		return c, fmt.Errorf("unknown key %q", unknown[0].String())
	}
	c.Case = strings.TrimSpace(file.Global.Case)
	for _, g := range file.Groups {
		count := cmp.Or(g.Instances.Count, int(math.Round(g.Instances.Percentage*float64(file.Global.Total))))
		if count < 1 || count > MaxInstances {
			return c, fmt.Errorf("group %q needs 1 to %d instances, as a count or as a percentage such as 0.5", g.ID, MaxInstances)
		}
		params := Params{}
		for _, given := range []Params{file.Global.Run.Params, g.Run.Params} {
			for name, value := range maps.All(given) {
				params[strings.TrimSpace(name)] = strings.TrimSpace(value)
			}
		}
		c.Groups = append(c.Groups, Group{strings.TrimSpace(g.ID), count, params})
	}
	if len(c.Groups) == 0 {
		return c, errors.New("it has no [[groups]]")
	} else if file.Global.Total != 0 && file.Global.Total != c.Total() {
		return c, fmt.Errorf("total_instances is %d, and the groups add up to %d", file.Global.Total, c.Total())
	}
	return c, nil
}
