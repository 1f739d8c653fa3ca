// Package cases holds the cases of the Testground plan. Each instance is one real
// member, and the first also runs the authority.
//
// It is the body of two programs, and not an API for others.
package cases

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/skipstone-net/skipstone/internal/base/paste"
	"github.com/skipstone-net/skipstone/internal/lab/adversary"
	"github.com/skipstone-net/skipstone/internal/lab/testground"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
)

// A Case is one test of the plan.
type Case struct {
	// Least is the fewest instances that it can run with.
	Least int

	defaults testground.Params // over commonDefaults
	relays   bool              // whether members run the anonymity layer
	blocks   bool              // whether they serve and fetch blocks
	open     bool
	run      func(context.Context, *participant) error
}

var commonDefaults = testground.Params{
	"k": "6", "faulty": "0", "attack": "mixed", "detours": "true", "shortcuts": "false", "success": "1", "rounds": "3", "timeout": "5m",
}

// Cases are the plan's cases, by name. manifest.toml lists the same.
var Cases = map[string]Case{
	"provide-find":   {Least: 2, run: provideAndFind},
	"byzantine":      {Least: 4, run: findAndFetch, blocks: true, defaults: testground.Params{"faulty": "0.3", "success": "0.99"}},
	"churn":          {Least: 6, run: churn},
	"multicast":      {Least: 4, run: multicast, defaults: testground.Params{"faulty": "0.15"}},
	"circuits":       {Least: 8, run: circuits, relays: true, defaults: testground.Params{"faulty": "0.1"}},
	"hidden-service": {Least: 8, run: hiddenService, relays: true, defaults: testground.Params{"faulty": "0.1"}},
	"sybil":          {Least: 6, run: sybil, open: true},
}

// Defaults returns the case's parameters, each with its default.
func (c Case) Defaults() testground.Params {
	params := maps.Clone(commonDefaults)
	maps.Copy(params, c.defaults)
	return params
}

type settings struct {
	Case
	params          cert.Params
	faulty, success float64
	attack          adversary.Attack
	detours         bool
	shortcuts       bool
	rounds          int
	timeout         time.Duration
}

func parse(name string, instances int, given testground.Params) (s settings, err error) {
	s.Case = Cases[name]
	if s.run == nil {
		return s, fmt.Errorf("unknown case %q: choose from %s", name, strings.Join(slices.Sorted(maps.Keys(Cases)), ", "))
	} else if instances < s.Least || instances > testground.MaxInstances {
		return s, fmt.Errorf("%s needs %d to %d instances", name, s.Least, testground.MaxInstances)
	}
	s.params = cert.DefaultParams()
	s.params.OpenAdmission, s.params.Registrars = s.open, min(s.params.Registrars, instances)
	values := s.Defaults()
	maps.Copy(values, given)
	for key, value := range values {
		switch key {
		case "k":
			s.params.K, err = between(value, 2, 32)
		case "rounds":
			s.rounds, err = between(value, 1, 100)
		case "faulty":
			s.faulty, err = paste.Share(value)
			if err == nil && s.faulty > 0.9 {
				err = errors.New("it must be from 0 to 0.9")
			}
		case "success":
			s.success, err = paste.Share(value)
		case "attack":
			err = s.attack.Set(value)
		case "detours":
			s.detours, err = strconv.ParseBool(value)
		case "shortcuts":
			s.shortcuts, err = strconv.ParseBool(value)
		case "timeout":
			s.timeout, err = paste.Duration(value)
		default:
			return s, fmt.Errorf("unknown parameter %q: there are %s", key, strings.Join(slices.Sorted(maps.Keys(commonDefaults)), ", "))
		}
		if err != nil {
			return s, fmt.Errorf("parameter %s is %q: %w", key, value, err)
		}
	}
	return s, nil
}

func between(text string, least, most int) (int, error) {
	v, err := strconv.ParseFloat(text, 64)
	if err != nil || float64(int(v)) != v || int(v) < least || int(v) > most {
		return 0, fmt.Errorf("it must be from %v to %v", least, most)
	}
	return int(v), nil
}

// Check reports what would stop a run's instances from starting.
func Check(r testground.Run) error {
	for _, g := range r.Groups {
		if _, err := parse(r.Case, r.Total(), g.Params); err != nil {
			return err
		}
	}
	return nil
}

// Main runs the instance that the environment describes.
func Main(ctx context.Context) error {
	return testground.Main(ctx, func(ctx context.Context, in *testground.Instance) error {
		s, err := parse(in.Case, in.Count, in.Params)
		if err != nil {
			return err
		}
		ctx, cancel := context.WithTimeoutCause(ctx, s.timeout, fmt.Errorf("the case took longer than its timeout, %v", s.timeout))
		defer cancel()
		if in.Subnet.Addr().Is4() {
			treatAsPrivate(in.Subnet)
		}
		m := &participant{Instance: in, settings: s}
		defer m.close()
		if err := m.setUp(ctx); err != nil {
			return err
		}
		if err := s.run(ctx, m); err != nil {
			return err
		}
		return in.Meet(ctx, "done") // the others may still need us
	})
}
