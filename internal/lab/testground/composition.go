package testground

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"math"
	"slices"
	"strings"

	"github.com/BurntSushi/toml"

	"github.com/skipstone-net/skipstone/internal/base/paste"
)

// MaxInstances is the most in one run.
const MaxInstances = 1000

// DefaultRun is the ID of the only run of a composition that lists none.
const DefaultRun = "default"

// A Composition says what to run.
type Composition struct {
	// Runs are in the order of their IDs, which is Testground's.
	Runs []Run
	// Warnings name what the file says to no effect.
	Warnings []string
}

// A Run is one network that goes through a case.
type Run struct {
	ID, Case string
	Groups   []Group
	// DisableMetrics keeps its results out of InfluxDB.
	DisableMetrics bool
}

// A Group is instances with the same parameters.
type Group struct {
	ID     string
	Count  int
	Params Params
}

// Total returns the number of instances.
func (r Run) Total() (n int) {
	for _, g := range r.Groups {
		n += g.Count
	}
	return n
}

// Select returns the runs with the given IDs, in that order, or all if none is given.
func (c Composition) Select(ids []string) ([]Run, error) {
	if len(ids) == 0 {
		return c.Runs, nil
	}
	var known []string
	for _, r := range c.Runs {
		known = append(known, r.ID)
	}
	var runs []Run
	for n, id := range ids {
		i := slices.Index(known, id)
		if i < 0 {
			return nil, fmt.Errorf("unknown run %q: choose from %s", id, strings.Join(known, ", "))
		} else if slices.Contains(ids[:n], id) {
			return nil, fmt.Errorf("run %q is asked for twice", id)
		}
		runs = append(runs, c.Runs[i])
	}
	return runs, nil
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

type instancesSection struct {
	Count      int
	Percentage float64
}

type groupEntry struct {
	ID        string
	Instances instancesSection
	Resources ignored
	Run       runSection
	buildSections
}

type runEntry struct {
	ID     string
	Total  int    `toml:"total_instances"`
	Params Params `toml:"test_params"`
	Groups []runGroupEntry
}

type runGroupEntry struct {
	ID                  string
	GroupID             string `toml:"group_id"`
	Instances           instancesSection
	Params              Params `toml:"test_params"`
	Resources, Profiles ignored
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
	Groups []groupEntry
	Runs   []runEntry
}

// ParseComposition reads Testground's format, in any usual encoding.
func ParseComposition(raw []byte) (Composition, error) {
	var file compositionFile
	meta, err := toml.Decode(paste.Text(raw), &file)
	if err != nil {
		return Composition{}, fmt.Errorf("%w (values in test_params must be quoted)", err)
	} else if unknown := meta.Undecoded(); len(unknown) > 0 {
		return Composition{}, fmt.Errorf("unknown key %q", unknown[0].String())
	} else if len(file.Groups) == 0 {
		return Composition{}, errors.New("it has no [[groups]]")
	} else if len(file.Runs) > 0 {
		return file.listedRuns()
	}
	run, err := file.newRun(DefaultRun, file.Global.Total, file.Groups)
	return Composition{Runs: []Run{run}}, err
}

func (f compositionFile) listedRuns() (c Composition, err error) {
	groups := map[string]groupEntry{}
	for _, g := range f.Groups {
		id := strings.TrimSpace(g.ID)
		if _, taken := groups[id]; taken {
			return c, fmt.Errorf("two [[groups]] have the id %q", id)
		}
		groups[id] = g
	}
	runs := map[string]Run{}
	for _, r := range f.Runs {
		id := strings.TrimSpace(r.ID)
		if id == "" {
			return c, errors.New("each of the [[runs]] needs an id")
		} else if _, taken := runs[id]; taken {
			return c, fmt.Errorf("two [[runs]] have the id %q", id)
		}
		members, err := r.inherit(groups)
		if err == nil {
			runs[id], err = f.newRun(id, r.Total, members)
		}
		if err != nil {
			return c, fmt.Errorf("run %q: %w", id, err)
		}
		if len(r.Params) > 0 {
			c.Warnings = append(c.Warnings, fmt.Sprintf("run %q: as in Testground, [runs.test_params] reach no instance; use [runs.groups.test_params]", id))
		}
	}
	for _, id := range slices.Sorted(maps.Keys(runs)) {
		c.Runs = append(c.Runs, runs[id])
	}
	return c, nil
}

// inherit completes the run's groups from the composition's, field by field.
func (r runEntry) inherit(groups map[string]groupEntry) (members []groupEntry, err error) {
	if len(r.Groups) == 0 {
		return nil, errors.New("it has no [[runs.groups]]")
	}
	for _, own := range r.Groups {
		id := strings.TrimSpace(own.ID)
		from := cmp.Or(strings.TrimSpace(own.GroupID), id)
		g, ok := groups[from]
		if !ok {
			return nil, fmt.Errorf("none of the [[groups]] has the id %q", from)
		} else if slices.ContainsFunc(members, func(m groupEntry) bool { return m.ID == id }) {
			return nil, fmt.Errorf("two [[runs.groups]] have the id %q", id)
		}
		g.ID, g.Run.Params = id, layered(g.Run.Params, own.Params)
		g.Instances = instancesSection{cmp.Or(own.Instances.Count, g.Instances.Count), cmp.Or(own.Instances.Percentage, g.Instances.Percentage)}
		members = append(members, g)
	}
	return members, nil
}

// newRun counts the groups' instances. A total of 0 is none given.
func (f compositionFile) newRun(id string, total int, groups []groupEntry) (Run, error) {
	r := Run{ID: id, Case: strings.TrimSpace(f.Global.Case), DisableMetrics: f.Global.DisableMetrics}
	for _, g := range groups {
		count := cmp.Or(g.Instances.Count, int(math.Round(g.Instances.Percentage*float64(total))))
		if count == 0 && total == 0 && g.Instances.Percentage > 0 {
			return r, fmt.Errorf("group %q is a percentage, so total_instances is needed", g.ID)
		} else if count < 1 || count > MaxInstances {
			return r, fmt.Errorf("group %q needs 1 to %d instances, as a count or as a percentage such as 0.5", g.ID, MaxInstances)
		}
		r.Groups = append(r.Groups, Group{strings.TrimSpace(g.ID), count, layered(f.Global.Run.Params, g.Run.Params)})
	}
	if total != 0 && total != r.Total() {
		return r, fmt.Errorf("total_instances is %d, and the groups add up to %d", total, r.Total())
	}
	return r, nil
}

// layered puts over on top of under. To Testground, an empty value is none.
func layered(under, over Params) Params {
	params := Params{}
	for _, given := range []Params{under, over} {
		for name, value := range given {
			value = strings.TrimSpace(value)
			if value != "" {
				params[strings.TrimSpace(name)] = value
			}
		}
	}
	return params
}
